"""Measuring steady sinusoids in a signal and subtracting them, one frequency in each SIMD lane."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.kernels.compiler import (
    Row,
    Signal,
    Stack,
    as_signal,
    kernel,
    subkernel,
)
from streamer.dsp.kernels.rows import copy_excerpt
from streamer.dsp.kernels.simd import (
    LANES,
    Vector,
    higher,
    highest,
    load,
    lower,
    splat,
    store,
)
from streamer.dsp.signal import FS_HZ, Floats

BLOCK = FS_HZ // 10
"""The samples that are measured together. They hold whole cycles of any multiple of 10 Hz."""

_SPAN = 7  # the blocks over which the median is taken
MARGIN = (_SPAN // 2 + 1) * BLOCK
"""The samples that are needed on each side of the output."""


@subkernel
def _median_of_seven(table: Signal, first: int) -> Vector:
    """Return the median of seven rows, from row `first` on.

    Of three pairs, the lowest of the low values and the highest of the high ones cannot be the
    median. That leaves five values, and the same step leaves three.
    """
    a, b, c = load(table, (first, 0)), load(table, (first + 1, 0)), load(table, (first + 2, 0))
    d, e, f = load(table, (first + 3, 0)), load(table, (first + 4, 0)), load(table, (first + 5, 0))
    a, b, c, d = lower(a, b), higher(a, b), lower(c, d), higher(c, d)
    e, f = lower(e, f), higher(e, f)
    a, c, b, d = lower(a, c), higher(a, c), lower(b, d), higher(b, d)
    a, d = higher(a, e), lower(d, f)
    a, b, c, d = lower(a, b), higher(a, b), lower(c, d), higher(c, d)
    a, b = higher(a, c), lower(b, d)
    return higher(lower(a, b), lower(higher(a, b), load(table, (first + 6, 0))))


@subkernel
def _subtract_from_block(row: Row, first: int, amplitudes: Signal, ramps: Stack) -> None:
    """Subtract each of the `ramps` times its amplitude. Most frequencies have none."""
    for lane in range(LANES):
        a, b, c, d = (
            amplitudes[0, lane],
            amplitudes[1, lane],
            amplitudes[2, lane],
            amplitudes[3, lane],
        )
        if abs(a) + abs(b) + abs(c) + abs(d) > 0:
            for k in range(0, ramps.shape[2], LANES):
                hum = a * load(ramps, (lane, 0, k)) + b * load(ramps, (lane, 1, k))
                hum += c * load(ramps, (lane, 2, k)) + d * load(ramps, (lane, 3, k))
                store(row, first + k, load(row, first + k) - hum)


@kernel
def subtract_sinusoids(
    signal: Signal, windowed: Stack, ramps: Stack, min_coherence: float
) -> Signal:
    """Return the whole blocks of `signal` between its margins, less Re(a(t) exp(iwt)).

    a(t) is linear between the block edges. At each edge it is the median of seven Hann-windowed
    Fourier coefficients, or zero unless it is `min_coherence` times their scatter.
    """
    even, odd, blocks = windowed[0], windowed[1], max(0, (signal.shape[1] - 2 * MARGIN) // BLOCK)
    output = np.empty((len(signal), blocks * BLOCK), np.float32)
    row, amplitudes = np.empty(blocks * BLOCK + LANES, np.float32), np.empty((4, LANES), np.float32)
    in_phase = np.empty((blocks + _SPAN, LANES), np.float32)
    quadrature = np.empty((blocks + _SPAN, LANES), np.float32)
    scatter = np.empty((_SPAN, LANES), np.float32)
    for lead in range(len(signal) if blocks else 0):
        copy_excerpt(signal[lead], MARGIN, row)
        for edge in range(blocks + _SPAN):
            a = b = c = d = splat(0)
            before, after = signal[lead, edge * BLOCK :], signal[lead, (edge + 1) * BLOCK :]
            for k in range(BLOCK):
                a += before[k] * load(even, (k, 0))
                b += before[k] * load(odd, (k, 0))
                c += after[k] * load(even, (BLOCK + k, 0))
                d += after[k] * load(odd, (BLOCK + k, 0))
            store(in_phase, (edge, 0), a + c)
            store(quadrature, (edge, 0), b + d)
        last_x = last_y = splat(0)
        for edge in range(blocks + 1):
            x, y = _median_of_seven(in_phase, edge), _median_of_seven(quadrature, edge)
            for k in range(_SPAN):
                dx, dy = load(in_phase, (edge + k, 0)) - x, load(quadrature, (edge + k, 0)) - y
                store(scatter, (k, 0), dx * dx + dy * dy)
            is_steady = x * x + y * y > min_coherence**2 * _median_of_seven(scatter, 0)
            x, y = x * is_steady, y * is_steady
            if edge and highest(abs(x) + abs(y) + abs(last_x) + abs(last_y)) > 0:
                store(amplitudes, (0, 0), last_x)
                store(amplitudes, (1, 0), last_y)
                store(amplitudes, (2, 0), x)
                store(amplitudes, (3, 0), y)
                _subtract_from_block(row, (edge - 1) * BLOCK, amplitudes, ramps)
            last_x, last_y = x, y
        copy_excerpt(row, 0, output[lead])
    return output


def sinusoid_tables(frequencies_hz: Sequence[float]) -> tuple[Floats, Floats]:
    """Return, for up to eight frequencies, the waves that `subtract_sinusoids` takes.

    `windowed` is (2, 2 blocks, lanes): the cosines and the sines under a Hann window. `ramps` is
    (lanes, 4, a block padded with zeros): both as they fade out, and both as they fade in.
    """
    time = np.arange(2 * BLOCK)[:, None]
    phases = 2 * np.pi * time * np.resize(frequencies_hz, LANES) / FS_HZ
    waves = np.array([np.cos(phases), np.sin(phases)]) * (np.arange(LANES) < len(frequencies_hz))
    windowed = waves * (1 - np.cos(np.pi * time / BLOCK)) / BLOCK
    rising = waves[:, :BLOCK] * time[:BLOCK] / BLOCK
    ramps = np.concatenate([waves[:, :BLOCK] - rising, rising]).transpose(2, 0, 1)
    return as_signal(windowed), as_signal(np.pad(ramps, ((0, 0), (0, 0), (0, -BLOCK % LANES))))
