"""Timing the stages of the analysis, with little overhead."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    """A `StageTimer` that collects the duration of each run of each stage in `timings_s`."""

    def __init__(self) -> None:
        self.timings_s: defaultdict[str, list[float]] = defaultdict(list)

    def __call__(self, stage: str) -> "_Timing":
        return _Timing(self.timings_s[stage])


class _Timing:
    __slots__ = ("_started", "_timings_s")

    def __init__(self, timings_s: list[float]) -> None:
        self._timings_s = timings_s

    def __enter__(self) -> None:
        self._started = perf_counter()

    def __exit__(self, *_: object) -> None:
        self._timings_s.append(perf_counter() - self._started)
