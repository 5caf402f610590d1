"""The array types and the sampling rate that all stages share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FS_HZ = 250
"""Every input is resampled to this rate, which gives ST-T series as long as the papers'."""

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def samples(seconds: float) -> int:
    """Return the number of samples in `seconds` at `FS_HZ`."""
    return round(seconds * FS_HZ)


def join(*parts: Floats) -> Floats:
    """Concatenate (leads, samples) arrays in time."""
    return np.concatenate(parts, 1)


def mirrored(signal: Floats, before: int, after: int) -> Floats:
    """Extend (leads, samples) at each end by that many samples of its mirror image."""
    if max(before, after) > signal.shape[1]:
        return np.pad(signal, ((0, 0), (before, after)), mode="symmetric")
    backwards = signal[:, ::-1]
    return join(backwards[:, signal.shape[1] - before :], signal, backwards[:, :after])


def no_samples(n_leads: int) -> Floats:
    """Return an empty (leads, 0) signal."""
    return np.empty((n_leads, 0), np.float32)
