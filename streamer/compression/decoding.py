"""The format of a Rice-coded signal, and reading it. That needs no compiled kernel.

Each lead becomes the steps between its samples, and is padded with steps of 0 to whole blocks.
The steps are predicted from those of the leads before it, so a limb lead that follows from two
others costs almost nothing. What is left is the residual. A smooth block holds the steps of its
residual instead. Each value is then folded, as 0, -1, 1, -2 to 0, 1, 2, 3, and split into its low
bits and the quotient above them. All arithmetic wraps around in 32 bits.

    each lead's first sample     32 bits, little-endian
    the weights                  16 bits, little-endian, in 256ths, row by row below the diagonal
    a mode for each block        8 bits: `SMOOTH` or not, plus 1 + the number of low bits, or plus
                                 0 if all its values are 0, and so take no bits
    the low bits                 for each block, a plane of `BLOCK` bits for each, lowest first
    the quotients                for each value, that many 0 bits and a 1
"""

import numpy as np
from numpy.typing import NDArray

BLOCK = 64
SMOOTH = 128
WEIGHT_BITS = 8


def decode(packed: bytes, n_leads: int, n_samples: int) -> NDArray[np.int32]:
    """Return (leads, samples)."""
    n_weights, n_blocks = n_leads * (n_leads - 1) // 2, n_leads * -(-n_samples // BLOCK)
    modes_at = 4 * n_leads + 2 * n_weights
    weights = np.zeros((n_leads, n_leads), np.int32)
    weights[np.tri(n_leads, k=-1, dtype=bool)] = np.frombuffer(
        packed, "<i2", n_weights, 4 * n_leads
    )
    modes = np.frombuffer(packed, np.uint8, n_blocks, modes_at)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8, offset=modes_at + n_blocks))

    folded = _read_values(bits, modes % SMOOTH)
    values = (folded >> 1).view(np.int32) ^ -(folded & 1).view(np.int32)
    is_smooth = modes >= SMOOTH
    values[is_smooth] = values[is_smooth].cumsum(axis=1, dtype=np.int32)
    steps = values.reshape(n_leads, -1)[:, :n_samples]
    for lead in range(1, n_leads):
        predicted = np.einsum("i,ij->j", weights[lead, :lead], steps[:lead])
        steps[lead] += (predicted + (1 << WEIGHT_BITS - 1)) >> WEIGHT_BITS
    steps[:, :1] = np.frombuffer(packed, "<i4", n_leads)[:, None]
    return steps.cumsum(axis=1, dtype=np.int32)


def _read_values(bits: NDArray[np.uint8], modes: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """Return the folded values as (blocks, `BLOCK`)."""
    widths = np.maximum(modes, 1).astype(np.uint32) - 1
    n_planes = int(widths.sum())
    planes, quotient_bits = bits[: n_planes * BLOCK].reshape(-1, BLOCK), bits[n_planes * BLOCK :]
    ones = np.flatnonzero(quotient_bits.view(bool))
    values = np.zeros((len(modes), BLOCK), np.uint32)
    values[modes > 0] = (np.diff(ones, prepend=-1) - 1).reshape(-1, BLOCK)
    values <<= widths[:, None]
    first_planes = widths.cumsum() - widths
    for bit in range(widths.max(initial=0)):
        blocks = np.flatnonzero(widths > bit)
        values[blocks] |= planes[first_planes[blocks] + bit].astype(np.uint32) << bit
    return values
