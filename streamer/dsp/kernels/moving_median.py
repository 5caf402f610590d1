"""An exact moving median, which never branches on the data."""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, as_signal, kernel, subkernel
from streamer.dsp.kernels.medians import sort_columns
from streamer.dsp.kernels.simd import (
    LANES,
    higher,
    load,
    lower,
    store,
)
from streamer.dsp.signal import Floats


def moving_median(signal: Floats, width: int) -> Floats:
    """Return the median of each `width` samples of (leads, samples). `width` is odd, from 7."""
    run = 1 << ((width + 1).bit_length() - 2)
    return _moving_median(as_signal(signal), width, run)


@subkernel
def _narrow(table: Signal, source: int, target: int, size: int, new: Signal, first: int) -> None:
    """Add `size` values to 2 * `size` sorted candidates, two at a time, and keep the middle."""
    for added in range(0, size, 2):
        a, b = load(new, (first + added, 0)), load(new, (first + added + 1, 0))
        low, high = lower(a, b), higher(a, b)
        below, middle = load(table, (source, 0)), load(table, (source + 1, 0))
        for i in range(2 * size - added - 2):
            above = load(table, (source + i + 2, 0))
            merged = higher(below, higher(lower(middle, high), lower(above, low)))
            store(table, (target + i, 0), merged)
            below, middle = middle, above
        source = target


@kernel
def _find_runs(values: Signal, table: Signal, found: Signal) -> None:
    """Fill `found` with a run of medians down each column of `values`, using `table` as space.

    The spans of n neighbouring medians share all but n - 1 of their values, so of the shared ones
    only the middle n can be a median. Each half of the run shares n / 2 more, which leaves n / 2
    candidates, and so on. Each of these levels has its own rows in `table`.
    """
    run = len(found)
    width, shared = len(values) - run + 1, len(values) - 2 * (run - 1)
    for i in range(shared):
        store(table, (i, 0), load(values, (run - 1 + i, 0)))
    sort_columns(table[:shared])
    for i in range(0, run, 2):
        size = i & -i if i else run // 2
        while size > 1:
            source = shared + 4 * size if 2 * size < run else (shared - run) // 2
            first = i + width - size if i & size else i + size - 1
            _narrow(table, source, shared + 2 * size, size, values, first)
            size >>= 1
        low, high = load(table, (shared + 4, 0)), load(table, (shared + 5, 0))
        store(found, (i, 0), higher(low, lower(high, load(values, (i, 0)))))
        store(found, (i + 1, 0), higher(low, lower(high, load(values, (i + width, 0)))))


@kernel
def _moving_median(signal: Signal, width: int, run: int) -> Signal:
    """Compute the medians in runs of `run` neighbours, and eight runs at a time.

    `run` is a power of two, up to half the width.
    """
    count = signal.shape[1] - width + 1
    medians = np.empty((len(signal), count), np.float32)
    runs = (count + run - 1) // run  # in each lead
    values = np.zeros((width + run - 1, LANES), np.float32)
    table = np.empty((len(values) + 2, LANES), np.float32)
    found = np.empty((run, LANES), np.float32)
    for group in range(0, len(signal) * runs, LANES):
        lanes = min(LANES, len(signal) * runs - group)
        for lane in range(lanes):
            lead, place = divmod(group + lane, runs)
            span = signal[lead, place * run : place * run + len(values)]
            for i in range(len(span)):
                values[i, lane] = span[i]
        _find_runs(values, table, found)
        for lane in range(lanes):
            lead, place = divmod(group + lane, runs)
            span = medians[lead, place * run : (place + 1) * run]
            for i in range(len(span)):
                span[i] = found[i, lane]
    return medians
