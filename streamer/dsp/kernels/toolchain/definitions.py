"""What `@kernel` and `@subkernel` make of a function."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from operator import attrgetter
from types import FunctionType
from typing import Annotated, Any, NamedTuple, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import DTypeLike

from streamer.dsp.kernels.toolchain.fingerprint import digest, fingerprint, names_used
from streamer.dsp.signal import Indices, Mask


class ArrayType(NamedTuple):
    """A C-contiguous array as a kernel's argument. Any other raises a `TypeError`."""

    dtype: DTypeLike
    ndim: int = 1
    is_writable: bool = True


_ARRAYS = {Indices: ArrayType(np.intp), Mask: ArrayType(np.bool_)}


class Subkernel:
    """A function that kernels can call."""

    argument_types: tuple[Any, ...] = ()

    def __init__(self, function: Callable[..., Any], *, is_inlined: bool = False) -> None:
        update_wrapper(self, function)
        self.is_inlined = is_inlined
        self._original = function
        self.name = f"{function.__module__}:{function.__qualname__}"

    @cached_property
    def function(self) -> Callable[..., Any]:
        """The function, with its global names bound for good when a kernel first refers to it."""
        original, scope = self._original, self._original.__globals__
        names = sorted({"__name__", *names_used(original.__code__)} & scope.keys())
        used = {name: scope[name] for name in names}
        return FunctionType(
            original.__code__, used, None, original.__defaults__, original.__closure__
        )

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.function, "inlined" if self.is_inlined else self.argument_types)

    def __reduce__(self) -> str:
        return self._original.__qualname__

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"only kernels can call {self.name}")


class Kernel(Subkernel):
    """A function that Python can call too, with positional arguments. `entry` takes the call. Until
    the kernel `is_loaded`, it first asks `load` for the machine code.

    In machine code it is known as `symbol`, and its wrapper for Python as `entry_symbol`.
    """

    def __init__(self, function: Callable[..., Any], load: Callable[["Kernel"], None]) -> None:
        super().__init__(function)
        hints = get_type_hints(function, include_extras=True)
        del hints["return"]
        self.argument_types = tuple(map(_argument_type, hints.values()))
        self.symbol = f"{function.__name__}_{digest(f'{self.name} {self.fingerprint}'.encode())}"
        self.entry_symbol = f"call_{self.symbol}"
        self.entry: Callable[..., Any] = self._load_and_call
        self._load = load

    # A method would add a Python call to each of a window's hundred kernel calls.
    __call__: Any = property(attrgetter("entry"))

    @property
    def is_loaded(self) -> bool:
        return self.entry != self._load_and_call

    def _load_and_call(self, *arguments: Any) -> Any:
        self._load(self)
        assert self.is_loaded
        return self.entry(*arguments)


def _argument_type(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        return hint.__metadata__[0]
    if get_origin(hint) is tuple:
        return tuple(map(_argument_type, get_args(hint)))
    if hint in (int, float, bool, bytes):
        return hint
    if hint not in _ARRAYS:
        raise TypeError(f"a kernel cannot take {hint}")
    return _ARRAYS[hint]
