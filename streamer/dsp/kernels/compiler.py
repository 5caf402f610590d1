"""Compiling the hot loops with numba. A compiled function is called a kernel."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.toolchain import loading
from streamer.dsp.kernels.toolchain.definitions import ArrayType as ArrayType
from streamer.dsp.kernels.toolchain.definitions import Subkernel
from streamer.dsp.signal import Floats

# A kernel's argument types, besides int, float, bool, bytes, `Indices`, `Mask` and tuples of them.
Row = Annotated[Floats, ArrayType(np.float32)]
Signal = Annotated[Floats, ArrayType(np.float32, 2)]
Stack = Annotated[Floats, ArrayType(np.float32, 3)]
Values = Annotated[Floats, ArrayType(np.float64)]
Table = Annotated[Floats, ArrayType(np.float64, 2)]
Counts = Annotated[NDArray[np.int32], ArrayType(np.int32, 2)]
Strides = tuple[int, int]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Make a kernel of a function, for its annotated types and no others.

    It takes and returns numbers, arrays, and tuples of those. Arguments are given by position. The
    first call of any kernel runs `load_kernels`. Kernels do not check their indices, unless
    NUMBA_BOUNDSCHECK=1.
    """
    return cast(_Function, loading.register(function))


def subkernel(function: _Function) -> _Function:
    """Compile a function that only kernels call, for whatever types they give it. It cannot
    allocate an array."""
    return cast(_Function, Subkernel(function))


def inlined_subkernel(function: _Function) -> _Function:
    """Make a subkernel that is copied into its callers, even if LLVM finds it too large."""
    return cast(_Function, Subkernel(function, is_inlined=True))


def load_kernels() -> None:
    """Load the kernels of every module imported so far, and compile those that are not cached.

    After that, no input can make those modules wait for the compiler.
    """
    loading.load()


def as_signal(values: Floats) -> Floats:
    """Return an array as kernels take it, in float32."""
    return np.ascontiguousarray(values, np.float32)


def as_axes(trajectory: Floats) -> Floats:
    """Return a (points, 3) trajectory as kernels take it: (3, points), in float64."""
    return np.ascontiguousarray(trajectory.T, np.float64)
