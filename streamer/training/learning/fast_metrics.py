"""Classification metrics for inner loops: bootstraps, cross-validation and searches.

`sklearn.metrics` checks its inputs on every call, which takes far longer than the arithmetic on
a few hundred records. These functions give the same values, and are tested against it. For a
figure that is computed once, use `metrics`.
"""

import math

import numpy as np
from scipy.stats import rankdata

from streamer.dsp.signal import Floats, Mask
from streamer.training.learning.figures import Scored, ratio


def auc(labels: Mask, scores: Floats) -> float:
    """Return the area under the ROC curve from the ranks, or NaN if a class is absent."""
    positives = int(labels.sum())
    wins = rankdata(scores)[labels].sum() - positives * (positives + 1) / 2
    return ratio(float(wins), positives * (len(labels) - positives))


def f1(labels: Mask, predicted: Mask) -> float:
    return ratio(2 * int((labels & predicted).sum()), int(labels.sum() + predicted.sum()))


def all_metrics(scored: Scored) -> dict[str, float]:
    """Return the same values as `metrics.all_metrics`."""
    labels, predicted = scored.labels, scored.predicted
    sensitivity = ratio((labels & predicted).sum(), labels.sum())
    specificity = ratio((~labels & ~predicted).sum(), (~labels).sum())
    return {
        "accuracy": ratio((labels == predicted).sum(), len(labels)),
        "sensitivity": sensitivity,
        "specificity": specificity,
        "f1": f1(labels, predicted),
        "g_mean": math.sqrt(sensitivity * specificity),
        "roc_auc": auc(labels, scored.scores),
        "pr_auc": _average_precision(labels, scored.scores),
    }


def _average_precision(labels: Mask, scores: Floats) -> float:
    if labels.all() or not labels.any():
        return math.nan
    order = np.argsort(-scores, kind="stable")
    last_of_each_score = np.flatnonzero(np.diff(scores[order], append=-np.inf))
    hits = np.cumsum(labels[order])[last_of_each_score]
    sensitivity, precision = hits / labels.sum(), hits / (last_of_each_score + 1)
    return float(np.diff(sensitivity, prepend=0) @ precision)
