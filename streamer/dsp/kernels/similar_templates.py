"""Counting how often short stretches of a series recur, as the entropies need."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, kernel
from streamer.dsp.kernels.simd import LANES, higher, load, splat, store
from streamer.dsp.signal import Indices

_BINS, _BINS_PER_R = 1024, 8  # the bins are centred on zero; the outer two take whatever is beyond
_REACH = _BINS_PER_R + 1  # bins within which a match may lie; the extra one allows for rounding


@kernel
def count_matches(x: Row, r: float, is_mutual: bool) -> tuple[Indices, Indices]:
    """For each template of 2 and of 3 samples, count the others within r in the maximum norm.

    Unless `is_mutual`, a match counts for only one of its two templates, which halves the work.

    The templates are sorted into bins by their first sample, so that each need only be compared
    with those that lie near it in that order.
    """
    n, per_unit = len(x) - 1, np.float32(_BINS_PER_R / r)
    bins, starts = np.empty(n, np.uint32), np.zeros(_BINS + 2 * _REACH + 2, np.uint32)
    for i in range(n):
        place = x[i] * per_unit + np.float32(_BINS // 2)
        bins[i] = (
            np.int32(min(place, np.float32(_BINS - 1)) if place > 0 else np.float32(0)) + _REACH
        )
    for i in range(n):
        starts[bins[i]] += 1
    below = 0
    for k in range(len(starts)):  # each bin's end, which moves to its start as the bin is filled
        below += starts[k]
        starts[k] = below

    # Infinity pads the sorted templates at both ends, and stands for the last one's third sample.
    templates, order = np.empty((3, n + 3 * LANES), np.float32), np.empty(n, np.uint32)
    for k in range(3):
        for i in range(templates.shape[1]):
            templates[k, i] = np.inf
    for i in range(n):
        rank = np.uint32(starts[bins[i]] - 1)
        starts[bins[i]], order[rank] = rank, i
        templates[0, LANES + rank], templates[1, LANES + rank] = x[i], x[i + 1]
        templates[2, LANES + rank] = x[i + 2] if i + 1 < n else np.inf

    short, long = np.empty(n, np.intp), np.empty(n, np.intp)
    misses = np.empty((2, LANES), np.float32)
    for first in range(0, n, LANES):
        stop, here = min(first + LANES, n), first + LANES
        a, b, c = load(templates, (0, here)), load(templates, (1, here)), load(templates, (2, here))
        # Each lane compares its template with those from `nearest` to `furthest` places after it.
        lowest_bin, highest_bin = bins[order[first]], bins[order[stop - 1]]
        nearest = np.intp(starts[lowest_bin - _REACH]) - (stop - 1) if is_mutual else 1
        furthest = np.intp(starts[highest_bin + _REACH + 1]) - 1 - first
        twos = threes = splat(0)
        for there in range(here + nearest, here + furthest + 1):
            two = higher(abs(load(templates, (0, there)) - a), abs(load(templates, (1, there)) - b))
            twos += two > r
            threes += higher(two, abs(load(templates, (2, there)) - c)) > r
        store(misses, (0, 0), twos)
        store(misses, (1, 0), threes)
        others = furthest + 1 - nearest - is_mutual
        for lane in range(stop - first):
            i = order[np.uintp(first + lane)]
            short[i], long[i] = others - np.intp(misses[0, lane]), others - np.intp(misses[1, lane])
    return short, long[:-1]
