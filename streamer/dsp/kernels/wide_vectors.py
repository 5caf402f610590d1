"""SIMD for matrix products: `WIDE` float32 values at a time, in two or four registers.

A `Wide` exists only inside a kernel, as a `Vector` does. Nothing here takes a negative index.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from streamer.dsp.kernels.toolchain.intrinsics import Intrinsic, cgutils, register_type, types
from streamer.dsp.kernels.toolchain.linking import host_features

Wide = Any
WIDE = 32 if "+avx512f" in host_features() else 16
"""Two registers of AVX-512 or AVX2, or four of NEON. No result depends on it."""

_FLOATS = ir.VectorType(ir.FloatType(), WIDE)


def _wide() -> Any:
    return register_type("Wide", _FLOATS)


def _address(context: Any, builder: Any, signature: Any, values: Any, count: int) -> Any:
    """Point at `count` items. The first two arguments of the call are an array and an index."""
    kind, index = signature.args[0], values[1]
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    first = builder.gep(array.data, [index])
    return first if count == 1 else builder.bitcast(first, _FLOATS.as_pointer())


def _item(_: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, 1))

    return array.dtype(array, types.intp), generate


def _load(_: Any, array: Any, index: Any) -> Any:
    """The `WIDE` values from `index` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, WIDE), align=4)

    return _wide()(array, types.intp), generate


def _store(_: Any, array: Any, index: Any, wide: Any, floor: Any) -> Any:
    """Undo `load_wide`, and raise each value to at least `floor`. NaN stays NaN."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide, floor = values[2], _splat(builder, values[3])
        raised = builder.select(builder.fcmp_ordered(">", floor, wide), floor, wide)
        builder.store(raised, _address(context, builder, signature, values, WIDE), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _wide(), types.float32), generate


def _add_product(_: Any, sums: Any, number: Any, wide: Any) -> Any:
    """`sums + number * wide`. The compiler never reorders a chain of these."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{WIDE}f32")
        return builder.call(fused, [_splat(builder, values[1]), values[2], values[0]])

    return _wide()(_wide(), types.float32, _wide()), generate


def _splat(builder: Any, number: Any) -> Any:
    lanes = ir.VectorType(ir.IntType(32), WIDE)
    first = builder.insert_element(_FLOATS(None), number, lanes.element(0))
    return builder.shuffle_vector(first, first, lanes(None))


item: Callable[[Any, int], Any] = Intrinsic(_item)
load_wide: Callable[[Any, int], Wide] = Intrinsic(_load)
store_wide: Callable[[Any, int, Wide, float], None] = Intrinsic(_store)
add_product: Callable[[Wide, float, Wide], Wide] = Intrinsic(_add_product)
