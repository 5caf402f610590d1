"""The mean of a day's heart-rate variability, by day and by night."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.features.hrv import PARAMETERS, SEGMENT_S
from streamer.monitor.hrv.segments import Segment

DAY_S = 86_400
NIGHT_HOURS = (22, 7)
"""The paper does not give its hours."""

_NEEDED_S = 7 * 3600  # of accepted segments, by day and by night alike
_DAY, _NIGHT, _UNKNOWN = range(3)


@dataclass(frozen=True)
class Part:
    """The hours of accepted segments in a part of the day, and their mean parameters."""

    hours: float
    parameters: dict[str, float] | None


@dataclass(frozen=True, kw_only=True)
class Digest:
    """`day` and `night` are None if any segment came without the time of day."""

    span_s: float
    is_complete: bool
    is_enough: bool
    whole: Part
    day: Part | None
    night: Part | None


class Day:
    """Gives a digest as soon as enough hours are in, and another after 24; then it starts anew."""

    def __init__(self) -> None:
        self._start()

    def add(self, segment: Segment, lost_s: float, local_s: float | None) -> list[Digest]:
        """`lost_s` is the time since the last segment, and `local_s` the local time of this
        one's middle, in seconds since any midnight."""
        digests = []
        if self._span_s:
            self._span_s += lost_s
        if self._span_s + SEGMENT_S / 2 > DAY_S:
            digests.append(self._close())
        self._span_s += SEGMENT_S
        was_enough = self._is_enough()
        if not isinstance(segment.outcome, str):
            values = np.array([segment.outcome[name] for name in PARAMETERS])
            row = _UNKNOWN if local_s is None else _NIGHT if _is_night(local_s) else _DAY
            self._segments[row] += 1
            self._counts[row] += np.isfinite(values)
            self._sums[row] += np.nan_to_num(values)
        if self._span_s + SEGMENT_S / 2 > DAY_S:
            digests.append(self._close())
        elif self._is_enough() and not was_enough:
            digests.append(self.digest())
        return digests

    def digest(self, is_complete: bool = False) -> Digest:
        has_clock = not self._segments[_UNKNOWN]
        return Digest(
            span_s=min(self._span_s, DAY_S),
            is_complete=is_complete,
            is_enough=self._is_enough(),
            whole=self._part([_DAY, _NIGHT, _UNKNOWN]),
            day=self._part([_DAY]) if has_clock else None,
            night=self._part([_NIGHT]) if has_clock else None,
        )

    def _start(self) -> None:
        self._span_s = 0.0
        self._segments = np.zeros(3, np.int64)
        self._counts = np.zeros((3, len(PARAMETERS)), np.int64)
        self._sums = np.zeros((3, len(PARAMETERS)))

    def _close(self) -> Digest:
        digest = self.digest(is_complete=True)
        self._start()
        return digest

    def _is_enough(self) -> bool:
        seconds = self._segments * SEGMENT_S
        if seconds[_UNKNOWN]:
            return bool(seconds.sum() >= 2 * _NEEDED_S)
        return bool(min(seconds[_DAY], seconds[_NIGHT]) >= _NEEDED_S)

    def _part(self, rows: list[int]) -> Part:
        hours = float(self._segments[rows].sum()) * SEGMENT_S / 3600
        sums, counts = self._sums[rows].sum(axis=0), self._counts[rows].sum(axis=0)
        means = [float(s / n) if n else math.nan for s, n in zip(sums, counts, strict=True)]
        return Part(hours, dict(zip(PARAMETERS, means, strict=True)) if hours else None)


def _is_night(local_s: float) -> bool:
    return not NIGHT_HOURS[1] <= local_s % DAY_S / 3600 < NIGHT_HOURS[0]
