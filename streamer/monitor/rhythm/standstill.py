"""Telling a heart that has stopped from an electrode that has come off, and from lost signal."""

import numpy as np

from streamer.dsp.holes import Holes, arrived_s, between_holes
from streamer.dsp.quality.beat_validity import NO_BEATS_S, has_faint_beats
from streamer.dsp.window_analysis import BeatSearch, WindowAnalyser
from streamer.dsp.windows import Window
from streamer.features.rhythm.scan import NOISE, STANDSTILL
from streamer.monitor.rhythm.events import PAUSE_S
from streamer.monitor.rhythm.scan_clock import ScanClock, Span

_AFTER_BEAT_S, _BEFORE_BEAT_S = 0.7, 0.4  # clear of the last T wave and of the next beat
_STILL_SHARE = 0.6
_LEVEL_UV = 2.0  # no connected lead stays within this for a second
_MISSED_BEAT = 1.5  # a beat was due within this many usual intervals
_LEAST_SEEN_S = 3.5  # of a standstill of 6 s that has holes


def without_hidden_beats(gap: Span, holes: Holes, usual_s: float | None) -> Span | None:
    """Return the part of a time without beats that holes cannot explain, if there is any.

    An unbroken stretch lacks a beat if one was due in it, after the `usual_s`. Holes between two
    such stretches belong to the standstill, and so do all if 6 s arrived. Otherwise a pause must be
    one unbroken stretch.
    """
    seen_s = arrived_s(holes, gap.start_s, gap.stop_s)
    if seen_s == gap.duration_s:
        return gap
    due_s = min(PAUSE_S, _MISSED_BEAT * (usual_s or 1.0))
    lacking = [(a, b) for a, b in between_holes(holes, gap.start_s, gap.stop_s) if b - a >= due_s]
    if not lacking:
        return None
    if seen_s >= NO_BEATS_S:
        return gap
    start_s, stop_s = lacking[0][0], lacking[-1][1]
    if stop_s - start_s < NO_BEATS_S or sum(b - a for a, b in lacking) < _LEAST_SEEN_S:
        start_s, stop_s = max(lacking, key=lambda part: part[1] - part[0])
    is_open = gap.is_open and stop_s == gap.stop_s
    return Span(start_s, stop_s, is_open) if stop_s - start_s >= PAUSE_S else None


def is_standstill(gap: Span, clock: ScanClock, search: BeatSearch, leads: WindowAnalyser) -> bool:
    """Tell whether the ventricles stood still during a time without beats.

    Some lead must be alive, with no new mains pickup and no complexes that have only shrunk. The
    scan must see a standstill, or else the lead must have been quiet for long.
    """
    window = search.window
    start_s, stop_s = max(gap.start_s, clock.origin_s), gap.stop_s
    middle_s = max(start_s, gap.start_s + _AFTER_BEAT_S), stop_s - _BEFORE_BEAT_S
    if not any(
        _is_alive(row, search.faults.get(lead), window, gap)
        for row, lead in enumerate(window.leads)
    ):
        return False
    if leads.has_become_rough(window, start_s, stop_s):
        return False
    if has_faint_beats(window.signal[:, window.span(*middle_s)]):
        return False
    still = clock.track(STANDSTILL, *middle_s)
    if np.count_nonzero(still > np.maximum(0, clock.track(NOISE, *middle_s))) >= _STILL_SHARE * len(
        still
    ):
        return True
    return stop_s - start_s >= NO_BEATS_S and leads.is_quiet(search, start_s, stop_s)


def _is_alive(row: int, fault: str | None, window: Window, gap: Span) -> bool:
    """Tell whether one lead shows the heart during a time without beats."""
    raw, size = window.raw[row], int(window.fs_hz)
    part = window.arrived(gap.start_s, gap.stop_s)[row]
    if fault == "saturated":  # that does no harm if only the beats were off the scale
        middle = raw[window.raw_span(gap.start_s + _AFTER_BEAT_S, gap.stop_s - _BEFORE_BEAT_S)]
        if np.isin(middle, (np.nanmin(raw), np.nanmax(raw))).any():
            return False
    elif fault:
        return False
    if gap.duration_s < NO_BEATS_S and np.isnan(part).any():
        return False  # one beat among the missing samples could be all there is to it
    seconds = (part[start : start + size] for start in range(0, len(part) - size + 1, size // 2))
    return not any(np.ptp(second) <= _LEVEL_UV for second in seconds)
