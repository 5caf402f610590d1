"""Amplitude spectra of series that are spliced from beats.

Their length is the number of beats times a segment's, and often has a large prime factor, which
makes an FFT slow. Here the length is split into two factors, and each is a plain sum (one step of
Cooley and Tukey's method). That takes about n^1.5 operations, and n^2 for a prime length.
"""

import math
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Stack, Table, kernel
from streamer.dsp.kernels.simd import LANES, load, root, splat, store
from streamer.dsp.signal import Floats


def amplitude_spectra(series: Floats) -> Floats:
    """Return abs(rfft(series)) in float32, for a C-contiguous (series, samples) of float64."""
    return _transform(series, *_rotations(series.shape[1]))


@lru_cache(maxsize=512)  # about 6 kB each
def _rotations(n: int) -> tuple[Floats, Floats, Floats]:
    """Return the real and imaginary parts of the three sets of factors that `_transform` takes."""
    rows = next(k for k in range(math.isqrt(n), 0, -1) if n % k == 0)
    row, column = np.arange(rows), np.arange(n // rows)
    bins = np.arange((rows // 2 // LANES + 1) * LANES)
    turns = np.outer(row, bins) / rows, np.outer(column, bins) / n, column / len(column)
    down, between, across = (
        np.array([np.cos(2 * np.pi * t), -np.sin(2 * np.pi * t)], np.float32) for t in turns
    )
    return down, between, across


@kernel
def _transform(series: Table, down: Stack, between: Stack, across: Signal) -> Signal:
    """Read each series as a table, row by row. Transform `down` its columns, rotate the results by
    `between`, and transform `across` them.

    That gives bin `low + rows * high`, with a `low` in each SIMD lane. A real series' spectrum is
    symmetric, so half of the `low` values are enough.
    """
    n, rows, columns = series.shape[1], down.shape[1], across.shape[1]
    spectra = np.empty((len(series), n // 2 + 1), np.float32)
    halfway, amplitudes = (
        np.empty((2, columns, LANES), np.float32),
        np.empty((columns + 1, LANES), np.float32),
    )
    for s in range(len(series)):
        for low in range(0, down.shape[2], LANES):
            for column in range(columns):
                real = imaginary = splat(0)
                for row in range(rows):
                    value = series[s, np.uintp(row * columns + column)]
                    real += value * load(down, (0, row, low))
                    imaginary += value * load(down, (1, row, low))
                cos, sin = load(between, (0, column, low)), load(between, (1, column, low))
                store(halfway, (0, column, 0), real * cos - imaginary * sin)
                store(halfway, (1, column, 0), real * sin + imaginary * cos)
            for high in range(columns // 2 + 1):  # the same four sums give `columns - high`
                a = b = c = d = splat(0)
                turn = 0
                for column in range(columns):
                    real, imaginary = load(halfway, (0, column, 0)), load(halfway, (1, column, 0))
                    cos, sin = splat(across[0, np.uintp(turn)]), splat(across[1, np.uintp(turn)])
                    a, b, c, d = (
                        a + real * cos,
                        b + imaginary * sin,
                        c + imaginary * cos,
                        d + real * sin,
                    )
                    turn = turn + high - columns if turn >= columns - high else turn + high
                store(amplitudes, (high, 0), root((a - b) * (a - b) + (c + d) * (c + d)))
                store(amplitudes, (columns - high, 0), root((a + b) * (a + b) + (c - d) * (c - d)))
            for high in range(columns):
                for lane in range(min(LANES, rows // 2 + 1 - low)):
                    k = low + lane + rows * high
                    spectra[s, np.uintp(min(k, n - k))] = amplitudes[high, lane]
    return spectra
