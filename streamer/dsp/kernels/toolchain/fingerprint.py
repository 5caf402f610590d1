"""A digest of everything that decides a kernel's machine code, by which the cache knows it."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

_OWN = __name__.partition(".")[0] + "."


def fingerprint(function: Callable[..., Any], argument_types: object) -> str:
    """Digest a function's bytecode, and the constants and functions that it uses.

    Comments, docstrings and line numbers do not count.
    """
    code, scope = function.__code__, function.__globals__
    names = sorted(set(names_used(code)))
    parts = [
        repr(argument_types),
        _describe_code(code, function.__doc__),
        _describe(function.__defaults__, names),
        *(_describe(cell.cell_contents, names) for cell in function.__closure__ or ()),
        *(f"{name}={_describe(scope[name], names)}" for name in names if name in scope),
    ]
    return digest("\n".join(parts).encode())


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def names_used(code: CodeType) -> Iterator[str]:
    """Yield the global names and attributes in some code, and in the functions that it defines."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_used(constant)


def _describe_code(code: CodeType, docstring: str | None = None) -> str:
    constants = tuple(None if value is docstring else value for value in code.co_consts)
    return f"{code.co_code.hex()} {code.co_argcount} {code.co_names} {_describe(constants, [])}"


def _describe(value: Any, attributes: list[str]) -> str:
    """Describe a value alike in every process. Of a module, only these `attributes` count."""
    if isinstance(value, tuple):
        return f"({','.join(_describe(item, attributes) for item in value)})"
    if isinstance(value, np.ndarray):
        return f"{value.dtype} {value.shape} {value.strides} {digest(value.tobytes())}"
    if isinstance(value, CodeType):
        return _describe_code(value)
    if isinstance(value, ModuleType) and value.__name__.startswith(_OWN):
        used = [item for name, item in vars(value).items() if name in attributes]
        return _describe(tuple(item for item in used if item is not value), attributes)
    if hasattr(value, "fingerprint"):  # a kernel or a subkernel
        return value.fingerprint
    if callable(value) and getattr(value, "__module__", "").startswith(_OWN):
        return f"{value.__name__} {_digest_source(value.__module__)}"
    if callable(value) or isinstance(value, ModuleType):
        return value.__name__
    return repr(value)


@cache
def _digest_source(module: str) -> str:
    return digest(Path(sys.modules[module].__file__ or "").read_bytes())
