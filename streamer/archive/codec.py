"""Compressing samples without loss.

Each lead becomes the differences between its samples. Those are predicted from the leads before
it, by least squares, so a limb lead that follows from two others costs almost nothing. What is
left is split into planes of bytes, and deflated.

The bytes are: the number of planes; 1 if the leads are predicted, or else 0; the weights, as
little-endian 16-bit 256ths, row by row below the diagonal; and the deflated planes, lowest first.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

MISSING_COUNT = -(2**31)
"""Stands for NaN where floats are stored as whole numbers."""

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
    is_predicted = values.dtype.kind == "i"
    integers = values.view(f"<i{values.itemsize}").T.astype(np.int64, order="C")
    steps, weights = np.diff(integers, prepend=0), np.empty(0, "<i2")
    if is_predicted:
        exact = steps.astype(np.float64)
        matrix = _fit_weights(exact[:, 1:])
        steps -= _predict(matrix, exact)
        weights = matrix[np.tril_indices_from(matrix, -1)].astype("<i2")
    unsigned = ((steps << 1) ^ (steps >> 63)).view("<u8")  # small numbers of either sign stay small
    n_planes = (int(unsigned.max(initial=0)).bit_length() + 7) // 8
    planes = unsigned.reshape(-1, 1).view(np.uint8)[:, :n_planes].T
    deflater = zlib.compressobj(1, zlib.DEFLATED, _RAW_DEFLATE, 7, zlib.Z_RLE)
    deflated = deflater.compress(planes.tobytes()) + deflater.flush()
    return bytes([n_planes, is_predicted]) + weights.tobytes() + deflated


def decompress(packed: bytes, dtype: str, n_samples: int, n_leads: int) -> NDArray[Any]:
    """Undo `compress`."""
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


def _fit_weights(steps: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return each lead's weights on the leads before it, as whole 256ths."""
    products = steps @ steps.T
    identity = np.eye(len(products))
    lower = np.linalg.cholesky(products + identity * (1e-3 + 1e-9 * products.diagonal()))
    weights = np.tril(identity - np.linalg.inv(lower / lower.diagonal()), -1)
    return np.rint(weights * _WEIGHT_STEPS).clip(-(2**15), 2**15 - 1)


def _predict(weights: NDArray[np.float64], steps: NDArray[np.float64]) -> NDArray[np.int64]:
    """Every product and sum is a whole number below 2**53, so each machine gets the same."""
    return np.rint(weights @ steps / _WEIGHT_STEPS).astype(np.int64)
