"""Collecting one session's RR intervals into 5-minute segments."""

from dataclasses import dataclass

import numpy as np

from streamer.dsp.holes import Holes
from streamer.features.hrv import SEGMENT_S, measure_hrv
from streamer.monitor.observation import Observation
from streamer.state import Document, State, Stateful, upgrades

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


class SegmentCutter(Stateful[SegmentCutterState]):
    """Collects RR intervals. Windows overlap, so each beat is taken from the first window that
    has it and whose rate can be trusted."""

    def __init__(self) -> None:
        self._state = SegmentCutterState()

    def add(self, observation: Observation) -> list[Segment]:
        """Take a window, and return the segments that it completes."""
        analysis, start_s, end_s = (
            observation.analysis,
            observation.window.start_s,
            observation.end_s,
        )
        state, segments = self._state, self.close(start_s)
        state.number = max(state.number, int(start_s // SEGMENT_S))
        state.seen_to_s = end_s
        if observation.rhythm.name == "atrial_fibrillation":
            state.af_s += observation.step_s
        if analysis.has_rate:
            is_joined = start_s <= state.trusted_to_s + 1e-6
            self._add_beats(analysis.r_s.tolist(), is_joined, observation.rhythm.holes)
            state.trusted_to_s = end_s
        return segments + self.close(end_s)

    def close(self, reached_s: float) -> list[Segment]:
        """Return the open segment if the signal has reached its end, and any window lay in it."""
        state = self._state
        start_s = float(state.number * SEGMENT_S)
        if reached_s < start_s + SEGMENT_S or state.seen_to_s <= start_s:
            return []
        state.number += 1
        ends_s, rr_s = np.array(state.ends_s) - start_s, np.array(state.rr_s)
        first, last = np.searchsorted(ends_s, (0, SEGMENT_S))
        del state.ends_s[:last], state.rr_s[:last]
        af_s, state.af_s = state.af_s, 0.0
        if af_s >= _MOST_AF_S:
            return [Segment(start_s, "atrial_fibrillation")]
        return [Segment(start_s, measure_hrv(ends_s[first:last], rr_s[first:last]))]

    def _add_beats(self, r_s: list[float], is_joined: bool, holes: Holes) -> None:
        # Both ends of an interval come from one window if they can: two windows may disagree on
        # where in the QRS the beat is.
        state = self._state
        previous_s = state.last_beat_s if is_joined else None
        for beat_s in r_s:
            if beat_s > state.last_beat_s + _SAME_BEAT_S:
                if previous_s is not None and not any(
                    a < beat_s and previous_s < b for a, b in holes
                ):
                    state.ends_s.append(beat_s)
                    state.rr_s.append(beat_s - previous_s)
                state.last_beat_s = beat_s
            previous_s = beat_s if beat_s > state.last_beat_s - _SAME_BEAT_S else previous_s
