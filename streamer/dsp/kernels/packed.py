"""Reading numbers straight from `bytes` inside a kernel, which saves making an array of them."""

from collections.abc import Callable
from typing import Any

from numba import extending, types
from numba.core import cgutils


def _reader(kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0])
        if context.enable_boundscheck:
            count = builder.sdiv(data.nitems, data.nitems.type(kind.bitwidth // 8))
            cgutils.do_boundscheck(context, builder, values[1], count)
        numbers = builder.bitcast(data.data, context.get_data_type(kind).as_pointer())
        return builder.load(builder.gep(numbers, [values[1]]), align=1)

    def read(_: Any, data: Any, index: Any) -> Any:
        return (kind(data, types.intp), generate) if isinstance(data, types.Bytes) else None

    return extending.intrinsic(read)


int16_at: Callable[[bytes, int], int] = _reader(types.int16)
float32_at: Callable[[bytes, int], float] = _reader(types.float32)
"""Each takes the bytes, and an index that counts numbers of its type."""
