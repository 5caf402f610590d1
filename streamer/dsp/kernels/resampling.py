"""Interpolation with a filter that is given as a table of its right half."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
from streamer.dsp.kernels.convolution import STRIDE, correlate, store_stride
from streamer.dsp.kernels.rows import copy_excerpt, round_up
from streamer.dsp.kernels.simd import LANES, load, splat, total

TABLE_STEPS = 1024
"""The entries of the filter's table for each sample."""


@subkernel
def _weigh(weights: Row, fraction: float, reach: int, stretch: float, table: Row) -> None:
    """Fill in the taps for a position that lies `fraction` after the `reach`th of them."""
    gain = 0.0
    for k in range(len(weights)):
        step = int(abs(k - reach + 1 - fraction) / stretch * TABLE_STEPS + 0.5)
        weights[k] = table[min(step, len(table) - 1)]
        gain += weights[k]
    for k in range(len(weights)):
        weights[k] /= gain


@kernel
def decimate(signal: Signal, start: float, step: int, count: int, reach: int, table: Row) -> Signal:
    """The same as `resample_at`, for `count` positions that lie a whole `step` apart.

    All outputs then have the same taps. So this is a polyphase filter: the taps and the samples
    are each dealt into `step` series, which are correlated in pairs.
    """
    depth, size = (2 * reach + step - 1) // step, round_up(count, STRIDE)
    weights, taps = np.empty(depth * step, np.float32), np.empty((step, depth), np.float32)
    _weigh(weights, start - int(start), reach, float(step), table)
    for k in range(len(weights)):
        taps[k % step, k // step] = weights[k]
    output, sums = np.empty((len(signal), count), np.float32), np.empty(size, np.float32)
    series = np.empty((step, size + depth), np.float32)
    padded = np.empty(series.size, np.float32)
    for lead in range(len(signal) if count else 0):
        copy_excerpt(signal[lead], int(start) - reach + 1, padded)
        if step == 2:  # the usual one: with a known step, the loop is vectorised
            for i in range(size + depth):
                series[0, i], series[1, i] = padded[2 * i], padded[2 * i + 1]
        else:
            for phase in range(step):
                for i in range(size + depth):
                    series[phase, i] = padded[np.uintp(i * step + phase)]
        for i in range(0, size, STRIDE):
            a = b = c = d = splat(0)
            for phase in range(step):
                e, f, g, h = correlate(series[phase], i, taps[phase])
                a, b, c, d = a + e, b + f, c + g, d + h
            store_stride(sums, i, a, b, c, d)
        copy_excerpt(sums, 0, output[lead])
    return output


@kernel
def resample_at(
    signal: Signal, positions: Values, reach: int, stretch: float, table: Row
) -> Signal:
    """Return y(p) = sum_i h((i - p) / stretch) x[i] / sum_i h((i - p) / stretch) for each p."""
    width, count = round_up(2 * reach, LANES), len(positions)
    weights = np.empty((count, width), np.float32)  # one row for each new fraction
    row_of, first = np.empty(count, np.intp), np.empty(count, np.intp)
    fraction, row = -1.0, -1
    for n in range(count):
        first[n] = int(positions[n]) - reach + 1
        if positions[n] - int(positions[n]) != fraction:
            fraction, row = positions[n] - int(positions[n]), row + 1
            _weigh(weights[row], fraction, reach, stretch, table)
        row_of[n] = row

    output = np.empty((len(signal), count), np.float32)
    padded = np.empty(signal.shape[1] + LANES, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead], 0, padded)
        for n in range(0, count, 2):  # two at a time, so that neither waits for its own sum
            m = min(n + 1, count - 1)
            a = b = splat(0)
            for k in range(0, width, LANES):
                a += load(weights, (row_of[n], k)) * load(padded, first[n] + k)
                b += load(weights, (row_of[m], k)) * load(padded, first[m] + k)
            output[lead, n], output[lead, m] = total(a), total(b)
    return output
