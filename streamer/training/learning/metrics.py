"""Classification metrics for reports, with confidence intervals and significance tests."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import mannwhitneyu, norm, rankdata
from sklearn.metrics import (
    accuracy_score,
    average_precision_score,
    brier_score_loss,
    precision_recall_fscore_support,
    roc_auc_score,
)

from streamer.dsp.signal import Floats, Indices, Mask
from streamer.training.learning import fast_metrics
from streamer.training.learning.figures import Figures, Scored, ratio, rounded

_RESAMPLES = 1000
_CALIBRATION_BINS = 5
_METRICS = ("accuracy", "sensitivity", "specificity", "f1", "g_mean", "roc_auc", "pr_auc")


def auc(labels: Mask, scores: Floats) -> float:
    """Return the area under the ROC curve, or NaN if a class is absent."""
    # Summing trapezoids leaves an error in the last bits, which could tip the fourth decimal of
    # an area such as 31/32. Rounding to 12 decimals removes it.
    return round(float(roc_auc_score(labels, scores)), 12) if _has_both(labels) else math.nan


def all_metrics(scored: Scored) -> dict[str, float]:
    """Return each metric by name, or NaN where it is undefined. `pr_auc` is average precision."""
    labels, scores, predicted = scored.labels, scored.scores, scored.predicted
    if not len(labels):
        return dict.fromkeys(_METRICS, math.nan)
    _, (specificity, sensitivity), (_, f1), _ = precision_recall_fscore_support(
        labels, predicted, labels=[False, True], zero_division=np.nan
    )
    return {
        "accuracy": accuracy_score(labels, predicted),
        "sensitivity": sensitivity,
        "specificity": specificity,
        "f1": f1,
        "g_mean": math.sqrt(sensitivity * specificity),
        "roc_auc": auc(labels, scores),
        "pr_auc": average_precision_score(labels, scores) if _has_both(labels) else math.nan,
    }


def describe(scored: Scored) -> Figures:
    """Return the size of each class, and the metrics."""
    return {
        "positives": int(scored.labels.sum()),
        "negatives": int((~scored.labels).sum()),
        **{name: rounded(value) for name, value in all_metrics(scored).items()},
    }


def describe_with_intervals(scored: Scored) -> Figures:
    """Like `describe`, with each metric's 95% interval from a bootstrap over patients."""
    _, patients = np.unique(scored.patients, return_inverse=True)
    count, rng = int(patients.max(initial=0)) + 1, np.random.default_rng(0)
    draws = []
    for _ in range(_RESAMPLES):
        times = np.bincount(rng.integers(count, size=count), minlength=count)
        draws.append(
            fast_metrics.all_metrics(scored[np.repeat(np.arange(len(patients)), times[patients])])
        )
    intervals = {}
    for name in draws[0]:
        values = [draw[name] for draw in draws if math.isfinite(draw[name])]
        intervals[name] = np.quantile(values, [0.025, 0.975]).round(3).tolist() if values else None
    return {**describe(scored), "intervals_95": intervals}


def delong(labels: Mask, first: Floats, second: Floats, patients: Indices) -> Figures:
    """Test whether two scores of the same records differ in ROC-AUC (DeLong et al. 1988).

    The records of one patient are treated as a cluster, as in Obuchowski (1997).
    """
    sizes = np.where(labels, labels.sum(), (~labels).sum())
    if not _has_both(labels) or sizes.min() < 2:
        return {"auc_difference": None, "interval_95": None, "p": None}
    difference = fast_metrics.auc(labels, first) - fast_metrics.auc(labels, second)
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
    """Return the Brier score, the calibration error, and the points of a calibration curve."""
    bands = np.minimum((scores * _CALIBRATION_BINS).astype(int), _CALIBRATION_BINS - 1)
    members = [bands == band for band in np.unique(bands)]
    gaps = sum(abs(scores[chosen].sum() - labels[chosen].sum()) for chosen in members)
    return {
        "brier": rounded(brier_score_loss(labels, scores, pos_label=True)) if len(labels) else None,
        "calibration_error": rounded(ratio(gaps, len(labels))),
        "records": [int(chosen.sum()) for chosen in members],
        "mean_score": [rounded(scores[chosen].mean()) for chosen in members],
        "share_positive": [rounded(labels[chosen].mean()) for chosen in members],
    }


def differences(labels: Mask, rows: Floats, names: Sequence[str]) -> Figures:
    """Compare each feature between the classes, in order of significance.

    `p` is from the Mann-Whitney test, with Holm's correction for the number of features.
    """
    if not _has_both(labels):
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
    """Return, for each record, the share of the other class that it is ranked correctly against."""
    below = rankdata(scores)
    for group in (labels, ~labels):
        below[group] -= rankdata(scores[group])
    return np.where(labels, below / (~labels).sum(), 1 - below / labels.sum())


def _has_both(labels: Mask) -> bool:
    return bool(labels.any() and not labels.all())
