"""Translating one kernel into machine code, with numba."""

from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys

from streamer.dsp.kernels.toolchain.definitions import ArrayType, Kernel, Subkernel
from streamer.dsp.kernels.toolchain.intrinsics import Intrinsic, extending, preparations
from streamer.dsp.kernels.toolchain.linking import MachineCode
from streamer.dsp.kernels.toolchain.shortcuts import shortcuts
from streamer.dsp.kernels.toolchain.wrapper import build_wrapper

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_cpython_wrapper": True,
    "_nrt": True,  # this and the next would else be inherited from the first caller
    "forceinline": False,
}
_PLAIN_TYPES = {
    int: types.intp,
    float: types.float64,
    bool: types.boolean,
    bytes: types.Bytes(types.uint8, 1, "C", readonly=True),
}
# How numba names what is valid only in the process that compiled it.
_NOT_PORTABLE = ("numba.dynamic.globals", "_ZN08NumbaEnv", ".numba.unresolved")

_njit: Any = numba.njit
_symbols: dict[str, str] = {}
"""Each kernel's symbol, by numba's name for it, which depends on what was compiled before."""


def translate(kernel: Kernel) -> MachineCode:
    """Compile a kernel, its subkernels and its wrapper. It needs the code of kernels it calls."""
    with global_compiler_lock:
        while preparations:
            preparations.pop(0)()
        cpu_target.target_context.refresh()
        with shortcuts():
            (compiled,) = _dispatcher(kernel).overloads.values()
            context = compiled.target_context
            wrapper, dtypes = build_wrapper(context, compiled.fndesc, kernel.entry_symbol)
        module = llvm.parse_assembly(str(wrapper))
        module.link_in(compiled.library._final_module, preserve=True)
        module.link_in(rtsys.library._get_module_for_linking(), preserve=True)
        _export(module, kernel, context.codegen())
        module.verify()
        return MachineCode(context.codegen()._tm.emit_object(module), dtypes)


@cache
def _dispatcher(definition: Subkernel) -> Any:
    if not isinstance(definition, Kernel):
        # Without numba's runtime (_nrt), passing an array costs no reference counting.
        options = _OPTIONS | {"_nrt": False, "forceinline": definition.is_inlined}
        return _njit(**options)(definition.function)
    signature = tuple(map(_numba_type, definition.argument_types))
    dispatcher = _njit(signature, **_OPTIONS)(definition.function)
    (compiled,) = dispatcher.overloads.values()
    name = compiled.fndesc.llvm_func_name
    _symbols[name] = definition.symbol
    # A caller may inline this kernel. If it does not, it calls the kernel's own machine code.
    compiled.library._get_module_for_linking().get_function(name).linkage = "available_externally"
    return dispatcher


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, ArrayType):
        item = numba.from_dtype(np.dtype(kind.dtype))
        return types.Array(item, kind.ndim, "C", readonly=not kind.is_writable)
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(tuple(map(_numba_type, kind)))
    return _PLAIN_TYPES.get(kind, kind)


@cache
def _intrinsic_type(intrinsic: Intrinsic) -> Any:
    registered = extending.intrinsic(intrinsic.typer)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(registered)


extending.typeof_impl.register(Subkernel, lambda value, _: numba.typeof(_dispatcher(value)))
extending.typeof_impl.register(Intrinsic, lambda value, _: _intrinsic_type(value))


def _export(module: Any, kernel: Kernel, generator: Any) -> None:
    """Leave the kernel and its wrapper as the module's only symbols, and drop what is unused."""
    for value in (*module.functions, *module.global_variables):
        if value.name in _symbols:
            value.name = _symbols[value.name]
        if not value.is_declaration and value.name not in (kernel.symbol, kernel.entry_symbol):
            value.linkage = "private"
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(module, generator._pass_builder())
    if any(value.name.startswith(_NOT_PORTABLE) for value in module.global_variables):
        raise TypeError(
            f"{kernel.name} cannot be cached. It prints, calls itself, raises a computed message, "
            "or uses a global array that is large, not contiguous, returned or passed on"
        )
