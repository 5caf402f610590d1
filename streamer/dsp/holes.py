"""Stretches of signal that never arrived, and what is left between them. Times are in seconds."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.signal import Floats, Mask

Holes = Sequence[tuple[float, float]]
"""The start and the end of each, in order."""

BRIDGED_S = 0.016
"""Lost signal up to this length cannot hide a beat. It is interpolated, and is no hole."""

EDGE_S = 0.1
"""A QRS complex this near to a hole may be cut, so it does not count as a beat."""

_NO_ROOM = 1.3  # an interval under this multiple of the usual one has no room for a hidden beat


def touch_holes(holes: Holes, starts_s: Floats, stops_s: Floats) -> Mask:
    """Tell which of some stretches overlap a hole."""
    edges = np.reshape(holes, (-1, 2))
    overlaps = (starts_s[:, None] < edges[:, 1]) & (edges[:, 0] < stops_s[:, None])
    return np.logical_or.reduce(overlaps, axis=1)


def between_holes(holes: Holes, start_s: float, stop_s: float) -> list[tuple[float, float]]:
    """Return the parts of a stretch in which a beat would have been seen."""
    parts = []
    for low_s, high_s in holes:
        if start_s < min(low_s - EDGE_S, stop_s):
            parts.append((start_s, min(low_s - EDGE_S, stop_s)))
        start_s = max(start_s, high_s + EDGE_S)
    return [*parts, (start_s, stop_s)] if start_s < stop_s else parts


def arrived_s(holes: Holes, start_s: float, stop_s: float) -> float:
    """Return how much of a stretch lies outside the holes."""
    lost_s = sum(max(0.0, min(high_s, stop_s) - max(low_s, start_s)) for low_s, high_s in holes)
    return stop_s - start_s - lost_s


def whole_intervals(holes: Holes, beats_s: Floats) -> Mask:
    """Tell which intervals between beats cannot hide another beat: those without a hole, and those
    that are hardly longer."""
    is_whole, intervals_s = ~touch_holes(holes, beats_s[:-1], beats_s[1:]), np.diff(beats_s)
    if is_whole.any() and not is_whole.all():
        is_whole |= intervals_s < _NO_ROOM * np.quantile(intervals_s[is_whole], 0.25)
    return is_whole
