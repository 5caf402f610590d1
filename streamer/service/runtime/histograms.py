"""Adding many values to a Prometheus histogram at once."""

from bisect import bisect_right

from prometheus_client import Histogram


def observe_all(histogram: Histogram, values: list[float]) -> None:
    """Do what `observe` would for each value, which takes two locks and a search every time.

    This uses the histogram's private attributes, and a test compares it with `observe`.
    """
    ordered, counted = sorted(values), 0
    histogram._sum.inc(sum(ordered))
    for bound, bucket in zip(histogram._upper_bounds, histogram._buckets, strict=True):
        if count := bisect_right(ordered, bound) - counted:
            bucket.inc(count)
            counted += count
