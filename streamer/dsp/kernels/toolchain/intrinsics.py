"""Giving kernels operations that are written as LLVM instructions, which numba calls intrinsics.

Nothing here imports numba until something is compiled. So use `types`, `cgutils` and `extending`
only inside functions.
"""

from collections.abc import Callable
from functools import cache, update_wrapper
from importlib import import_module
from typing import Any

preparations: list[Callable[[], object]] = []
"""What must be done once, before the next kernel is compiled."""


class _LateModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(import_module(self._name), attribute)


types: Any = _LateModule("numba.types")
cgutils: Any = _LateModule("numba.core.cgutils")
extending: Any = _LateModule("numba.extending")


class Intrinsic:
    """Stands for `numba.extending.intrinsic(typer)`."""

    def __init__(self, typer: Callable[..., Any]) -> None:
        update_wrapper(self, typer)
        self.typer = typer

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError("only kernels can call an intrinsic")


@cache
def register_type(name: str, llvm_type: Any) -> Any:
    """Return a numba type, of a class of its own, whose values have this type in LLVM."""
    kind = type(name, (types.Type,), {})
    extending.register_model(kind)(
        lambda manager, instance: extending.models.PrimitiveModel(manager, instance, llvm_type)
    )
    return kind(name)
