"""The function through which Python calls a kernel.

numba's own wrapper takes as long to compile as a small kernel, and runs only where numba is
imported. This one leaves the work to `PyArg_ParseTuple` and `Py_BuildValue`.

Arguments are only borrowed for the call, so no references to them are counted. If a kernel returns
a part of one, the caller gets a copy.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import as_dtype

from streamer.dsp.kernels.toolchain.fingerprint import digest

_POINTER, _INT, _LONG = cgutils.voidptr_t, ir.IntType(32), ir.IntType(64)
_NULL = _POINTER(None)
_EQUAL = _INT(2)  # Py_EQ
_C_CONTIGUOUS, _WRITABLE = 0x1, 0x400
# The start of numpy's PyArrayObject_fields, and some places in it.
_HEADER = ir.ArrayType(ir.IntType(8), object.__basicsize__)
_NDARRAY = ir.LiteralStructType([_HEADER, _POINTER, _INT, *[_POINTER] * 4, _INT])
_DATA, _NDIM, _SHAPE, _DTYPE, _FLAGS = 1, 2, 3, 6, 7
# What `take_array` gets: the dtype, dimensions and flags that it must find, the message if it does
# not, and a place for the array.
_WANTED = ir.LiteralStructType([_POINTER, _INT, _INT, _POINTER, _POINTER])


def build_wrapper(context: Any, description: Any, symbol: str) -> tuple[Any, dict[str, Any]]:
    """Return an LLVM module with `PyObject *symbol(PyObject *raise_error, PyObject *arguments)`,
    and the dtypes that it refers to.

    `description` is numba's of the kernel. `raise_error` is called with a pickled exception.
    """
    module = context.create_module(symbol)
    result_type, argument_types = description.restype, description.argtypes
    convention = context.call_conv
    kernel_type = convention.get_function_type(result_type, argument_types)
    kernel = ir.Function(module, kernel_type, description.llvm_func_name)
    code = _Code(context, module, symbol, _POINTER)
    raise_error, given = code.function.args

    names = [f"{description.qualname}: {name}" for name in description.args]
    arguments = code.parse(given, names, argument_types, description.qualname)
    status, result = convention.call_function(
        code.builder, kernel, result_type, argument_types, arguments
    )
    with code.builder.if_then(status.is_user_exc, likely=False):
        text, size, *_ = cgutils.unpack_tuple(code.builder, code.builder.load(status.excinfoptr), 2)
        size = code.builder.sext(size, cgutils.intp_t)
        pickled = code.call("PyBytes_FromStringAndSize", _POINTER, text, size)
        code.call_varied("PyObject_CallFunction", _POINTER, raise_error, "N", [pickled])
    code.return_if(status.is_error, _NULL)
    layout, items = code.describe_result(result_type, result)
    returned = code.call_varied("Py_BuildValue", _POINTER, None, layout, items)
    context.nrt.decref(code.builder, result_type, result)
    code.builder.ret(returned)
    return module, code.dtypes


class _Code:
    """A function of two pointers that is being written."""

    def __init__(self, context: Any, module: Any, name: str, result: Any) -> None:
        self.context, self.module = context, module
        self.dtypes: dict[str, Any] = {}
        self.function = ir.Function(module, ir.FunctionType(result, [_POINTER] * 2), name)
        self.builder = ir.IRBuilder(self.function.append_basic_block())

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [each.type for each in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.module, kind, name), arguments)

    def call_varied(self, name: str, result: Any, first: Any, layout: str, rest: list[Any]) -> Any:
        """Call a C function that takes a format string, after `first` unless that is None."""
        fixed = [self.text(layout)] if first is None else [first, self.text(layout)]
        kind = ir.FunctionType(result, [_POINTER] * len(fixed), var_arg=True)
        return self.builder.call(ir.Function(self.module, kind, name), [*fixed, *rest])

    def text(self, text: str) -> Any:
        return self.context.insert_const_string(self.module, text)

    def address(self, symbol: str) -> Any:
        return self.module.globals.get(symbol) or ir.GlobalVariable(
            self.module, _POINTER.pointee, symbol
        )

    def dtype_of(self, array_type: Any) -> Any:
        dtype = as_dtype(array_type.dtype)
        symbol = f"ecg_dtype_{digest(str(dtype).encode())}"
        self.dtypes[symbol] = dtype if dtype.names else dtype.str  # a name gives numpy's own object
        return self.address(symbol)

    def return_if(self, condition: Any, value: Any) -> None:
        with self.builder.if_then(condition, likely=False):
            self.builder.ret(value)

    def parse(self, given: Any, names: list[str], kinds: Any, title: str) -> list[Any]:
        """Return the arguments in numba's form. The function returns null if they do not fit."""
        places: list[Any] = []
        parts = [self._expect(*pair, places) for pair in zip(names, kinds, strict=True)]
        layout = "".join(letters for letters, _ in parts) + f":{title}"
        is_parsed = self.call_varied("PyArg_ParseTuple", _INT, given, layout, places)
        self.return_if(cgutils.is_null(self.builder, is_parsed), _NULL)
        return [read() for _, read in parts]

    def _expect(self, name: str, kind: Any, places: list[Any]) -> tuple[str, Callable[[], Any]]:
        """Add to the `places` that parsing fills. Return their format, and what then reads them."""
        context, builder = self.context, self.builder
        if isinstance(kind, types.Tuple | types.UniTuple):
            items = [self._expect(name, item, places) for item in kind]
            return (
                f"({''.join(letters for letters, _ in items)})",
                lambda: context.make_tuple(builder, kind, [read() for _, read in items]),
            )
        if isinstance(kind, types.Array):
            flags = (kind.layout == "C") * _C_CONTIGUOUS | kind.mutable * _WRITABLE
            message = self.text(f"{name} must be an {kind}{', and writable' * kind.mutable}")
            wanted = [self.dtype_of(kind), _INT(kind.ndim), _INT(flags), message, _NULL]
            place = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, wanted))
            places += [self._converter(_take_array), place]
            return "O&", lambda: self._adapt_array(kind, place)
        if isinstance(kind, types.Bytes):
            places.append(place := builder.alloca(_POINTER))
            return "S", lambda: self._adapt_bytes(kind, builder.load(place))
        if isinstance(kind, types.Boolean):
            places.append(place := builder.alloca(_INT))
            return "p", lambda: cgutils.is_true(builder, builder.load(place))
        is_integer = isinstance(kind, types.Integer)
        letters, parsed = ("O&", types.int64) if is_integer else ("d", types.float64)
        if is_integer:
            places.append(self._converter(_take_integer))
        slot = builder.alloca(context.get_value_type(parsed))
        places.append(slot)
        return letters, lambda: context.cast(builder, builder.load(slot), parsed, kind)

    def _converter(self, write: Callable[["_Code"], None]) -> Any:
        if write.__name__ not in self.module.globals:
            write(_Code(self.context, self.module, write.__name__, _INT))
        return self.module.globals[write.__name__]

    def _adapt_array(self, kind: Any, wanted: Any) -> Any:
        builder = self.builder
        found = builder.load(cgutils.gep_inbounds(builder, wanted, 0, 4))
        given = builder.bitcast(found, _NDARRAY.as_pointer())
        data, sizes = (
            builder.load(cgutils.gep_inbounds(builder, given, 0, field))
            for field in (_DATA, _SHAPE)
        )
        sizes = builder.bitcast(sizes, cgutils.intp_t.as_pointer())
        shape = [builder.load(cgutils.gep(builder, sizes, axis)) for axis in range(kind.ndim)]
        return self._borrow(kind, data, shape)

    def _adapt_bytes(self, kind: Any, given: Any) -> Any:
        data = self.call("PyBytes_AsString", _POINTER, given)
        return self._borrow(kind, data, [self.call("PyBytes_Size", cgutils.intp_t, given)])

    def _borrow(self, kind: Any, data: Any, shape: list[Any]) -> Any:
        """Return a C-contiguous array in numba's form, which does not own its data."""
        context, builder = self.context, self.builder
        view = context.make_array(kind)(context, builder)
        view.data = builder.bitcast(data, view.data.type)
        size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        view.itemsize, count = size, cgutils.intp_t(1)
        strides: list[Any] = []
        for length in reversed(shape):
            strides.insert(0, builder.mul(count, size))
            count = builder.mul(count, length)
        view.nitems = count
        view.shape, view.strides = (cgutils.pack_array(builder, each) for each in (shape, strides))
        return view._getvalue()

    def _to_python(self, kind: Any, value: Any) -> Any:
        builder = self.builder
        array = builder.bitcast(cgutils.alloca_once_value(builder, value), _POINTER)
        details = (self.address("ecg_ndarray"), _INT(kind.ndim), _INT(int(kind.mutable)))
        made = self.call(
            "NRT_adapt_ndarray_to_python_acqref", _POINTER, array, *details, self.dtype_of(kind)
        )
        result = cgutils.alloca_once_value(builder, made)
        owner = self.context.make_array(kind)(self.context, builder, value).meminfo
        is_borrowed = builder.and_(
            cgutils.is_null(builder, owner), cgutils.is_not_null(builder, made)
        )
        with builder.if_then(is_borrowed, likely=False):
            copy = self.call("PyObject_CallOneArg", _POINTER, self.address("ecg_copy"), made)
            builder.store(copy, result)
            self.call("Py_DecRef", ir.VoidType(), made)
        return builder.load(result)

    def describe_result(self, kind: Any, value: Any) -> tuple[str, list[Any]]:
        """Return the format and the items from which `Py_BuildValue` makes a result."""
        context, builder = self.context, self.builder
        if isinstance(kind, types.Tuple | types.UniTuple):
            pairs = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
            parts = [self.describe_result(*pair) for pair in pairs]
            layout = "".join(letters for letters, _ in parts)
            return f"({layout})", [item for _, items in parts for item in items]
        if isinstance(kind, types.Array):
            return "N", [self._to_python(kind, value)]
        if kind == types.none:
            return "O", [self.address("ecg_none")]
        plain = types.unliteral(kind)
        if isinstance(plain, types.Boolean):
            truth = context.cast(builder, value, kind, plain)
            return "O", [builder.select(truth, *map(self.address, ("ecg_true", "ecg_false")))]
        if isinstance(plain, types.Integer):
            letter = "K" if plain == types.uint64 else "L"
            return letter, [context.cast(builder, value, kind, types.int64)]
        if isinstance(plain, types.Float):
            return "d", [context.cast(builder, value, kind, types.float64)]
        raise TypeError(f"a kernel returns numbers, arrays and tuples of those, not {kind}")


def _take_array(code: _Code) -> None:
    builder, (given, place) = code.builder, code.function.args
    place = builder.bitcast(place, _WANTED.as_pointer())
    dtype, ndim, flags, message, _ = cgutils.unpack_tuple(builder, builder.load(place), 5)
    is_array = code.call("PyObject_IsInstance", _INT, given, code.address("ecg_ndarray"))
    with builder.if_then(builder.icmp_signed("==", is_array, _INT(1))):
        array = builder.bitcast(given, _NDARRAY.as_pointer())
        its_dtype, its_ndim, its_flags = (
            builder.load(cgutils.gep_inbounds(builder, array, 0, field))
            for field in (_DTYPE, _NDIM, _FLAGS)
        )
        has_dtype = code.call("PyObject_RichCompareBool", _INT, its_dtype, dtype, _EQUAL)
        fits = builder.icmp_signed("==", has_dtype, _INT(1))
        for found, wanted in ((its_ndim, ndim), (builder.and_(its_flags, flags), flags)):
            fits = builder.and_(fits, builder.icmp_signed("==", found, wanted))
        builder.store(given, cgutils.gep_inbounds(builder, place, 0, 4))
        code.return_if(fits, _INT(1))
    code.call("PyErr_SetString", ir.VoidType(), code.address("ecg_type_error"), message)
    builder.ret(_INT(0))


def _take_integer(code: _Code) -> None:
    """Take whatever `int()` takes."""
    builder, (given, place) = code.builder, code.function.args
    whole = code.call("PyNumber_Long", _POINTER, given)
    code.return_if(cgutils.is_null(builder, whole), _INT(0))
    value = code.call("PyLong_AsLongLong", _LONG, whole)
    builder.store(value, builder.bitcast(place, _LONG.as_pointer()))
    code.call("Py_DecRef", ir.VoidType(), whole)
    builder.ret(builder.zext(cgutils.is_null(builder, code.call("PyErr_Occurred", _POINTER)), _INT))
