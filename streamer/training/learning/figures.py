"""The types that reports are built from, and how their figures are rounded."""

import math
from dataclasses import dataclass
from typing import Any, SupportsFloat

from streamer.dsp.signal import Floats, Indices, Mask

Figures = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Scored:
    """For each record: its label, its score, its predicted class and its patient's number."""

    labels: Mask
    scores: Floats
    predicted: Mask
    patients: Indices

    def __getitem__(self, rows: Mask | Indices) -> "Scored":
        return Scored(
            self.labels[rows], self.scores[rows], self.predicted[rows], self.patients[rows]
        )


def rounded(value: SupportsFloat) -> float | None:
    """Return a figure to four decimals, or None if it is undefined."""
    return round(float(value), 4) if math.isfinite(value) else None


def ratio(part: float, whole: float) -> float:
    """Divide, giving NaN if `whole` is 0."""
    return part / whole if whole else math.nan
