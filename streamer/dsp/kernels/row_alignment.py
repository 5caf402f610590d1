"""Finding the lag between two beats, and shifting one by it."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.rows import argmax, at, parabolic_peak
from streamer.dsp.kernels.simd import LANES, load, splat, store
from streamer.dsp.signal import Indices, samples

ABSENT = -1
"""Stands for the row of a lead that a beat does not have."""

_HALF = samples(0.072)
_MAX_LAG = samples(0.072)  # a beat is centred on its tallest wave, which may change from R to S
_LAGS = 2 * _MAX_LAG + 1


@kernel
def align_rows(
    beat: Signal, rows: Indices, template: Signal, template_rows: Indices, r_index: int
) -> tuple[Signal, float]:
    """Return some rows of a beat, shifted so that their QRS lies on that of the template's rows,
    and how many samples it lay after that. Both have their R peak at `r_index`.

    Slopes are compared, so that a shifted ST segment matters little. A row that is `ABSENT` from
    the beat comes back as NaN.
    """
    match = np.empty(_LAGS + LANES, np.float32)
    for first in range(0, _LAGS, LANES):  # eight lags at a time
        products = splat(0.0)
        for lead in range(len(rows)):
            row, known = rows[lead], template_rows[lead]
            if row != ABSENT:
                for i in range(r_index - _HALF, r_index + _HALF):
                    near = i - _MAX_LAG + first
                    slopes = load(beat, (row, near + 1)) - load(beat, (row, near))
                    products += slopes * (template[known, i + 1] - template[known, i])
        store(match, first, products)
    lag = parabolic_peak(match[:_LAGS], argmax(match, 0, _LAGS)) - _MAX_LAG

    length, whole = beat.shape[1], math.floor(lag)
    shifted = np.empty((len(rows), length), np.float32)
    for lead in range(len(rows)):
        row, i = rows[lead], 0
        while i < length:
            if row != ABSENT and i + whole >= 0 and max(i, i + whole + 1) + LANES < length:
                before, after = load(beat, (row, i + whole)), load(beat, (row, i + whole + 1))
                store(shifted, (lead, i), before + (after - before) * (lag - whole))
                i += LANES
            else:  # near either end
                shifted[lead, i] = np.nan if row == ABSENT else at(beat, row, i + lag)
                i += 1
    return shifted, lag
