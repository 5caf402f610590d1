"""How well scores separate two classes, how sure that is, and whether they are probabilities."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, SupportsFloat

import numpy as np
from scipy.stats import mannwhitneyu, norm, rankdata

from streamer.dsp.signal import Floats, Indices, Mask

Figures = dict[str, Any]

_RESAMPLES = 1000
_CALIBRATION_BINS = 5


@dataclass(frozen=True, eq=False)
class Scored:
    """For each record: its class, its score, whether it was called positive, and its patient."""

    labels: Mask
    scores: Floats
    called: Mask
    patients: Indices

    def __getitem__(self, rows: Mask | Indices) -> "Scored":
        return Scored(self.labels[rows], self.scores[rows], self.called[rows], self.patients[rows])


def rounded(value: SupportsFloat) -> float | None:
    """Return a figure to four decimals, or None if it is undefined."""
    return round(float(value), 4) if math.isfinite(value) else None


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan


def auc(labels: Mask, scores: Floats) -> float:
    """Return the area under the ROC curve, or NaN if a class is absent."""
    positives = int(labels.sum())
    wins = rankdata(scores)[labels].sum() - positives * (positives + 1) / 2
    return ratio(float(wins), positives * (len(labels) - positives))


def f1(labels: Mask, called: Mask) -> float:
    return ratio(2 * int((labels & called).sum()), int(labels.sum() + called.sum()))


def curves(labels: Mask, scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Return false positive rate, sensitivity and precision as the threshold falls."""
    order = np.argsort(-scores, kind="stable")
    ends = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    hits = np.cumsum(labels[order])[ends]
    return (ends + 1 - hits) / (~labels).sum(), hits / labels.sum(), hits / (ends + 1)


def pr_auc(labels: Mask, scores: Floats) -> float:
    """Return the area under the precision-recall curve, as average precision."""
    if labels.all() or not labels.any():
        return math.nan
    _, sensitivity, precision = curves(labels, scores)
    return float(np.diff(sensitivity, prepend=0) @ precision)


def metrics(scored: Scored) -> dict[str, float]:
    labels, called = scored.labels, scored.called
    sensitivity = ratio((labels & called).sum(), labels.sum())
    specificity = ratio((~labels & ~called).sum(), (~labels).sum())
    return {
        "accuracy": ratio((labels == called).sum(), len(labels)),
        "sensitivity": sensitivity,
        "specificity": specificity,
        "f1": f1(labels, called),
        "g_mean": math.sqrt(sensitivity * specificity),
        "roc_auc": auc(labels, scored.scores),
        "pr_auc": pr_auc(labels, scored.scores),
    }


def describe(scored: Scored) -> Figures:
    """Return the size of each class, and the metrics."""
    return {
        "positives": int(scored.labels.sum()),
        "negatives": int((~scored.labels).sum()),
        **{name: rounded(value) for name, value in metrics(scored).items()},
    }


def describe_with_intervals(scored: Scored) -> Figures:
    """Add each metric's 95% interval, from drawing whole patients with replacement."""
    _, patients = np.unique(scored.patients, return_inverse=True)
    count, rng = int(patients.max(initial=0)) + 1, np.random.default_rng(0)
    draws = []
    for _ in range(_RESAMPLES):
        times = np.bincount(rng.integers(count, size=count), minlength=count)
        draws.append(metrics(scored[np.repeat(np.arange(len(patients)), times[patients])]))
    intervals = {}
    for name in draws[0]:
        values = [draw[name] for draw in draws if math.isfinite(draw[name])]
        intervals[name] = np.quantile(values, [0.025, 0.975]).round(3).tolist() if values else None
    return {**describe(scored), "intervals_95": intervals}


def delong(labels: Mask, first: Floats, second: Floats, patients: Indices) -> Figures:
    """Test whether two scores of the same records differ in ROC-AUC (DeLong et al. 1988).

    The records of one patient count together, as in Obuchowski (1997).
    """
    sizes = np.where(labels, labels.sum(), (~labels).sum())
    if not len(labels) or labels.all() or not labels.any() or sizes.min() < 2:
        return {"auc_difference": None, "interval_95": None, "p": None}
    difference = auc(labels, first) - auc(labels, second)
    deviations = _placements(labels, first) - _placements(labels, second) - difference
    by_patient = np.bincount(patients, deviations / np.sqrt(sizes * (sizes - 1.0)))
    error = float(np.linalg.norm(by_patient))
    p = 2 * norm.sf(abs(difference) / error) if error > 1e-12 else float(abs(difference) < 1e-12)
    return {
        "auc_difference": rounded(difference),
        "interval_95": [rounded(difference + side * 1.96 * error) for side in (-1, 1)],
        "p": _two_digits(p),
    }


def calibration(labels: Mask, scores: Floats) -> Figures:
    """Return the Brier score, and each band of scores beside the share of positives in it."""
    bands = np.minimum((scores * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    members = [bands == band for band in np.unique(bands)]
    gaps = sum(abs(scores[chosen].sum() - labels[chosen].sum()) for chosen in members)
    return {
        "brier": rounded(ratio(((scores - labels) ** 2).sum(), len(labels))),
        "calibration_error": rounded(ratio(gaps, len(labels))),
        "records": [int(chosen.sum()) for chosen in members],
        "mean_score": [rounded(scores[chosen].mean()) for chosen in members],
        "share_positive": [rounded(labels[chosen].mean()) for chosen in members],
    }


def differences(labels: Mask, rows: Floats, names: Sequence[str]) -> Figures:
    """Compare each feature between the classes, the most telling first.

    `p` is from the Mann-Whitney test, with Holm's correction for the number of features.
    """
    if labels.all() or not labels.any():
        return {}
    positives, negatives = rows[labels], rows[~labels]
    test = mannwhitneyu(positives, negatives, method="asymptotic")
    areas = test.statistic / (len(positives) * len(negatives))
    p = np.nan_to_num(test.pvalue, nan=1.0)
    order = np.argsort(p, kind="stable")
    corrected = np.maximum.accumulate(p[order] * np.arange(len(names), 0, -1)).clip(max=1)
    return {
        names[i]: {
            "median_positive": rounded(np.median(positives[:, i])),
            "median_negative": rounded(np.median(negatives[:, i])),
            "roc_auc": rounded(areas[i]),
            "p": _two_digits(value),
        }
        for i, value in zip(order, corrected, strict=True)
    }


def rank_test(first: Floats, second: Floats) -> float:
    """Return the Mann-Whitney test's p for two samples."""
    return _two_digits(np.nan_to_num(mannwhitneyu(first, second).pvalue, nan=1.0))


def _two_digits(p: float) -> float:
    return float(f"{p:.2g}")


def _placements(labels: Mask, scores: Floats) -> Floats:
    """Return the share of the other class against which each record is ranked rightly."""
    below = rankdata(scores)
    for group in (labels, ~labels):
        below[group] -= rankdata(scores[group])
    return np.where(labels, below / (~labels).sum(), 1 - below / labels.sum())
