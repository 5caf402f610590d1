"""Reading numbers straight from `bytes` inside a kernel, which saves making an array of them."""

from collections.abc import Callable
from typing import Any

from streamer.dsp.kernels.toolchain.intrinsics import Intrinsic, cgutils, types


def _reader(type_name: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        data = context.make_array(signature.args[0])(context, builder, values[0])
        if context.enable_boundscheck:
            count = builder.sdiv(data.nitems, data.nitems.type(kind.bitwidth // 8))
            cgutils.do_boundscheck(context, builder, values[1], count)
        numbers = builder.bitcast(data.data, context.get_data_type(kind).as_pointer())
        return builder.load(builder.gep(numbers, [values[1]]), align=1)

    def read(_: Any, data: Any, index: Any) -> Any:
        kind = getattr(types, type_name)
        return (kind(data, types.intp), generate) if isinstance(data, types.Bytes) else None

    return Intrinsic(read)


int16_at: Callable[[bytes, int], int] = _reader("int16")
float32_at: Callable[[bytes, int], float] = _reader("float32")
"""Each takes the bytes, and an index that counts numbers of its type."""
