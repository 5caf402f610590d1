"""A span of a stay, given by the clock or by a session's own seconds."""

from typing import NamedTuple


class Span(NamedTuple):
    """`from_s` and `to_s` are seconds of the `session`, or Unix times if that is None."""

    from_s: float
    to_s: float
    session: str | None = None

    def overlaps(self, from_s: float, to_s: float) -> bool:
        return from_s < self.to_s and self.from_s < to_s


ALWAYS = Span(float("-inf"), float("inf"))
