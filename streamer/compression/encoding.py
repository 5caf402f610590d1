"""Rice-coding a signal, in the format that `decoding` describes."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.compression.decoding import BLOCK, SMOOTH, WEIGHT_BITS
from streamer.dsp.kernels.compiler import Counts, kernel, subkernel

_FITTED_SAMPLES = 1280  # more would hardly improve the weights
_RIDGE = 1e-5  # keeps the fit stable if some leads follow exactly from others


def encode(counts: NDArray[np.signedinteger[Any]]) -> bytes:
    """Compress (leads, samples) of integers of up to 32 bits. There must be a sample."""
    values = counts.astype(np.int32, order="C")
    steps = _steps(values)
    weights = _fit_weights(steps)
    _subtract_predictions(steps, weights)
    modes, bits = _rice_code(steps)
    parts = values[:, 0].astype("<i4"), weights.astype("<i2"), modes, np.packbits(bits)
    return b"".join([part.tobytes() for part in parts])


@kernel
def _steps(counts: Counts) -> Counts:
    """The first step of each lead is 0, and so are those that fill its last block."""
    n_leads, n_samples = counts.shape
    steps = np.zeros((n_leads, -(-n_samples // BLOCK) * BLOCK), np.int32)
    for lead in range(n_leads):
        earlier, later, out = counts[lead], counts[lead, 1:], steps[lead, 1:]
        for i in range(n_samples - 1):
            out[i] = later[i] - earlier[i]
    return steps


@kernel
def _fit_weights(steps: Counts) -> Counts:
    """Return, in one row, each lead's least-squares weights on the leads before it.

    Every moment is scaled to the same size first. Otherwise the few QRS complexes would decide,
    although most of the bits go to the quiet signal between them.
    """
    n_leads, count = len(steps), min(steps.shape[1], _FITTED_SAMPLES)
    scaled, scales = np.empty((n_leads, count), np.float32), np.empty(count, np.float32)
    for i in range(count):
        scales[i] = n_leads
    for lead in range(n_leads):
        for i in range(count):
            scaled[lead, i] = steps[lead, i]
            scales[i] += scaled[lead, i] * scaled[lead, i]
    for i in range(count):
        scales[i] = np.float32(1) / math.sqrt(scales[i])

    # Gaussian elimination on the leads' products. The same steps turn the identity matrix, to the
    # right of the products, into the weights with their signs changed.
    table = np.zeros((n_leads, 2 * n_leads))
    for lead in range(n_leads):
        for i in range(count):
            scaled[lead, i] *= scales[i]
        for other in range(lead + 1):
            product = np.float32(0)
            for i in range(count):
                product += scaled[lead, i] * scaled[other, i]
            table[lead, other] = table[other, lead] = product
        table[lead, lead] = table[lead, lead] * (1 + _RIDGE) + _RIDGE
        table[lead, n_leads + lead] = 1
    weights, place = np.empty((1, n_leads * (n_leads - 1) // 2), np.int32), 0
    for lead in range(n_leads):
        for other in range(lead):
            factor = table[lead, other] / table[other, other]
            for i in range(2 * n_leads):
                table[lead, i] -= factor * table[other, i]
        for other in range(lead):
            weight = np.rint(-table[lead, n_leads + other] * 2**WEIGHT_BITS)
            weights[0, place], place = weight if abs(weight) < 2**15 else 0, place + 1
    return weights


@kernel
def _subtract_predictions(steps: Counts, weights: Counts) -> None:
    """The last lead goes first, because the leads before it must still be steps."""
    n_leads, count = steps.shape
    predicted = np.empty(count, np.int32)
    for done in range(n_leads - 1):
        lead = n_leads - 1 - done
        for i in range(count):
            predicted[i] = 1 << WEIGHT_BITS - 1
        for other in range(lead):
            weight, row = weights[0, lead * (lead - 1) // 2 + other], steps[other]
            for i in range(count if weight else 0):
                predicted[i] += weight * row[i]
        row = steps[lead]
        for i in range(count):
            row[i] -= predicted[i] >> WEIGHT_BITS


@subkernel
def _fold(value: Any) -> Any:
    wrapped: Any = np.int32(value)
    return np.uint32((wrapped << 1) ^ (wrapped >> 31))


@kernel
def _rice_code(steps: Counts) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Return the blocks' modes, and their bits with a byte for each."""
    residuals, shape = steps.reshape(steps.size), (steps.size // BLOCK, BLOCK)
    folded, smooth = np.empty(shape, np.uint32), np.empty(shape, np.uint32)
    all_folded, all_smooth = folded.reshape(steps.size), smooth.reshape(steps.size)
    for i in range(steps.size - 1):
        all_folded[i + 1] = _fold(residuals[i + 1])
        all_smooth[i + 1] = _fold(residuals[i + 1] - residuals[i])
    for block in range(len(folded)):
        folded[block, 0] = smooth[block, 0] = _fold(residuals[block * BLOCK])

    modes, n_planes, most_quotient_bits = np.empty(len(folded), np.uint8), 0, 0
    for block in range(len(folded)):
        total, smooth_total = 0, 0
        for i in range(BLOCK):
            total, smooth_total = total + folded[block, i], smooth_total + smooth[block, i]
        is_smooth = smooth_total < total
        if is_smooth:
            total = smooth_total
            for i in range(BLOCK):
                folded[block, i] = smooth[block, i]
        width = 0  # becomes the logarithm of the mean value
        while BLOCK << (width + 1) <= total + BLOCK // 2:
            width += 1
        modes[block] = SMOOTH * is_smooth + (width + 1) * (total > 0)
        n_planes += width
        most_quotient_bits += BLOCK + (total >> width)

    bits = np.zeros(n_planes * BLOCK + most_quotient_bits, np.uint8)
    planes, plane = bits[: n_planes * BLOCK].reshape(n_planes, BLOCK), 0
    end = np.uint64(n_planes * BLOCK)  # an unsigned index is quicker
    for block in range(len(folded)):
        width = (modes[block] & ~SMOOTH) - 1
        for bit in range(width):
            for i in range(BLOCK):
                planes[plane, i] = np.uint32(folded[block, i] & np.uint32(1 << bit)) != 0
            plane += 1
        if width >= 0:
            for i in range(BLOCK):
                end += np.uint64(folded[block, i] >> width)
                bits[end] = 1
                end += np.uint64(1)
    return modes, bits[:end]
