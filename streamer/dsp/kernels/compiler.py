"""Compiling the hot loops with numba. A compiled function is called a kernel."""

import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numba
import numpy as np
from numba import types

from streamer.dsp.kernels.cache import find_cache_folder
from streamer.dsp.kernels.fingerprint import digest, fingerprint
from streamer.dsp.signal import Floats, Indices, Mask

# A kernel's argument types. An array that is not C-contiguous and writable raises a TypeError.
Row = Annotated[Floats, types.float32[::1]]
Signal = Annotated[Floats, types.float32[:, ::1]]
Stack = Annotated[Floats, types.float32[:, :, ::1]]
Values = Annotated[Floats, types.float64[::1]]
Table = Annotated[Floats, types.float64[:, ::1]]
Strides = Annotated[tuple[int, int], types.UniTuple(types.intp, 2)]

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PLAIN_TYPES = {
    int: types.intp,
    float: types.float64,
    bool: types.boolean,
    bytes: types.Bytes(types.uint8, 1, "C", readonly=True),
    Indices: types.intp[::1],
    Mask: types.boolean[::1],
}
# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Without numba's runtime (_nrt), passing an array costs no reference counting.
_SUBKERNEL_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
_CACHE = find_cache_folder()


def kernel(function: _Function) -> _Function:
    """Compile a function for its annotated types, or load it from the cache.

    That happens on import, and never again: no input can make a running monitor wait for the
    compiler. Kernels do not check their indices, unless NUMBA_BOUNDSCHECK=1.
    """
    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(_PLAIN_TYPES.get(hint) or hint.__metadata__[0] for hint in hints.values())
    if _CACHE:
        home = _CACHE / f"{function.__module__}.{function.__name__}"
        folder = home / digest(f"{fingerprint(function)} {signature}".encode())
        if not folder.exists():
            shutil.rmtree(home, ignore_errors=True)
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return cast(_Function, numba.njit(signature, cache=True, **_OPTIONS)(function))
        finally:
            config.CACHE_DIR = previous
        shutil.rmtree(home, ignore_errors=True)  # the disk is full, or a file was cut short
    return cast(_Function, numba.njit(signature, **_OPTIONS)(function))


def subkernel(function: _Function) -> _Function:
    """Compile a function that only kernels call, for whatever types they give it. It cannot
    allocate an array."""
    return cast(_Function, numba.njit(**_SUBKERNEL_OPTIONS)(function))


def inlined_subkernel(function: _Function) -> _Function:
    """A subkernel that is copied into its callers, although LLVM would find it too large."""
    return cast(_Function, numba.njit(forceinline=True, **_SUBKERNEL_OPTIONS)(function))


def as_signal(values: Floats) -> Floats:
    """Return an array as kernels take it, in float32."""
    return np.ascontiguousarray(values, np.float32)


def as_axes(trajectory: Floats) -> Floats:
    """Return a (points, 3) trajectory as kernels take it: (3, points), in float64."""
    return np.ascontiguousarray(trajectory.T, np.float64)
