"""Sets of sample positions, as sorted `[first, end)` pairs that neither overlap nor touch."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

Range = tuple[int, int]


def add(ranges: list[Range], first: int, end: int) -> None:
    if first >= end:
        return
    if ranges and ranges[-1][1] == first:  # as for each frame of a live stream
        ranges[-1] = ranges[-1][0], end
        return
    low = bisect_left(ranges, first, key=itemgetter(1))
    high = bisect_right(ranges, end, key=itemgetter(0))
    if low < high:
        first, end = min(first, ranges[low][0]), max(end, ranges[high - 1][1])
    ranges[low:high] = [(first, end)]


def missing(ranges: list[Range], first: int, end: int) -> list[Range]:
    """Return the parts of `[first, end)` that are not in the ranges."""
    if ranges and ranges[-1][1] <= first < end:
        return [(first, end)]
    parts = []
    for position in range(bisect_right(ranges, first, key=itemgetter(1)), len(ranges)):
        low, high = ranges[position]
        if low >= end:
            break
        if low > first:
            parts.append((first, low))
        first = high
    return [*parts, (first, end)] if first < end else parts


def count(ranges: list[Range], first: int, end: int) -> int:
    """Return how many positions of `[first, end)` are in the ranges."""
    return max(0, end - first) - sum(high - low for low, high in missing(ranges, first, end))


def without(ranges: list[Range], removed: list[Range]) -> list[Range]:
    return [part for first, end in ranges for part in missing(removed, first, end)]
