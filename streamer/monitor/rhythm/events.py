"""Finding fibrillation, ventricular runs and pauses, in the scan and among the recent beats."""

from bisect import bisect, bisect_left
from itertools import pairwise
from operator import sub
from typing import Self

import numpy as np

from streamer.dsp.signal import Floats, Mask
from streamer.dsp.window_analysis import has_label
from streamer.dsp.windows import WINDOW_S, Window
from streamer.features.rhythm.scan import FIBRILLATION, VENTRICULAR
from streamer.monitor.rhythm.scan_clock import BREAK_S, ScanClock, Span
from streamer.state import FrozenState

PAUSE_S = 3.0
RUN_BEATS, RUN_BPM = 5, 100.0
"""Ventricular tachycardia is at least this many ventricular beats in a row, above this rate."""

FIBRILLATION_S = 4.0
"""The shortest fibrillation that is reported."""

RECENT_S = 30.0
"""How long beats and holes are remembered."""

_SAME_BEAT_S = 0.15
_LONGEST_RUN_RR_S = 1.0
# Five beats fit into the first time at 100 bpm, and into the second at 150.
_LONG_RUN_S, _UNCOUNTED_RUN_S = 3.0, 2.0
_POSSIBLE, _LIKELY, _CERTAIN = -4.0, 0.5, 1.0  # mean log odds of a ventricular rhythm


class BeatSeries(FrozenState, tag="beat_series/1", frozen=True, eq=False):
    """Beats in order, each with a letter of `labels`. `is_sure` where the scan clearly saw one."""

    times_s: Floats
    labels: str
    is_sure: Mask

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(0), "", np.zeros(0, np.bool_))

    def followed_by(self, later: "BeatSeries", from_s: float) -> "BeatSeries":
        """Return the recent beats, with `later` in place of those from `from_s` on."""
        until_s = min(from_s, later.times_s[0] - _SAME_BEAT_S) if later.labels else from_s
        times_s = self.times_s.tolist()
        first, stop = (
            bisect_left(times_s, from_s + WINDOW_S - RECENT_S),
            bisect_left(times_s, until_s),
        )
        first = max(0, min(first, stop - 1))  # the last beat stays, however long ago it was
        return BeatSeries(
            np.concatenate([self.times_s[first:stop], later.times_s]),
            self.labels[first:stop] + later.labels,
            np.concatenate([self.is_sure[first:stop], later.is_sure]),
        )

    def between(self, start_s: float, stop_s: float) -> slice:
        return slice(*self.times_s.searchsorted((start_s, stop_s + 1e-6)).tolist())

    def has_label(self, label: str) -> Mask:
        return has_label(self.labels, label)


def find_fibrillation(clock: ScanClock, start_s: float, last: Span | None) -> list[Span]:
    """Return the fibrillation that reaches into the window from `start_s`. It may go on from the
    `last` that was found."""
    found = []
    for span in clock.spans(FIBRILLATION):
        is_certain = clock.mean(VENTRICULAR, span.start_s, span.stop_s) > _CERTAIN
        if last and span.start_s <= last.stop_s + BREAK_S and span.stop_s > last.start_s:
            span = Span(min(last.start_s, span.start_s), span.stop_s, span.is_open)
        if is_certain and clock.arrived_s(span) >= FIBRILLATION_S and span.stop_s > start_s:
            found.append(span)
    return found


def find_tachycardias(clock: ScanClock, beats: BeatSeries, start_s: float) -> list[Span]:
    """Return the runs that reach into the window from `start_s`.

    A run is found from the beats' labels unless the scan denies it, or from the scan unless the
    beats do.
    """
    if "V" not in beats.labels and not clock.spans(VENTRICULAR):
        return []
    runs = [run for run in _runs(beats, clock.end_s) if _is_confirmed_by_scan(run, clock, beats)]
    runs += [
        span for span in clock.spans(VENTRICULAR) if _is_confirmed_by_beats(span, clock, beats)
    ]
    return _merged([run for run in runs if run.stop_s > start_s], beats)


def find_gaps(beats: BeatSeries, others: list[Span], from_s: float, window: Window) -> list[Span]:
    """Return each time of `PAUSE_S` or more since `from_s` that reaches into the window, and has
    neither a beat nor any of the `others`."""
    times_s = beats.times_s.tolist()
    first = bisect(times_s, window.start_s)
    edges_s = [times_s[first - 1] if first else from_s, *times_s[first:], window.end_s]
    if max(map(sub, edges_s[1:], edges_s)) < PAUSE_S:
        return []
    busy = [*zip(times_s, times_s, strict=True), *((s.start_s, s.stop_s) for s in others)]
    gaps, free_s = [], from_s
    for start_s, stop_s in [*sorted(busy), (window.end_s, window.end_s)]:
        if start_s - free_s >= PAUSE_S and start_s > window.start_s:
            gaps.append(Span(free_s, start_s, start_s == window.end_s))
        if stop_s > free_s:
            free_s = stop_s
    return gaps


def _is_confirmed_by_scan(run: Span, clock: ScanClock, beats: BeatSeries) -> bool:
    are_sure = beats.is_sure[beats.between(run.start_s, run.stop_s)].all()
    return clock.mean(VENTRICULAR, run.start_s, run.stop_s) > (_POSSIBLE if are_sure else 0)


def _is_confirmed_by_beats(span: Span, clock: ScanClock, beats: BeatSeries) -> bool:
    """The scan also marks three or four beats in a row, so in a short span they are counted."""
    inside = beats.between(span.start_s, span.stop_s)
    labels, are_sure = beats.labels[inside], beats.is_sure[inside].all()
    if clock.arrived_s(span) >= _LONG_RUN_S:
        is_slow = (_counted(span, beats).rate_bpm or np.inf) < RUN_BPM - 5
        is_denied = are_sure and len(labels) >= RUN_BEATS and (is_slow or "V" not in labels)
        return not is_denied and clock.mean(VENTRICULAR, span.start_s, span.stop_s) > _LIKELY
    if not are_sure or (span.is_open and labels.endswith("V")):
        return clock.arrived_s(span) >= _UNCOUNTED_RUN_S
    return "V" in labels and len(labels.strip("N") if "VVV" in labels else labels) >= RUN_BEATS


def _runs(beats: BeatSeries, end_s: float) -> list[Span]:
    if "V" * RUN_BEATS not in beats.labels:
        return []
    times_s, runs = beats.times_s.tolist(), []
    for last in range(RUN_BEATS - 1, len(times_s)):
        some_s = times_s[last - RUN_BEATS + 1 : last + 1]
        is_fast = RUN_BPM * (some_s[-1] - some_s[0]) < 60 * (RUN_BEATS - 1)
        is_joined = max(b - a for a, b in pairwise(some_s)) < _LONGEST_RUN_RR_S
        if is_fast and is_joined and beats.labels.endswith("V" * RUN_BEATS, 0, last + 1):
            is_open = last + 1 == len(times_s) and some_s[-1] > end_s - _LONGEST_RUN_RR_S
            runs.append(Span(some_s[0], some_s[-1], is_open))
    return _merged(runs, beats)


def _merged(spans: list[Span], beats: BeatSeries) -> list[Span]:
    merged: list[Span] = []
    for span in sorted(spans, key=lambda each: each.start_s):
        if merged and span.start_s <= merged[-1].stop_s:
            last = merged.pop()
            span = Span(last.start_s, max(last.stop_s, span.stop_s), last.is_open or span.is_open)
        merged.append(span)
    return [_counted(span, beats) for span in merged]


def _counted(span: Span, beats: BeatSeries) -> Span:
    inside = beats.between(span.start_s, span.stop_s)
    times_s = beats.times_s[inside][beats.has_label("V")[inside]]
    rate_bpm = 60 / float(np.median(np.diff(times_s))) if len(times_s) >= RUN_BEATS else None
    return Span(span.start_s, span.stop_s, span.is_open, len(times_s), rate_bpm)
