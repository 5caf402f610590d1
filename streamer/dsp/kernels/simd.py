"""SIMD: eight float32 values at a time, for loops that the compiler does not vectorise itself.

A `Vector` exists only inside a kernel. Each of its values is a SIMD lane. Arithmetic works lane
by lane, also with a plain number, and a comparison gives 1 or 0 in each lane. LLVM maps a vector
onto whatever registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from streamer.dsp.kernels.toolchain.intrinsics import (
    Intrinsic,
    cgutils,
    extending,
    preparations,
    register_type,
    types,
)

Vector = Any
LANES = 8

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_BIAS, _MANTISSA_BITS = 127, 23

_Emit = Callable[..., Any]


def _vector() -> Any:
    return register_type("Vector", _FLOATS)


def _define(function: Any, arity: int, emit: _Emit, gives_number: bool = False) -> None:
    """Make `function` of vectors compile to what `emit` builds. Numbers fill all lanes."""
    preparations.append(lambda: _register(function, arity, emit, gives_number))


def _register(function: Any, arity: int, emit: _Emit, gives_number: bool) -> None:
    vector, result = _vector(), types.float32 if gives_number else _vector()

    def accept(*kinds: Any) -> Any:
        is_ours = vector in kinds or function is splat
        return result if is_ours and all(k == vector or _is_number(k) for k in kinds) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    typer = (lambda a: accept(a)) if arity == 1 else (lambda a, b: accept(a, b))
    extending.type_callable(function)(lambda _: typer)
    mixed = [(vector, types.Number), (types.Number, vector)] if arity == 2 else []
    for kinds in [(types.Number,)] if function is splat else [(vector,) * arity, *mixed]:
        extending.lower_builtin(function, *kinds)(generate)


def _lanewise(emit: _Emit) -> Callable[..., Vector]:
    """Turn a function that builds instructions into one that kernels call."""
    _define(emit, emit.__code__.co_argcount - 1, emit)
    return emit


def _across(emit: _Emit) -> Callable[[Vector], float]:
    """The same, for a function that joins all lanes into one number."""
    _define(emit, 1, emit, gives_number=True)
    return emit


def _is_number(kind: Any) -> bool:
    return isinstance(kind, types.Float | types.Integer)


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _vector():
        return value
    number = context.cast(builder, value, kind, types.float32)
    return _shuffle(builder, builder.insert_element(_FLOATS(None), number, _INTEGERS.element(0)), 0)


def _shuffle(builder: Any, vector: Any, lanes: int | list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, _INTEGERS(lanes))


def _swap(builder: Any, vector: Any, distance: int) -> Any:
    return _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)])


def _reduce(builder: Any, vector: Any, join: _Emit) -> Any:
    for distance in (4, 2, 1):
        vector = join(builder, vector, _swap(builder, vector, distance))
    return builder.extract_element(vector, _INTEGERS.element(0))


def _call(builder: Any, name: str, *vectors: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors, fastmath=flags)


def _compare(sign: str) -> _Emit:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(sign, a, b), _FLOATS(1.0), _FLOATS(0.0)
    )


def splat(number: float) -> Vector:
    """The number in every lane."""


_define(splat, 1, lambda _, vector: vector)
_define(abs, 1, lambda builder, vector: _call(builder, "fabs", vector))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _instruction))
_define(operator.gt, 2, _compare(">"))
_define(operator.eq, 2, _compare("=="))


@_lanewise
def lower(builder: Any, a: Any, b: Any) -> Any:
    """The lower of two, and `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_lanewise
def higher(builder: Any, a: Any, b: Any) -> Any:
    """The higher of two, and `b` where either is NaN."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_lanewise
def smaller(builder: Any, a: Any, b: Any) -> Any:
    """The same as `lower`, if neither is NaN. Use it when the result overwrites `a` or `b`: `lower`
    would then compile to a masked store, which takes ten times as long on AMD processors."""
    return _call(builder, "minnum", a, b, flags=("nnan", "nsz"))


@_lanewise
def root(builder: Any, vector: Any) -> Any:
    return _call(builder, "sqrt", vector)


@_lanewise
def rounded(builder: Any, vector: Any) -> Any:
    return _call(builder, "rint", vector)


@_lanewise
def exponent(builder: Any, vector: Any) -> Any:
    """floor(log2(x)), for positive and normal x."""
    field = builder.lshr(builder.bitcast(vector, _INTEGERS), _INTEGERS(_MANTISSA_BITS))
    return builder.sitofp(builder.sub(field, _INTEGERS(_BIAS)), _FLOATS)


@_lanewise
def two_to(builder: Any, vector: Any) -> Any:
    """2 to a whole power from -126 to 127."""
    field = builder.add(builder.fptosi(vector, _INTEGERS), _INTEGERS(_BIAS))
    return builder.bitcast(builder.shl(field, _INTEGERS(_MANTISSA_BITS)), _FLOATS)


@_lanewise
def swap_halves(builder: Any, vector: Any) -> Any:
    return _swap(builder, vector, LANES // 2)


@_across
def total(builder: Any, vector: Any) -> Any:
    return _reduce(builder, vector, ir.IRBuilder.fadd)


@_across
def lowest(builder: Any, vector: Any) -> Any:
    return _reduce(builder, vector, lower)


@_across
def highest(builder: Any, vector: Any) -> Any:
    return _reduce(builder, vector, higher)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (kind, place, *_), array = signature.args, context.make_array(signature.args[0])
    array = array(context, builder, values[0])
    is_tuple = isinstance(place, types.BaseTuple)
    given = zip(place, cgutils.unpack_tuple(builder, values[1]), strict=True) if is_tuple else None
    at = [context.cast(builder, v, k, types.intp) for k, v in given or [(place, values[1])]]
    if context.enable_boundscheck:
        for last in (at[-1], builder.add(at[-1], at[-1].type(LANES - 1))):
            cgutils.get_item_pointer(
                context, builder, kind, array, [*at[:-1], last], boundscheck=True
            )
    pointer = cgutils.get_item_pointer(context, builder, kind, array, at)
    return builder.bitcast(pointer, _FLOATS.as_pointer())


def _is_addressable(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float32, "C")


def _load(_: Any, array: Any, index: Any) -> Any:
    """The eight values along the last axis from `index` on, which is a number or a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_vector()(array, index), generate) if _is_addressable(array) else None


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Undo `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _vector()), generate) if _is_addressable(array) else None


load: Callable[[Any, Any], Vector] = Intrinsic(_load)
store: Callable[[Any, Any, Vector], None] = Intrinsic(_store)
