"""The inner loops of FIR filters, which compute `STRIDE` outputs at a time."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Stack, kernel, subkernel
from streamer.dsp.kernels.rows import copy_excerpt, round_up
from streamer.dsp.kernels.simd import LANES, Vector, load, root, splat, store

STRIDE = 4 * LANES
"""Four vectors: with four separate sums, the processor never waits for one of them."""
Stride = tuple[Vector, Vector, Vector, Vector]


@subkernel
def load_stride(row: Row, i: int) -> Stride:
    return load(row, i), load(row, i + LANES), load(row, i + 2 * LANES), load(row, i + 3 * LANES)


@subkernel
def store_stride(row: Row, i: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(row, i, a)
    store(row, i + LANES, b)
    store(row, i + 2 * LANES, c)
    store(row, i + 3 * LANES, d)


@subkernel
def correlate(x: Row, start: int, taps: Row) -> Stride:
    """Return sum_k taps[k] x[i + k] for the stride of i from `start` on."""
    a = b = c = d = splat(0)
    for k in range(len(taps)):
        x0, x1, x2, x3 = load_stride(x, start + k)
        a, b, c, d = a + taps[k] * x0, b + taps[k] * x1, c + taps[k] * x2, d + taps[k] * x3
    return a, b, c, d


@subkernel
def correlate_pair(inputs: Signal, taps: Stack, outputs: Signal, count: int) -> None:
    """outputs[j, i] = sum_mk taps[m, j, k] inputs[m, i + k], for two rows of each and `count`
    values of i. The rows have room for whole strides."""
    for i in range(0, count, STRIDE):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
        for m in range(2):
            for k in range(taps.shape[2]):
                a, b = taps[m, 0, k], taps[m, 1, k]
                x0, x1, x2, x3 = load_stride(inputs[m], i + k)
                a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
                b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        store_stride(outputs[0], i, a0, a1, a2, a3)
        store_stride(outputs[1], i, b0, b1, b2, b3)


@kernel
def smooth(signal: Signal, start: int, stop: int, taps: Row) -> Signal:
    """Return each lead from `start` to `stop`, filtered. That stretch's ends are extended."""
    smoothed = np.empty((len(signal), stop - start), np.float32)
    row = np.empty(round_up(stop - start, STRIDE), np.float32)
    padded = np.empty(len(row) + len(taps) - 1, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead, start:stop], -(len(taps) // 2), padded)
        for i in range(0, len(row), STRIDE):
            store_stride(row, i, *correlate(padded, i, taps))
        copy_excerpt(row, 0, smoothed[lead])
    return smoothed


@subkernel
def _add_taps(
    x: Row, at: int, k: int, even: float, odd: float, real: Vector, imaginary: Vector
) -> tuple[Vector, Vector]:
    after, before = load(x, at + k), load(x, at - k)
    return real + even * (after + before), imaginary + odd * (after - before)


@kernel
def quadrature_envelope(
    signal: Signal, even: Row, odd: Row, smoothing: Row
) -> tuple[Signal, Signal]:
    """Return c = even * x, and sqrt(smoothing * (c^2 + (odd * x)^2)), where * is correlation.

    Each signal is extended at its ends with its own value. The two filters are symmetric and
    antisymmetric, so two samples share each multiplication.
    """
    n, half, size = signal.shape[1], len(even) // 2, round_up(signal.shape[1], STRIDE)
    band = np.empty((len(signal), n), np.float32)
    envelope = np.empty((len(signal), n), np.float32)
    x = np.empty(size + 2 * half, np.float32)
    padded = np.empty(size + len(smoothing) - 1, np.float32)
    in_phase, power = np.empty(size, np.float32), np.empty(size, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead], -half, x)
        for i in range(0, size, STRIDE):
            at = i + half
            a, b = even[half] * load(x, at), even[half] * load(x, at + LANES)
            c, d = even[half] * load(x, at + 2 * LANES), even[half] * load(x, at + 3 * LANES)
            e = f = g = h = splat(0)
            for k in range(1, half + 1):
                cosine, sine = even[half + k], odd[half + k]
                a, e = _add_taps(x, at, k, cosine, sine, a, e)
                b, f = _add_taps(x, at + LANES, k, cosine, sine, b, f)
                c, g = _add_taps(x, at + 2 * LANES, k, cosine, sine, c, g)
                d, h = _add_taps(x, at + 3 * LANES, k, cosine, sine, d, h)
            store_stride(in_phase, i, a, b, c, d)
            store_stride(power, i, a * a + e * e, b * b + f * f, c * c + g * g, d * d + h * h)
        copy_excerpt(in_phase, 0, band[lead])
        copy_excerpt(power[:n], -(len(smoothing) // 2), padded)
        for i in range(0, size, STRIDE):
            a, b, c, d = correlate(padded, i, smoothing)
            store_stride(power, i, root(a), root(b), root(c), root(d))
        copy_excerpt(power, 0, envelope[lead])
    return band, envelope
