"""The features from which a window is called atrial fibrillation."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel
from streamer.dsp.kernels.medians import median, select
from streamer.dsp.signal import Floats, Mask
from streamer.features.rhythm.beats import BEAT_FEATURES

_OF_INTERVALS = (
    "log_count", "log_rr", "lower_change", "median_change", "change_after_two", "spread",
    "share_steady", "share_alike", "skew",
)  # fmt: skip
_OF_BEATS = ("scan_s", "scan_v", "scan_qrs", "scan_noise", "p_likeness", "qrs_likeness")
AF_FEATURES = (
    "scan_af",
    "recent_scan_af",
    "has_recent",
    *(f"window_{name}" for name in _OF_INTERVALS),
    *(f"recent_{name}" for name in _OF_INTERVALS),
    *(f"mean_{name}" for name in _OF_BEATS),
)
"""The first is the scan's log odds of atrial fibrillation. `recent` covers the last 30 s."""

_COLUMNS = tuple(BEAT_FEATURES.index(name) for name in _OF_BEATS)
_COUNT = len(_OF_INTERVALS)
_ALIKE = 0.045  # two intervals are alike if their logs differ by less


def measure_irregularity(
    scan_af: float,
    recent_scan_af: float | None,
    beats: Floats,
    times_s: Floats,
    is_usable: Mask,
    start_s: float,
) -> Floats:
    """Return `AF_FEATURES`. `beats` has the features of the window's beats. `times_s` are the
    recent beats, and `is_usable` marks those whose intervals count."""
    features = np.empty(len(AF_FEATURES), np.float32)
    features[:3] = (
        scan_af,
        scan_af if recent_scan_af is None else recent_scan_af,
        recent_scan_af is not None,
    )
    _fill(features[3:], beats, times_s, is_usable, start_s)
    return features


@kernel
def _describe_intervals(times_s: Values, is_usable: Mask, start_s: float, found: Row) -> None:
    log_rr, count = np.zeros(len(times_s) + 3), 0
    for i in range(1, len(times_s)):
        if is_usable[i - 1] and is_usable[i] and times_s[i] >= start_s:
            log_rr[count], count = (
                math.log(min(3.0, max(0.1, times_s[i] - times_s[i - 1]))),
                count + 1,
            )
    for i in range(_COUNT):
        found[i] = 0
    found[0] = math.log(1 + count)
    if count < 3:
        return
    changes, later = np.empty(count - 1), np.empty(count - 2)
    steady = alike = 0
    for i in range(count - 1):
        changes[i] = abs(log_rr[i + 1] - log_rr[i])
        steady += changes[i] < _ALIKE
        if i:
            later[i - 1] = abs(log_rr[i + 1] - log_rr[i - 1])
        for j in range(i + 1):
            alike += abs(log_rr[i + 1] - log_rr[j]) < _ALIKE
    usual, distances, lean = median(log_rr[:count]), np.empty(count), 0.0
    for i in range(count):
        distances[i], lean = abs(log_rr[i] - usual), lean + min(0.4, max(-0.4, log_rr[i] - usual))
    found[1], found[3] = usual, math.log(0.01 + median(changes))
    found[2] = math.log(0.01 + select(changes, (count - 1) // 4))
    found[4], found[5] = math.log(0.01 + median(later)), math.log(0.01 + median(distances))
    found[6], found[7], found[8] = (
        steady / (count - 1),
        2 * alike / (count * (count - 1)),
        lean / count,
    )


@kernel
def _fill(found: Row, beats: Signal, times_s: Values, is_usable: Mask, start_s: float) -> None:
    _describe_intervals(times_s, is_usable, start_s, found)
    _describe_intervals(times_s, is_usable, -np.inf, found[_COUNT:])
    for i, column in enumerate(_COLUMNS):
        total = 0.0
        for b in range(len(beats)):
            total += beats[b, column]
        found[2 * _COUNT + i] = total / max(1, len(beats))
