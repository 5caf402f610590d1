"""Correlating beats with a template, at every small shift at once."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import (
    Row,
    Signal,
    Stack,
    Values,
    kernel,
    subkernel,
)
from streamer.dsp.kernels.convolution import STRIDE, correlate, store_stride
from streamer.dsp.kernels.medians import column_medians
from streamer.dsp.kernels.rows import (
    argmax,
    copy_excerpt,
    excerpts,
    parabolic_peak,
    round_up,
)
from streamer.dsp.kernels.simd import (
    LANES,
    load,
    splat,
    store,
    total,
)
from streamer.dsp.signal import Indices

# `match_template` compares this many samples on each side of a candidate (72 ms at 125 Hz), and
# shifts it by up to this many (24 ms). All of those shifts must fit in one vector.
_MATCH_HALF, _MATCH_SLACK = 9, 3


@subkernel
def _peak_height(values: Row, count: int) -> float:
    """Return the highest of the first values, raised to a parabola through its neighbours."""
    i = argmax(values, 0, count)
    if not 0 < i < count - 1:
        return float(values[i])
    rise, fall = values[i] - values[i - 1], values[i] - values[i + 1]
    return float(values[i] + (rise - fall) ** 2 / (8 * (rise + fall)))


@kernel
def match_template(
    band: Signal, level: Values, peaks: Indices, candidates: Indices, weights: Signal
) -> Values:
    """Return each candidate's best correlation with the median QRS of the `peaks`.

    Each lead of `band` is divided by its `level`, and counts by `weights`: (leads, candidates).
    """
    width, shifts, count = 2 * _MATCH_HALF + 1, 2 * _MATCH_SLACK + 1, len(candidates)
    nearby = np.empty(round_up(width + LANES, LANES), np.float32)
    products, energies = np.zeros((count, LANES), np.float32), np.zeros((2, count))
    for lead in range(len(band)):
        row = band[lead]
        template = column_medians(excerpts(row, peaks, -_MATCH_HALF, round_up(width, LANES)))
        template_energy = 0.0
        for k in range(width):
            template_energy += template[k] ** 2
        for c in range(count):
            copy_excerpt(row, candidates[c] - _MATCH_HALF - _MATCH_SLACK, nearby)
            product = power = splat(0)
            for k in range(width):
                product += template[k] * load(nearby, k)
            for k in range(width + shifts - 1, len(nearby)):
                nearby[k] = 0
            for k in range(0, len(nearby), LANES):
                power += load(nearby, k) * load(nearby, k)
            weight = weights[lead, c] / level[lead] ** 2
            store(products, (c, 0), load(products, (c, 0)) + weight * product)
            energies[0, c] += weight * total(power)
            energies[1, c] += weight * template_energy
    match = np.empty(count)
    for c in range(count):
        match[c] = _peak_height(products[c], shifts) / math.sqrt(
            energies[0, c] * energies[1, c] + 1e-12
        )
    return match


@kernel
def best_matches(nearby: Stack, inverse_norms: Signal, template: Signal) -> tuple[Row, Values]:
    """Return, for each beat, its highest product with the template, and the shift that gives it.

    `nearby` is (leads, beats, samples), and each shifted beat is scaled by `inverse_norms`:
    (beats, shifts). The template is (leads, samples), with a mean of zero in each lead.
    """
    best, shifts = np.empty(nearby.shape[1], np.float32), np.empty(nearby.shape[1])
    products, n_shifts = np.empty(STRIDE, np.float32), inverse_norms.shape[1]
    for beat in range(len(best)):
        a = b = c = d = splat(0)
        for lead in range(len(nearby)):
            e, f, g, h = correlate(nearby[lead, beat], 0, template[lead])
            a, b, c, d = a + e, b + f, c + g, d + h
        store_stride(products, 0, a, b, c, d)
        for shift in range(n_shifts):
            products[shift] *= inverse_norms[beat, shift]
        top = argmax(products, 0, n_shifts)
        best[beat], shifts[beat] = products[top], parabolic_peak(products[:n_shifts], top)
    return best, shifts
