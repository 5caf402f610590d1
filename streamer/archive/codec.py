"""Compressing samples without loss. The first byte says how.

Integers have `_RICE_CODED` there, and then the format of `streamer.compression.decoding`.

Floats are read as integers. The steps between each lead's samples are split into planes of bytes,
and deflated. The bytes are: the number of planes; 0; and the deflated planes, lowest first.

In `chunk/1`, integers were deflated too. Their second byte is 1, and is followed by the weights
with which each lead's steps were predicted from the leads before it: little-endian 16-bit 256ths,
row by row below the diagonal.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.compression.decoding import decode

MISSING_COUNT = -(2**31)
"""Stands for NaN where floats are stored as whole numbers."""

_RICE_CODED = b"R"
_WEIGHT_STEPS = 256
_DIVISORS = (1, 2, 4, 8, 10, 100, 1000, 10_000)
_RAW_DEFLATE = -15


def as_whole_numbers(values: NDArray[Any]) -> tuple[NDArray[np.int32], int] | None:
    """Return whole numbers, and the divisor that turns them into exactly these floats, if any."""
    is_missing = ~np.isfinite(values)
    present = np.where(is_missing, 0, values).astype(np.float64)
    peak = np.abs(present).max(initial=0)
    for divisor in _DIVISORS:
        if peak >= (2**31 - 1) / divisor:
            break
        whole = np.rint(present * divisor)
        if np.array_equal((whole / divisor).astype(values.dtype), present):
            return np.where(is_missing, MISSING_COUNT, whole).astype(np.int32), divisor
    return None


def compress(values: NDArray[Any]) -> bytes:
    """Compress (samples, leads) of integers of up to 32 bits, or of floats."""
    if values.dtype.kind == "i":
        from streamer.compression.encoding import encode  # a reader need not load any kernel

        return _RICE_CODED + encode(values.T)
    integers = values.view(f"<i{values.itemsize}").T.astype(np.int64, order="C")
    steps = np.diff(integers, prepend=0)
    unsigned = ((steps << 1) ^ (steps >> 63)).view("<u8")  # small numbers of either sign stay small
    n_planes = (int(unsigned.max(initial=0)).bit_length() + 7) // 8
    planes = unsigned.reshape(-1, 1).view(np.uint8)[:, :n_planes].T
    deflater = zlib.compressobj(1, zlib.DEFLATED, _RAW_DEFLATE, 7, zlib.Z_RLE)
    deflated = deflater.compress(planes.tobytes()) + deflater.flush()
    return bytes([n_planes, 0]) + deflated


def decompress(packed: bytes, dtype: str, n_samples: int, n_leads: int) -> NDArray[Any]:
    """Undo `compress`."""
    if packed.startswith(_RICE_CODED):
        return decode(packed[1:], n_leads, n_samples).T.astype(dtype, order="C")
    n_planes, is_predicted = packed[:2]
    n_weights = n_leads * (n_leads - 1) // 2 * is_predicted
    planes = np.frombuffer(zlib.decompress(packed[2 + 2 * n_weights :], _RAW_DEFLATE), np.uint8)
    unsigned = np.zeros((n_leads * n_samples, 1), "<u8")
    unsigned.view(np.uint8)[:, :n_planes] = planes.reshape(n_planes, len(unsigned)).T
    steps = ((unsigned >> 1).view("<i8") ^ -(unsigned & 1).view("<i8")).reshape(n_leads, n_samples)
    if is_predicted:
        matrix = np.zeros((n_leads, n_leads))
        matrix[np.tril_indices(n_leads, -1)] = np.frombuffer(packed, "<i2", n_weights, 2)
        exact = steps.astype(np.float64)
        for lead in range(1, n_leads):
            exact[lead] += _predict(matrix[lead, :lead], exact[:lead])
        steps = exact.astype(np.int64)
    return steps.cumsum(axis=1).T.astype(f"<i{np.dtype(dtype).itemsize}", order="C").view(dtype)


def _predict(weights: NDArray[np.float64], steps: NDArray[np.float64]) -> NDArray[np.int64]:
    """Every product and sum is a whole number below 2**53, so each machine gets the same."""
    return np.rint(weights @ steps / _WEIGHT_STEPS).astype(np.int64)
