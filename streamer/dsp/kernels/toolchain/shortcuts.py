"""Work that numba does for every function, and that kernels do not need.

These replace parts of numba, and only while a kernel is being compiled. LLVM's passes stay as numba
chooses them, because kernels owe their speed and their order of summing to those.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from types import CodeType
from typing import Any

from numba.core import codegen, cpu, ir, types, untyped_passes
from numba.core.runtime.context import NRTContext
from numba.core.targetconfig import ConfigStack
from numba.np import arrayobj

_get_call_type: Any = types.BaseFunction.get_call_type
_inline_closures: Any = untyped_passes.InlineClosureLikes.run_pass
_call_types: dict[object, tuple[Any, Any]] = {}
_WITH_VARIABLES = (ir.Inst, list, tuple, dict)


class _Library(codegen.JITCodeLibrary):
    """A function's LLVM module. numba would also make machine code of each, only to inline it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout
        for function in ll_module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)


def _remembered_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """numba tries dozens of templates for each operator, in each round of type inference."""
    flags = ConfigStack.top_or_none()
    # What numba compiles for a call, such as `min`, takes over these options from the caller.
    options = flags and (flags.nrt, flags.forceinline, flags.error_model, bool(flags.fastmath))
    key = (function, tuple(arguments), tuple(dict(keywords).items()), options)
    if (known := _call_types.get(key)) is None:
        signature = _get_call_type(function, context, arguments, keywords)
        known = _call_types[key] = signature, function.get_impl_key(signature)
    signature, implementation = known
    function._impl_keys[signature.args] = implementation
    return signature


def _counted_members(runtime: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Find what has a reference count in a value. numba would first unpack all its other fields."""
    models = runtime._context.data_model_manager
    model = models[kind]
    found = [(kind, model.get_nrt_meminfo(builder, value))] if model.has_nrt_meminfo() else []
    for member, read in model.traverse(builder):
        if models[member].contains_nrt_meminfo():
            found += _counted_members(runtime, builder, member, read(value))
    return found


def _variables(instruction: Any, value: Any) -> list[Any]:
    """List the variables in an instruction, without a recursive call for each of its fields."""
    if isinstance(value, ir.Inst):
        return value.list_vars()
    found = []
    is_sequence = isinstance(value, list | tuple)
    for item in value if is_sequence else value.values() if isinstance(value, dict) else (value,):
        if isinstance(item, ir.Var):
            found.append(item)
        elif isinstance(item, _WITH_VARIABLES):
            found += _variables(instruction, item)
    return found


def _inline_closures_if_any(step: Any, state: Any) -> bool:
    has_closures = any(isinstance(each, CodeType) for each in state.func_id.code.co_consts)
    is_kernel = not state.func_id.modname.startswith("numba.")
    return (has_closures or not is_kernel) and _inline_closures(step, state)


def _skip(*_: Any) -> None:
    pass


_REPLACEMENTS: list[tuple[Any, str, Any]] = [
    (codegen.JITCPUCodegen, "_library_class", _Library),
    (codegen.JITCPUCodegen, "set_env", _skip),  # it would write into the machine code
    (cpu.CPUContext, "create_cfunc_wrapper", _skip),
    (types.BaseFunction, "get_call_type", _remembered_call_type),
    (NRTContext, "get_meminfos", _counted_members),
    (arrayobj, "make_array", cache(arrayobj.make_array)),  # it defines a class for each indexing
    (ir.Inst, "_rec_list_vars", _variables),
    (untyped_passes.InlineClosureLikes, "run_pass", _inline_closures_if_any),
]


@contextmanager
def shortcuts() -> Iterator[None]:
    """Take the shortcuts. Hold numba's compiler lock meanwhile."""
    with ExitStack() as undo:
        if gc.isenabled():  # numba keeps most of the many objects that it makes
            gc.disable()
            undo.callback(gc.enable)
        for owner, name, replacement in _REPLACEMENTS:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, replacement)
        yield
