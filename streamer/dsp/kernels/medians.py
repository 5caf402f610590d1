"""Medians: of one list, and of many columns side by side."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, as_signal, kernel, subkernel
from streamer.dsp.kernels.rows import argmax, round_up
from streamer.dsp.kernels.simd import LANES, higher, load, smaller, store
from streamer.dsp.signal import Floats, Indices


def median_of_present(values: Floats) -> Floats:
    """Return the median along the first axis in float32, passing over NaN."""
    return _present_medians(as_signal(values).reshape(len(values), -1)).reshape(values.shape[1:])


@subkernel
def select(values: Values, rank: int) -> float:
    """Return the value of this rank, counted from 0, by Hoare's method. It reorders `values`."""
    left, right = 0, len(values) - 1
    while left < right:
        pivot, i, j = values[rank], left, right
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < rank:
            left = i
        if rank < i:
            right = j
    return values[rank]


@kernel
def median(values: Values) -> float:
    """Return the median of at least one value."""
    scratch = np.empty(len(values))
    for i in range(len(values)):
        scratch[i] = values[i]
    low = high = select(scratch, len(scratch) // 2)
    if len(scratch) % 2 == 0:  # the lower middle is now the highest of the first half
        low = scratch[argmax(scratch, 0, len(scratch) // 2)]
    return (low + high) / 2


@subkernel
def ranked(sizes: Row, rank: int) -> float:
    """Like `select`, for many values of which none is negative. It leaves them as they are.

    Such floats are ordered as their bits are, so the answer is found bit by bit, by counting.
    """
    bits = 0
    for bit in range(30, -1, -1):
        trial, count = np.int32(bits | 1 << bit).view(np.float32), np.int32(0)
        for i in range(len(sizes)):
            count = np.int32(count + (sizes[i] >= trial))
        bits |= int(count >= len(sizes) - rank) << bit
    return float(np.int32(bits).view(np.float32))


@subkernel
def _exchange(flat: Row, start: int, stop: int, step: int, apart: int) -> None:
    while start < stop:
        a, b = load(flat, start), load(flat, start + apart)
        store(flat, start, smaller(a, b))
        store(flat, start + apart, higher(a, b))
        start += step


@kernel
def sort_columns(table: Signal) -> None:
    """Sort each column of (rows, `padded` columns) by Batcher's merge exchange.

    Its comparisons do not depend on the values, and come in runs of neighbouring rows.
    """
    (count, width), flat, top = table.shape, table.reshape(-1), 1
    while 2 * top < count:
        top *= 2
    run = top
    while run:
        q, first, distance = top, 0, run
        while distance:
            start, apart, end = first * width, distance * width, (count - distance) * width
            size = run * width
            if 2 * size * size < end * LANES:  # more runs than vectors in each: go across them
                for i in range(start, start + size, LANES):
                    _exchange(flat, i, end, 2 * size, apart)
            else:
                while start < end:
                    _exchange(flat, start, min(start + size, end), LANES, apart)
                    start += 2 * size
            q, first, distance = q >> 1, run, q - run
        run >>= 1


@kernel
def column_medians(table: Signal) -> Row:
    """Return the median of each column of (rows, `padded` columns). This sorts the table."""
    sort_columns(table)
    medians, low, high = (
        np.empty(table.shape[1], np.float32),
        (len(table) - 1) // 2,
        len(table) // 2,
    )
    for i in range(0, len(medians), LANES):
        store(medians, i, (load(table, (low, i)) + load(table, (high, i))) * 0.5)
    return medians


@kernel
def medians_at(signal: Signal, places: Indices) -> Values:
    """Return each lead's median over some samples."""
    table = np.zeros((len(places), round_up(len(signal), LANES)), np.float32)
    for i in range(len(places)):
        for lead in range(len(signal)):
            table[i, lead] = signal[lead, places[i]]
    middle, medians = column_medians(table), np.empty(len(signal))
    for lead in range(len(signal)):
        medians[lead] = middle[lead]
    return medians


@kernel
def _present_medians(values: Signal) -> Row:
    n_rows, width = values.shape
    table = np.zeros((n_rows, round_up(width, LANES)), np.float32)
    counts, medians = np.zeros(width, np.intp), np.empty(width, np.float32)
    for row in range(n_rows):
        for i in range(width):
            is_present = not np.isnan(values[row, i])
            table[row, i] = values[row, i] if is_present else np.inf
            counts[i] += is_present
    sort_columns(table)
    for i in range(width):
        low, high = table[(counts[i] - 1) // 2, i], table[counts[i] // 2, i]
        medians[i] = (low + high) / 2 if counts[i] else np.nan
    return medians
