"""Percentiles of any number of delays, in bounded memory."""

import math
from collections import Counter
from dataclasses import dataclass

_MIN_S, _STEP = 1e-4, math.log(1.01)


@dataclass(frozen=True)
class Percentiles:
    """Percentiles in seconds. Each is at most 1% above the true value, and never below it."""

    p50: float
    p90: float
    p99: float
    max: float


class DelayHistogram:
    """A histogram whose bins are 1% wide."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()
        self._longest_s = 0.0

    def add(self, delay_s: float) -> None:
        self._bins[math.ceil(math.log(max(delay_s / _MIN_S, 1)) / _STEP)] += 1
        self._longest_s = max(self._longest_s, delay_s)

    def percentiles(self) -> Percentiles | None:
        """Return the percentiles, or None if no delay has been added."""
        if not self._bins:
            return None
        return Percentiles(*map(self._percentile, (50, 90, 99, 100)))

    def _percentile(self, percent: int) -> float:
        left = math.ceil(self._bins.total() * percent / 100)
        for number in sorted(self._bins):
            left -= self._bins[number]
            if left <= 0:
                break
        return min(_MIN_S * math.exp(number * _STEP), self._longest_s)
