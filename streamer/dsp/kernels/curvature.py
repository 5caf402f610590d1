"""The sharpness of a signal around each beat, which shows pacing pulses."""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Values, kernel
from streamer.dsp.kernels.medians import column_medians
from streamer.dsp.kernels.rows import copy_excerpt, round_up
from streamer.dsp.kernels.simd import LANES, higher, load, root, store
from streamer.dsp.signal import Indices


@kernel
def median_sharpness(raw: Signal, starts: Indices, length: int, step: int, reach: int) -> Values:
    """Return, over the beats, the median of the largest curvature within `reach` of each sample.

    The curvature is the norm over the leads of x[i - step] - 2 x[i] + x[i + step], or 0 if a
    sample is missing.
    """
    size = round_up(length, LANES)
    table = np.zeros((len(starts), size), np.float32)
    near, padded = np.empty(size + 2 * step, np.float32), np.empty(size + 2 * reach, np.float32)
    for beat in range(len(starts)):
        row = table[beat]
        for lead in range(len(raw)):
            copy_excerpt(raw[lead], starts[beat] - step, near)
            for i in range(0, size, LANES):
                bend = load(near, i) + load(near, i + 2 * step) - 2 * load(near, i + step)
                store(row, i, load(row, i) + bend * bend)
        copy_excerpt(row[:length], -reach, padded)
        for i in range(0, size, LANES):
            largest = higher(load(padded, i), 0)
            for k in range(2 * reach):
                largest = higher(load(padded, i + k + 1), largest)
            store(row, i, root(largest))
    medians, sharpness = column_medians(table), np.empty(length)
    for i in range(length):
        sharpness[i] = medians[i]
    return sharpness
