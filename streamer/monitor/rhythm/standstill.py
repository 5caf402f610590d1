"""Telling a heart that has stopped from an electrode that has come off."""

import numpy as np

from streamer.dsp.quality.beat_validity import NO_BEATS_S, has_faint_beats
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import BeatSearch, WindowAnalyser
from streamer.dsp.windows import Window
from streamer.features.rhythm.scan import NOISE, STANDSTILL
from streamer.monitor.rhythm.events import ScanClock, Span

_AFTER_BEAT_S, _BEFORE_BEAT_S = 0.7, 0.4  # clear of the last T wave and of the next beat
_STILL_SHARE = 0.6
_LEVEL_UV = 2.0  # no connected lead stays within this for a second


def is_standstill(gap: Span, clock: ScanClock, search: BeatSearch, leads: WindowAnalyser) -> bool:
    """Tell whether the ventricles stood still during a time without beats.

    Some lead must be alive, with no new mains pickup and no complexes that have only shrunk. The
    scan must see a standstill, or else the lead must have been quiet for long.
    """
    window = search.window
    start_s, stop_s = max(gap.start_s, clock.origin_s), gap.stop_s
    middle_s = max(start_s, gap.start_s + _AFTER_BEAT_S), stop_s - _BEFORE_BEAT_S
    rows = zip(window.leads, window.raw, strict=True)
    if window.has_gap or not any(
        _is_alive(raw, search.faults.get(lead), window, gap) for lead, raw in rows
    ):
        return False
    if leads.has_become_rough(window, start_s, stop_s):
        return False
    if has_faint_beats(search.signal[:, window.span(*middle_s)]):
        return False
    still = clock.track(STANDSTILL, *middle_s)
    if np.count_nonzero(still > np.maximum(0, clock.track(NOISE, *middle_s))) >= _STILL_SHARE * len(
        still
    ):
        return True
    return stop_s - start_s >= NO_BEATS_S and leads.is_quiet(search, start_s, stop_s)


def _is_alive(raw: Floats, fault: str | None, window: Window, gap: Span) -> bool:
    """Tell whether one lead shows the heart during a time without beats."""
    part, size = raw[window.raw_span(gap.start_s, gap.stop_s)], int(window.fs_hz)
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
