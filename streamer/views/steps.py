"""A span of time in steps of equal length, for the overview and for a report's trend."""

import math
from collections.abc import Iterator


class Steps:
    """There are `count` of them. The last may reach beyond `to_s`."""

    def __init__(self, from_s: float, to_s: float, step_s: int) -> None:
        self.from_s, self.to_s, self.step_s = from_s, to_s, step_s
        self.count = max(1, math.ceil((to_s - from_s) / step_s))

    def number(self, at_s: float) -> int:
        """Return the step in which a moment lies, or the nearest one."""
        return max(0, min(self.count - 1, int((at_s - self.from_s) // self.step_s)))

    def split(self, from_s: float, to_s: float) -> Iterator[tuple[int, float]]:
        """Yield the number of each step that a stretch of time reaches, and its seconds in it."""
        for number in range(self.number(from_s), self.number(to_s) + 1):
            start_s = self.from_s + number * self.step_s
            yield number, max(0.0, min(to_s, start_s + self.step_s) - max(from_s, start_s))
