"""How well scores separate the classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import rankdata

from streamer.dsp.signal import Floats, Mask

_AGE_GROUPS = {"under 50": (0, 50), "50 to 69": (50, 70), "70 and over": (70, np.inf)}
_RESAMPLES = 1000


def auc(labels: Mask, scores: Floats) -> float | None:
    """Return the area under the ROC curve, or None if a class is absent."""
    positives, negatives = int(labels.sum()), int((~labels).sum())
    if not positives or not negatives:
        return None
    wins = rankdata(scores)[labels].sum() - positives * (positives + 1) / 2
    return round(float(wins) / (positives * negatives), 4)


def share(hits: Mask) -> float | None:
    return round(float(hits.mean()), 4) if len(hits) else None


def describe_scores(
    labels: Mask, scores: Floats, positive: Mask, ages: Sequence[float | None]
) -> dict[str, Any]:
    """Return the AUC with a bootstrap interval over records, the rates, and both by age."""

    def rates(chosen: Mask) -> dict[str, Any]:
        return {
            "ischemic": int((labels & chosen).sum()),
            "normal": int((~labels & chosen).sum()),
            "auc": auc(labels[chosen], scores[chosen]),
            "sensitivity": share(positive[labels & chosen]),
            "specificity": share(~positive[~labels & chosen]),
        }

    draws = np.random.default_rng(0).integers(0, max(1, len(labels)), (_RESAMPLES, len(labels)))
    areas = [area for rows in draws if (area := auc(labels[rows], scores[rows])) is not None]
    years = np.array(ages, dtype=np.float64)
    return {
        **rates(np.ones(len(labels), np.bool_)),
        "auc_95_ci": np.quantile(areas, [0.025, 0.975]).round(3).tolist() if areas else None,
        "by_age": {k: rates((years >= a) & (years < b)) for k, (a, b) in _AGE_GROUPS.items()},
    }
