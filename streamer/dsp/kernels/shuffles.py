"""Moving values between the lanes of a SIMD vector."""

from typing import Any

from streamer.dsp.kernels.simd import LANES, _lanewise, _shuffle, _swap


@_lanewise
def swap_pairs(builder: Any, vector: Any) -> Any:
    """Turn abcd efgh into cdab ghef."""
    return _swap(builder, vector, 2)


@_lanewise
def repeat_first_half(builder: Any, vector: Any) -> Any:
    """Turn abcd efgh into abcd abcd."""
    return _shuffle(builder, vector, [lane % (LANES // 2) for lane in range(LANES)])
