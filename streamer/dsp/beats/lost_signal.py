"""The beats of a window with holes: which are cut, and which intervals can be trusted."""

import numpy as np
from msgspec import Struct

from streamer.dsp.beats.clustering import Beats
from streamer.dsp.holes import EDGE_S, touch_holes, whole_intervals
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask
from streamer.dsp.windows import Window

_BEFORE_S = 0.2  # from the P wave to the R peak
_AFTER_S, _AFTER_SHARE = 0.55, 0.7  # to the end of the T wave: at most this, and this much of RR

LEAST_COVERAGE = 0.55
"""With less, a window is searched only for fibrillation, ventricular tachycardia and pauses."""

_LEAST_INTERVALS_S = 3.0  # a rate needs whole intervals that add up to this


class Loss(Struct, frozen=True, eq=False):
    """What lost signal means for a window. `whole_intervals` is None if it has no hole."""

    is_heavy: bool = False
    hides_rate: bool = False
    whole_intervals: Mask | None = None


def judge_loss(window: Window, r_s: Floats) -> Loss:
    """`r_s` are the beats inside the window."""
    if not window.has_gap:  # samples that were sent as missing are a fault of their lead
        is_heavy = window.coverage < LEAST_COVERAGE and not np.isnan(window.raw).any()
        return Loss(is_heavy)
    is_whole = whole_intervals(window.holes, r_s)
    hides_rate = not is_whole.all() and np.diff(r_s)[is_whole].sum() < _LEAST_INTERVALS_S
    return Loss(window.coverage < LEAST_COVERAGE, bool(hides_rate), is_whole)


def uncut_peaks(window: Window, peaks: Indices) -> Indices:
    """Leave out the peaks at a hole's edge, which are half a complex or no complex at all."""
    if not window.holes:
        return peaks
    times_s = window.seconds(peaks)
    return peaks[~touch_holes(window.holes, times_s - EDGE_S, times_s + EDGE_S)]


def mark_lost_signal(window: Window, beats: Beats) -> Beats:
    """Return the beats with `is_whole` and `steady_r`, if the window has holes."""
    if not window.holes or not len(beats.r):
        return beats
    times_s, intervals = window.seconds(beats.r), np.diff(beats.r)
    is_known = whole_intervals(window.holes, times_s)
    usual = round(float(np.median(intervals[is_known]))) if is_known.any() else FS_HZ
    steady_r = np.cumsum([beats.r[0], *np.where(is_known, intervals, usual)])
    after_s = min(_AFTER_S, _AFTER_SHARE * usual / FS_HZ)
    is_whole = ~touch_holes(window.holes, times_s - _BEFORE_S, times_s + after_s)
    return Beats(beats.r, beats.dominant, is_whole, steady_r)
