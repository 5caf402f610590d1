"""Small operations on rows of samples, from which other kernels are built."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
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

_LN2 = math.log(2)


@subkernel
def round_up(count: int, unit: int) -> int:
    """Round up to a multiple."""
    return (count + unit - 1) // unit * unit


@subkernel
def padded(count: int) -> int:
    """Round a length up to whole vectors, as `column_medians` and other kernels need it."""
    return round_up(count, LANES)


@subkernel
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


@subkernel
def mean(row: Row, start: int, stop: int) -> float:
    value = np.float32(0)
    for i in range(start, stop):
        value += row[np.uintp(i)]
    return float(value) / (stop - start)


@subkernel
def extremes(row: Row, start: int, stop: int) -> tuple[float, float]:
    """Return the lowest and the highest of at least eight values, passing over NaN."""
    low, high = splat(np.inf), splat(-np.inf)
    for i in range(start, stop, LANES):
        values = load(row, min(i, stop - LANES))
        low, high = lower(values, low), higher(values, high)
    return lowest(low), highest(high)


@subkernel
def exp2(x: Vector) -> Vector:
    """2 to a power from -126 to 127, to float32's precision, by Taylor's series."""
    power = rounded(x)
    y = (x - power) * _LN2
    tail = 1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720)))
    return two_to(power) * (1 + y * (1 + y * (1 / 2 + y * tail)))


@subkernel
def log2(x: Vector) -> Vector:
    """The logarithm of a positive number, to float32's precision, by the series of artanh."""
    power = exponent(x * math.sqrt(2))
    scale = two_to(power)
    s = (x - scale) / (x + scale)
    z = s * s
    return power + s * (2 / _LN2) * (1 + z * (1 / 3 + z * (1 / 5 + z * (1 / 7))))


@subkernel
def at(signal: Signal, lead: int, position: float) -> float:
    """Return a lead's value between two samples, or at the nearer end."""
    clipped = min(max(0.0, position), signal.shape[1] - 1.001)
    before = int(clipped)
    late = clipped - before
    return signal[lead, before] * (1 - late) + signal[lead, before + 1] * late


@subkernel
def argmax(values: Values, start: int, stop: int) -> int:
    """Return where the first of the highest values lies."""
    best = start
    for i in range(start + 1, stop):
        if values[i] > values[best]:
            best = i
    return best


@subkernel
def parabolic_peak(values: Values, index: int) -> float:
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
