"""Collecting one session's RR intervals into 5-minute segments."""

from dataclasses import dataclass

import numpy as np

from streamer.dsp.window_analysis import WindowAnalysis
from streamer.features.hrv import SEGMENT_S, measure_hrv

_SAME_BEAT_S = 0.1


@dataclass(frozen=True)
class Segment:
    """`outcome` holds the parameters, or the reason why there are none."""

    start_s: float
    outcome: dict[str, float] | str

    @property
    def end_s(self) -> float:
        return self.start_s + SEGMENT_S


class SegmentCutter:
    """Takes each beat from the first window that has it and whose rate can be trusted."""

    def __init__(self) -> None:
        self._number = 0
        self._ends_s: list[float] = []
        self._rr_s: list[float] = []
        self._last_beat_s = self._trusted_to_s = self._seen_to_s = -1.0

    def add(self, start_s: float, end_s: float, analysis: WindowAnalysis) -> list[Segment]:
        """Take a window, and return the segments that it completes."""
        segments = self.close(start_s)
        self._number = max(self._number, int(start_s // SEGMENT_S))
        self._seen_to_s = end_s
        if analysis.has_rate:
            self._take(analysis.r_s.tolist(), is_joined=start_s <= self._trusted_to_s + 1e-6)
            self._trusted_to_s = end_s
        return segments + self.close(end_s)

    def close(self, reached_s: float) -> list[Segment]:
        """Return the open segment if the signal has reached its end, and any window lay in it."""
        start_s = float(self._number * SEGMENT_S)
        if reached_s < start_s + SEGMENT_S or self._seen_to_s <= start_s:
            return []
        self._number += 1
        ends_s, rr_s = np.array(self._ends_s) - start_s, np.array(self._rr_s)
        first, last = np.searchsorted(ends_s, (0, SEGMENT_S))
        del self._ends_s[:last], self._rr_s[:last]
        return [Segment(start_s, measure_hrv(ends_s[first:last], rr_s[first:last]))]

    def _take(self, r_s: list[float], is_joined: bool) -> None:
        # Both ends of an interval come from one window if they can: two windows may disagree on
        # where in the QRS the beat is.
        previous_s = self._last_beat_s if is_joined else None
        for beat_s in r_s:
            if beat_s > self._last_beat_s + _SAME_BEAT_S:
                if previous_s is not None:
                    self._ends_s.append(beat_s)
                    self._rr_s.append(beat_s - previous_s)
                self._last_beat_s = beat_s
            previous_s = beat_s if beat_s > self._last_beat_s - _SAME_BEAT_S else previous_s
