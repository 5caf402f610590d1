"""Making machine code callable. That takes two of numba's C libraries, but not numba itself, which
is slow to import and large."""

import ctypes
import math
import pickle
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import DTypeLike

from streamer.dsp.kernels.toolchain.definitions import Kernel

_METH_VARARGS = 1


class MachineCode(NamedTuple):
    """A kernel's object file, and the dtypes that its wrapper refers to, by their symbols."""

    object_file: bytes
    dtypes: dict[str, DTypeLike]


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def link(codes: dict[Kernel, MachineCode]) -> None:
    """Give each kernel its `entry`. Those that they call must be among them, or have one."""
    _define_symbols()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    _keep_for_good(engine)
    for code in {kernel.symbol: code for kernel, code in codes.items()}.values():
        engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    for symbol, dtype in {k: v for code in codes.values() for k, v in code.dtypes.items()}.items():
        _define(symbol, np.dtype(dtype))
    engine.finalize_object()
    pointer, given = ctypes.c_void_p, ctypes.py_object
    new_function = ctypes.PYFUNCTYPE(given, pointer, given, pointer)(
        ("PyCFunction_NewEx", ctypes.pythonapi)
    )
    for kernel in codes:
        llvm.add_symbol(kernel.symbol, engine.get_function_address(kernel.symbol))
        address = engine.get_function_address(kernel.entry_symbol)
        method = _MethodDefinition(kernel.name.encode(), address, _METH_VARARGS)
        _keep_for_good(method)
        kernel.entry = new_function(ctypes.addressof(method), _raise_error, None)


def host_features() -> str:
    """Return what this processor can do, as in "+avx2,-avx512f"."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell for every processor
        return ""


@cache
def numba_folder() -> Path:
    found = find_spec("numba")
    if not found or not found.origin:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return Path(found.origin).parent


def _keep_for_good(value: object) -> None:
    """A thread may still call a kernel while Python exits and clears its modules."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))


def _define(symbol: str, value: object) -> None:
    _keep_for_good(value)
    llvm.add_symbol(symbol, id(value))


def _raise_error(pickled: bytes) -> NoReturn:
    kind, arguments, _ = pickle.loads(pickled)
    raise kind(*arguments)


@cache
def _define_symbols() -> None:
    """Give LLVM the addresses that kernels need, as numba would, and those that wrappers need."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, address in _import_extension("_helperlib").c_helpers.items():
        llvm.add_symbol(f"numba_{name}", address)
        if hasattr(math, name.removesuffix("f")):  # Windows may have several C libraries loaded
            llvm.add_symbol(name, address)
    runtime = _import_extension("core.runtime._nrt_python")
    runtime.memsys_use_cpython_allocator()
    for name, address in runtime.c_helpers.items():
        llvm.add_symbol(f"NRT_{name}", address)
    objects = {
        "ecg_ndarray": np.ndarray,
        "ecg_copy": np.ndarray.copy,
        "ecg_none": None,
        "ecg_true": True,
        "ecg_false": False,
        "ecg_type_error": TypeError,
    }
    for name, value in objects.items():
        _define(name, value)


def _import_extension(name: str) -> Any:
    full_name = f"numba.{name}"
    if full_name in sys.modules:
        return sys.modules[full_name]
    found = PathFinder.find_spec(full_name, [str(numba_folder().joinpath(*name.split(".")[:-1]))])
    if not found:
        raise ModuleNotFoundError(f"No module named {full_name!r}", name=full_name)
    module = module_from_spec(found)
    sys.modules.pop(full_name, None)  # so that `import numba` still binds it to its package
    return module
