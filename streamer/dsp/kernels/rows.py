"""Small steps on rows of samples, from which the kernels are built."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, part
from streamer.dsp.kernels.simd import (
    LANES,
    Vector,
    exponent,
    higher,
    highest,
    load,
    lower,
    lowest,
    rounded,
    splat,
    store,
    two_to,
)
from streamer.dsp.signal import Indices

STRIDE = 4 * LANES
"""How many outputs a filter computes at a time."""
Stride = tuple[Vector, Vector, Vector, Vector]

_LN2 = math.log(2)


@part
def whole(count: int, unit: int) -> int:
    """Round up to a multiple."""
    return (count + unit - 1) // unit * unit


@part
def copy_excerpt(row: Row, start: int, excerpt: Row) -> None:
    """Fill `excerpt` from `start` on, extending the ends of `row` with their value."""
    done = min(max(0, -start), len(excerpt))
    for i in range(done):
        excerpt[i] = row[0]
    while done + LANES <= min(len(excerpt), len(row) - start):
        store(excerpt, done, load(row, start + done))
        done += LANES
    for i in range(done, len(excerpt)):
        excerpt[i] = row[min(start + i, len(row) - 1)]


@kernel
def excerpts(row: Row, centres: Indices, start: int, width: int) -> Signal:
    """Return (centres, width): the samples from `start` after each centre on."""
    table = np.empty((len(centres), width), np.float32)
    for i in range(len(centres)):
        copy_excerpt(row, centres[i] + start, table[i])
    return table


@part
def mean(row: Row, start: int, stop: int) -> float:
    value = np.float32(0)
    for i in range(start, stop):
        value += row[np.uintp(i)]
    return float(value) / (stop - start)


@part
def extremes(row: Row, start: int, stop: int) -> tuple[float, float]:
    """Return the lowest and the highest of at least eight values, passing over NaN."""
    low, high = splat(np.inf), splat(-np.inf)
    for i in range(start, stop, LANES):
        values = load(row, min(i, stop - LANES))
        low, high = lower(values, low), higher(values, high)
    return lowest(low), highest(high)


@part
def load_stride(row: Row, i: int) -> Stride:
    return load(row, i), load(row, i + LANES), load(row, i + 2 * LANES), load(row, i + 3 * LANES)


@part
def store_stride(row: Row, i: int, a: Vector, b: Vector, c: Vector, d: Vector) -> None:
    store(row, i, a)
    store(row, i + LANES, b)
    store(row, i + 2 * LANES, c)
    store(row, i + 3 * LANES, d)


@part
def correlate(x: Row, start: int, taps: Row) -> Stride:
    """Return sum_k taps[k] x[i + k] for the stride of i from `start` on."""
    a = b = c = d = splat(0)
    for k in range(len(taps)):
        x0, x1, x2, x3 = load_stride(x, start + k)
        a, b, c, d = a + taps[k] * x0, b + taps[k] * x1, c + taps[k] * x2, d + taps[k] * x3
    return a, b, c, d


@part
def add_two_correlations(x: Row, taps: Signal, sums: Signal) -> None:
    """sums[j, i] += sum_k taps[j, k] x[i + k], for j = 0 and 1. `sums` holds whole strides."""
    first, second = sums[0], sums[1]
    for i in range(0, sums.shape[1], STRIDE):
        a0, a1, a2, a3 = load_stride(first, i)
        b0, b1, b2, b3 = load_stride(second, i)
        for k in range(taps.shape[1]):
            a, b = taps[0, k], taps[1, k]
            x0, x1, x2, x3 = load_stride(x, i + k)
            a0, a1, a2, a3 = a0 + a * x0, a1 + a * x1, a2 + a * x2, a3 + a * x3
            b0, b1, b2, b3 = b0 + b * x0, b1 + b * x1, b2 + b * x2, b3 + b * x3
        store_stride(first, i, a0, a1, a2, a3)
        store_stride(second, i, b0, b1, b2, b3)


@part
def exp2(x: Vector) -> Vector:
    """2 to a power from -126 to 127, to float32's precision, by Taylor's series."""
    power = rounded(x)
    y = (x - power) * _LN2
    tail = 1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720)))
    return two_to(power) * (1 + y * (1 + y * (1 / 2 + y * tail)))


@part
def log2(x: Vector) -> Vector:
    """The logarithm of a positive number, to float32's precision, by the series of artanh."""
    power = exponent(x * math.sqrt(2))
    scale = two_to(power)
    s = (x - scale) / (x + scale)
    z = s * s
    return power + s * (2 / _LN2) * (1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7))))


@part
def at(signal: Signal, lead: int, position: float) -> float:
    """Return a lead's value between two samples, or at the nearer end."""
    clipped = min(max(0.0, position), signal.shape[1] - 1.001)
    before = int(clipped)
    late = clipped - before
    return signal[lead, before] * (1 - late) + signal[lead, before + 1] * late


@part
def tallest(values: Values, start: int, stop: int) -> int:
    """Return where the first of the highest values lies."""
    best = start
    for i in range(start + 1, stop):
        if values[i] > values[best]:
            best = i
    return best


@part
def vertex(values: Values, index: int) -> float:
    """Return where a parabola through a peak and its two neighbours has its top."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, after = values[index - 1], values[index + 1]
    bend = before - 2 * values[index] + after
    return index + (min(max((before - after) / (2 * bend), -0.5), 0.5) if bend < 0 else 0.0)


@kernel
def heights(signal: Signal) -> Values:
    """Return each lead's distance from its lowest to its highest value."""
    found = np.empty(len(signal))
    for lead in range(len(signal)):
        low, high = extremes(signal[lead], 0, signal.shape[1])
        found[lead] = high - low
    return found


@kernel
def interpolate(signal: Signal, positions: Values) -> Signal:
    """Return (leads, positions): `at` for each."""
    values = np.empty((len(signal), len(positions)), np.float32)
    for lead in range(len(signal)):
        for i in range(len(positions)):
            values[lead, i] = at(signal, lead, positions[i])
    return values
