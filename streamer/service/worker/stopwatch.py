"""Timing the stages of the analysis, at little cost to them."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    """A `StageTimer`. `laps` holds the seconds of each visit to each stage."""

    def __init__(self) -> None:
        self.laps: defaultdict[str, list[float]] = defaultdict(list)

    def __call__(self, stage: str) -> "_Lap":
        return _Lap(self.laps[stage])


class _Lap:
    __slots__ = ("_laps", "_started")

    def __init__(self, laps: list[float]) -> None:
        self._laps = laps

    def __enter__(self) -> None:
        self._started = perf_counter()

    def __exit__(self, *_: object) -> None:
        self._laps.append(perf_counter() - self._started)
