"""Collecting one session's RR intervals into 5-minute segments."""

from array import array
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from streamer.dsp.holes import Holes
from streamer.features.hrv import SEGMENT_S, measure_hrv
from streamer.monitor.observation import Observation
from streamer.state import Document, State, upgrades

_SAME_BEAT_S = 0.1
_MOST_AF_S = 30.0  # from this much on, the intervals are not those of the sinus node


@dataclass(frozen=True)
class Segment:
    """Five minutes. `measured` holds their parameters, or the reason why there are none."""

    start_s: float
    measured: dict[str, float] | str

    @property
    def end_s(self) -> float:
        return self.start_s + SEGMENT_S


class SegmentCutterState(State, tag="segment_cutter/2", kw_only=True):
    """`number` counts segments to the open one, whose intervals `rr_s` end at `ends_s`.

    `seen_to_s` is the end of the last window, and `trusted_to_s` that of the last with a rate.
    `af_s` is how much of the open segment was in atrial fibrillation.
    """

    number: int = 0
    ends_s: list[float] = []
    rr_s: list[float] = []
    last_beat_s: float = -1.0
    trusted_to_s: float = -1.0
    seen_to_s: float = -1.0
    af_s: float = 0.0


@upgrades("segment_cutter/1")
def _add_af(old: Document) -> Document:
    return old | {"tag": "segment_cutter/2", "af_s": 0.0}


class SegmentCutter:
    """Collects RR intervals. Windows overlap, so each beat is taken from the first window that
    has it and whose rate can be trusted."""

    def __init__(self) -> None:
        self.restore(SegmentCutterState())

    def snapshot(self) -> SegmentCutterState:
        return structs.replace(self._state, ends_s=self._ends_s.tolist(), rr_s=self._rr_s.tolist())

    def restore(self, state: SegmentCutterState) -> None:
        # As arrays, the intervals take a quarter of the memory.
        self._ends_s, self._rr_s = array("d", state.ends_s), array("d", state.rr_s)
        self._state = structs.replace(state, ends_s=[], rr_s=[])

    def add(self, observation: Observation) -> list[Segment]:
        """Take a window, and return the segments that it completes."""
        analysis, state = observation.analysis, self._state
        start_s, end_s = observation.window.start_s, observation.end_s
        is_due = end_s >= (state.number + 1) * SEGMENT_S
        segments = []
        if is_due:
            segments = self.close(start_s)
            state.number = max(state.number, int(start_s // SEGMENT_S))
        state.seen_to_s = end_s
        if observation.rhythm.name == "atrial_fibrillation":
            state.af_s += observation.step_s
        if analysis.has_rate:
            is_joined = start_s <= state.trusted_to_s + 1e-6
            self._add_beats(analysis.r_s.tolist(), is_joined, observation.rhythm.holes)
            state.trusted_to_s = end_s
        return segments + self.close(end_s) if is_due else segments

    def close(self, reached_s: float) -> list[Segment]:
        """Return the open segment if the signal has reached its end, and any window lay in it."""
        state = self._state
        start_s = float(state.number * SEGMENT_S)
        if reached_s < start_s + SEGMENT_S or state.seen_to_s <= start_s:
            return []
        state.number += 1
        ends_s, rr_s = np.array(self._ends_s) - start_s, np.array(self._rr_s)
        first, last = np.searchsorted(ends_s, (0, SEGMENT_S))
        del self._ends_s[:last], self._rr_s[:last]
        af_s, state.af_s = state.af_s, 0.0
        if af_s >= _MOST_AF_S:
            return [Segment(start_s, "atrial_fibrillation")]
        return [Segment(start_s, measure_hrv(ends_s[first:last], rr_s[first:last]))]

    def _add_beats(self, r_s: list[float], is_joined: bool, holes: Holes) -> None:
        # Both ends of an interval come from one window if they can: two windows may disagree on
        # where in the QRS the beat is.
        last_s = self._state.last_beat_s
        previous_s = last_s if is_joined else None
        for beat_s in r_s[bisect_right(r_s, last_s - _SAME_BEAT_S) :]:
            if beat_s > last_s + _SAME_BEAT_S:
                if previous_s is not None and not (holes and _has_hole(holes, previous_s, beat_s)):
                    self._ends_s.append(beat_s)
                    self._rr_s.append(beat_s - previous_s)
                last_s = beat_s
            previous_s = beat_s
        self._state.last_beat_s = last_s


def _has_hole(holes: Holes, start_s: float, stop_s: float) -> bool:
    return any(low_s < stop_s and start_s < high_s for low_s, high_s in holes)
