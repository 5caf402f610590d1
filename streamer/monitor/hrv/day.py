"""The mean of a day's heart-rate variability, by day and by night."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.dsp.signal import Floats, Indices
from streamer.features.hrv import PARAMETERS, SEGMENT_S
from streamer.monitor.hrv.segments import Segment
from streamer.protocol.events import DAY_S
from streamer.state import State, Stateful

NIGHT_HOURS = (22, 7)
"""When the night begins and ends, in local time. The paper does not give its hours."""

_NEEDED_S = 7 * 3600  # of accepted segments, by day and by night alike
_DAY, _NIGHT, _UNKNOWN = range(3)


@dataclass(frozen=True)
class Part:
    """The hours of accepted segments in a part of the day, and their mean parameters."""

    hours: float
    parameters: dict[str, float] | None


@dataclass(frozen=True, kw_only=True)
class DaySummary:
    """The means so far. `day` and `night` are None if any segment came without the time of day."""

    span_s: float
    is_complete: bool
    is_enough: bool
    whole: Part
    day: Part | None
    night: Part | None


class DayState(State, tag="hrv_day/1"):
    """Running totals over `span_s`. The rows are the day, the night, and an unknown time of day.

    `segments` counts the accepted segments. `counts` and `sums` have a column for each parameter.
    """

    span_s: float
    segments: Indices
    counts: Indices
    sums: Floats


def _empty_day() -> DayState:
    shape = 3, len(PARAMETERS)
    return DayState(0.0, np.zeros(3, np.int64), np.zeros(shape, np.int64), np.zeros(shape))


class Day(Stateful[DayState]):
    """Averages segments. It gives a summary once it has enough hours, and another after 24 hours,
    when it starts anew."""

    def __init__(self) -> None:
        self._state = _empty_day()

    def add(self, segment: Segment, lost_s: float, local_s: float | None) -> list[DaySummary]:
        """Take a segment, and return the summaries that it completes.

        `lost_s` is the time since the last segment, and `local_s` the local time of this one's
        middle, in seconds since any midnight.
        """
        summaries = []
        if self._state.span_s:
            self._state.span_s += lost_s
        if self._state.span_s + SEGMENT_S / 2 > DAY_S:
            summaries.append(self._close())
        self._state.span_s += SEGMENT_S
        was_enough = self._is_enough()
        if not isinstance(segment.measured, str):
            values = np.array([segment.measured[name] for name in PARAMETERS])
            row = _UNKNOWN if local_s is None else _NIGHT if _is_night(local_s) else _DAY
            self._state.segments[row] += 1
            is_known = np.isfinite(values)
            self._state.counts[row] += is_known
            self._state.sums[row] += np.where(is_known, values, 0.0)
        if self._state.span_s + SEGMENT_S / 2 > DAY_S:
            summaries.append(self._close())
        elif self._is_enough() and not was_enough:
            summaries.append(self.summary())
        return summaries

    def summary(self, is_complete: bool = False) -> DaySummary:
        has_clock = not self._state.segments[_UNKNOWN]
        return DaySummary(
            span_s=min(self._state.span_s, DAY_S),
            is_complete=is_complete,
            is_enough=self._is_enough(),
            whole=self._part([_DAY, _NIGHT, _UNKNOWN]),
            day=self._part([_DAY]) if has_clock else None,
            night=self._part([_NIGHT]) if has_clock else None,
        )

    def _close(self) -> DaySummary:
        summary = self.summary(is_complete=True)
        self._state = _empty_day()
        return summary

    def _is_enough(self) -> bool:
        seconds = [count * SEGMENT_S for count in self._state.segments.tolist()]
        if seconds[_UNKNOWN]:
            return bool(sum(seconds) >= 2 * _NEEDED_S)
        return bool(min(seconds[_DAY], seconds[_NIGHT]) >= _NEEDED_S)

    def _part(self, rows: list[int]) -> Part:
        hours = float(self._state.segments[rows].sum()) * SEGMENT_S / 3600
        sums, counts = self._state.sums[rows].sum(axis=0), self._state.counts[rows].sum(axis=0)
        means = [float(s / n) if n else math.nan for s, n in zip(sums, counts, strict=True)]
        return Part(hours, dict(zip(PARAMETERS, means, strict=True)) if hours else None)


def _is_night(local_s: float) -> bool:
    return not NIGHT_HOURS[1] <= local_s % DAY_S / 3600 < NIGHT_HOURS[0]
