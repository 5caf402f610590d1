"""Summing the leads' envelopes, each weighted by how quiet it is at the moment."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
from streamer.dsp.kernels.rows import copy_excerpt, exp2, log2, round_up
from streamer.dsp.kernels.simd import LANES, higher, load, root, store, total

NOISE_STEP = LANES
"""Noise changes so slowly that one value serves for this many samples."""

_NOISE_SPAN = 21  # the steps over which it is averaged: 1.3 s at 125 Hz


@subkernel
def _running_mean(values: Row, means: Row) -> None:
    """Fill `means` with the mean of each `_NOISE_SPAN` values, with the ends mirrored."""
    n, half, value = len(values), _NOISE_SPAN // 2, 0.0
    for i in range(half):
        value += 2 * float(values[i])
    for i in range(half):
        value += values[i + half]
        means[i] = value / _NOISE_SPAN
        value -= values[half - i - 1]
    entering, middle = values[2 * half :], means[half:]
    for i in range(len(entering)):
        middle[i] = (value + entering[i]) * (1 / _NOISE_SPAN)
        value += np.float64(entering[i] - values[i])
    for i in range(half):
        value += values[n - 1 - i]
        means[n - half + i] = value / _NOISE_SPAN
        value -= values[n - 2 * half + i]


@kernel
def weigh_leads(
    envelope: Signal, level: Values, between: Row, cleanest: float, weight_power: float
) -> tuple[Row, Signal, Row, Row]:
    """Return the weighted mean of envelope / level; then, for each `NOISE_STEP` samples, each
    lead's weight, the sum of the weights, and the weighted sum of the leads' noise.

    A lead's noise is the running RMS of envelope / level where `between` is 1, and its weight is
    (noise + cleanest) ** -weight_power. `between` is `padded` to whole vectors.
    """
    n_leads, length = envelope.shape
    count = round_up(length, LANES) // LANES
    size = round_up(count, LANES)
    row, combined = np.empty(len(between), np.float32), np.zeros(len(between), np.float32)
    power, share = np.empty(count, np.float32), np.zeros(size, np.float32)
    for i in range(count):
        power[i] = total(load(between, i * LANES)) / LANES
    _running_mean(power, share)
    running, weights = np.zeros(size, np.float32), np.empty((n_leads, size), np.float32)
    all_weights, all_noise = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for lead in range(n_leads):
        copy_excerpt(envelope[lead], 0, row)
        for i in range(count):
            values = load(row, i * LANES)
            power[i] = total(values * values * load(between, i * LANES)) / LANES
        _running_mean(power, running)
        scale = np.float32(1 / level[lead])
        for i in range(0, size, LANES):
            rms = scale * root(higher(load(running, i), 0) / (load(share, i) + 0.02))
            weight = exp2(higher(-weight_power * log2(rms + cleanest), -100))
            store(weights, (lead, i), weight)
            store(all_weights, i, load(all_weights, i) + weight)
            store(all_noise, i, load(all_noise, i) + weight * rms)
        for i in range(count):
            weighted = weights[lead, i] * scale * load(row, i * LANES)
            store(combined, i * LANES, load(combined, i * LANES) + weighted)
    for i in range(count):
        store(combined, i * LANES, load(combined, i * LANES) / all_weights[i])
    return combined[:length], weights, all_weights, all_noise
