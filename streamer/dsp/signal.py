"""The array types, the sampling rate and the compiler settings that all stages share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

FS_HZ = 250
"""Every input is resampled to this rate, which gives ST-T series as long as the papers'."""

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def samples(seconds: float) -> int:
    """Return the number of samples in `seconds` at `FS_HZ`."""
    return round(seconds * FS_HZ)


def join(*parts: Floats) -> Floats:
    """Concatenate (leads, samples) arrays in time."""
    return np.concatenate(parts, axis=1)


def no_samples(n_leads: int) -> Floats:
    """Return an empty (leads, 0) signal."""
    return np.empty((n_leads, 0), np.float32)


def kernel(function: _Function) -> _Function:
    """Compile a hot loop, cached on disk. Sums may be reordered so that they vectorise."""
    compiler = numba.njit(cache=True, nogil=True, fastmath={"reassoc"}, error_model="numpy")
    return cast(_Function, compiler(function))


def excerpts(signal: Floats, centres: Indices, start: int, stop: int) -> Floats:
    """Return (leads, centres, stop - start): the signal around each centre, its ends extended."""
    return np.take(signal, centres[:, None] + np.arange(start, stop), axis=1, mode="clip")


def median(values: Floats, axis: int = 0) -> Floats:
    """Return the median along an axis; on arrays this small, several times faster than numpy's."""
    ordered = np.sort(values, axis=axis)
    count = values.shape[axis]
    middle: Floats = (ordered.take((count - 1) // 2, axis) + ordered.take(count // 2, axis)) / 2
    return middle


def vertex(values: Floats, index: int) -> float:
    """Return where a parabola through a peak and its two neighbours has its top."""
    if not 0 < index < len(values) - 1:
        return float(index)
    before, at, after = values[index - 1 : index + 2]
    bend = before - 2 * at + after
    return index + (float(np.clip((before - after) / (2 * bend), -0.5, 0.5)) if bend < 0 else 0.0)
