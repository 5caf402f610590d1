"""The ONNX operators that this project's models use, each written as steps of a `Builder`.

A function takes the builder, the operator's inputs, and its attributes under their ONNX names.
An attribute that it does not know raises a `TypeError`, and a value that it does not support a
`ValueError`. No operator may mix the examples, which lie along axis 0.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.network_steps import (
    ADD,
    ASINH,
    DIVIDE,
    EXP,
    LOG,
    MAXIMUM,
    MULTIPLY,
    SUBTRACT,
)
from streamer.dsp.signal import Floats
from streamer.inference.graphs.builder import Builder, Tensor, is_tensor, require
from streamer.inference.graphs.onnx_file import FLOAT32

_Numbers = Sequence[int]


def _sigmoid(build: Builder, x: Tensor) -> Tensor:
    falling = build.elementwise(EXP, build.elementwise(SUBTRACT, 0.0, x))
    return build.elementwise(DIVIDE, 1.0, build.elementwise(ADD, falling, 1.0))


def _scaler(build: Builder, x: Tensor, *, offset: Floats, scale: Floats) -> Tensor:
    require(x.ndim == 2)
    return build.elementwise(MULTIPLY, build.elementwise(SUBTRACT, x, offset), scale)


def _gemm(
    build: Builder,
    x: Tensor,
    weights: Floats,
    bias: Floats | None = None,
    *,
    alpha: float = 1,
    beta: float = 1,
    transB: int = 0,
) -> Tensor:
    require(x.ndim == 2 and alpha == beta == 1)
    return build.product([x], (weights.T if transB else weights)[None], bias)


def _conv(
    build: Builder,
    x: Tensor,
    weights: Floats,
    bias: Floats | None = None,
    *,
    kernel_shape: _Numbers = (),
    strides: _Numbers = (1, 1),
    dilations: _Numbers = (1, 1),
    pads: _Numbers = (0, 0, 0, 0),
    group: int = 1,
) -> Tensor:
    """Only along the last of four axes, which is time."""
    require(x.ndim == 4 and weights.shape[2] == strides[0] == group == 1)
    require(pads[0] == pads[2] == 0 and min(strides[1], dilations[1]) > 0)
    zeros = build.place(np.zeros((x.shape[1], 1, 1), np.float32))
    before, after = (np.broadcast_to(zeros, (*x.shape[:3], count)) for count in pads[1::2])
    padded = np.concatenate([before, x, after], axis=3)
    delays = dilations[1] * np.arange(weights.shape[3])
    length = padded.shape[3] - delays[-1]
    require(length > 0)
    taps = [padded[..., delay : delay + length : strides[1]] for delay in delays]
    return build.product(taps, weights[:, :, 0].T, bias)


def _reduce(build: Builder, operation: int, x: Tensor, axis: int) -> Tensor:
    """Join the two halves of an axis, until its length is 1."""
    if axis == 1:
        return _reduce(build, operation, x[:, None], 2)[:, 0]
    while half := x.shape[axis] // 2:
        first, second, rest = np.split(x, [half, 2 * half], axis)
        x = np.concatenate([build.elementwise(operation, first, second), rest], axis)
    return x


def _sum(build: Builder, x: Tensor, axes: _Numbers, *, keepdims: int = 1) -> Tensor:
    require(keepdims)
    return _reduce(build, ADD, x, _axis(x, *axes))


def _mean(build: Builder, x: Tensor, axes: _Numbers, *, keepdims: int = 1) -> Tensor:
    total = _sum(build, x, axes, keepdims=keepdims)
    return build.elementwise(DIVIDE, total, x.size / total.size)


def _sum_square(build: Builder, x: Tensor, axes: _Numbers, *, keepdims: int = 1) -> Tensor:
    require(keepdims and _axis(x, *axes) == 1)
    ones = np.ones((1, x.shape[1], 1), np.float32)
    return build.product([build.elementwise(MULTIPLY, x, x)], ones)


def _exponentials(build: Builder, x: Tensor, axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the highest value, exp(x - highest), which cannot overflow, and the sum of that."""
    highest = _reduce(build, MAXIMUM, x, axis)
    each = build.elementwise(EXP, build.elementwise(SUBTRACT, x, highest))
    return highest, each, _reduce(build, ADD, each, axis)


def _log_sum_exp(build: Builder, x: Tensor, axes: _Numbers, *, keepdims: int = 1) -> Tensor:
    require(keepdims)
    highest, _, total = _exponentials(build, x, _axis(x, *axes))
    return build.elementwise(ADD, build.elementwise(LOG, total), highest)


def _softmax(build: Builder, x: Tensor, *, axis: int = -1) -> Tensor:
    if x.shape[_axis(x, axis)] == 1:
        return np.broadcast_to(build.place(1.0), x.shape)
    _, each, total = _exponentials(build, x, _axis(x, axis))
    return build.elementwise(DIVIDE, each, total)


def _average_pool(
    build: Builder,
    x: Tensor,
    *,
    kernel_shape: _Numbers,
    strides: _Numbers,
    pads: _Numbers = (),
    ceil_mode: int = 0,
    count_include_pad: int = 0,
) -> Tensor:
    """Only along time, in pieces that fill it and do not overlap."""
    require(x.ndim == 4 and kernel_shape == strides and strides[0] == 1 and not any(pads))
    return _mean(build, x.reshape(*x.shape[:3], -1, strides[1]), [4])[..., 0]


def _resize(
    _: Builder,
    x: Tensor,
    region: None,
    scales: Floats,
    *,
    coordinate_transformation_mode: str,
    nearest_mode: str,
    mode: str = "nearest",
    cubic_coeff_a: float = 0,
) -> Tensor:
    """Only by repeating each value of the last axis."""
    require(coordinate_transformation_mode == "asymmetric")
    require((mode, nearest_mode) == ("nearest", "floor") and scales[-1] in (2, 4, 8))
    require(scales[:-1].tolist() == [1] * (x.ndim - 1))
    return x.repeat(int(scales[-1]), axis=-1)


def _slice(
    _: Builder, x: Tensor, starts: _Numbers, ends: _Numbers, axes: _Numbers, steps: _Numbers = (1,)
) -> Tensor:
    require(list(steps) == [1])
    axis = _axis(x, *axes)
    return x.take(range(x.shape[axis])[starts[0] : ends[0]], axis)


def _gather(_: Builder, x: Tensor, indices: NDArray[np.int64], *, axis: int) -> Tensor:
    return x.take(indices, _axis(x, axis))


def _concat(_: Builder, *parts: Tensor, axis: int) -> Tensor:
    require(all(map(is_tensor, parts)))
    return np.concatenate(parts, _axis(parts[0], axis))


def _unsqueeze(_: Builder, x: Tensor, axes: _Numbers) -> Tensor:
    require(min(axes) > 0)
    return np.expand_dims(x, tuple(axes))


def _cast(_: Builder, x: Tensor, *, to: int) -> Tensor:
    require(to == FLOAT32)
    return x


def _axis(x: Tensor, axis: int) -> int:
    require(axis and abs(axis) < x.ndim)
    return int(axis % x.ndim)


OPERATORS: dict[str, Callable[..., Tensor]] = {
    "Add": lambda build, a, b: build.elementwise(ADD, a, b),
    "Asinh": lambda build, x: build.elementwise(ASINH, x),
    "AveragePool": _average_pool,
    "Cast": _cast,
    "Concat": _concat,
    "Conv": _conv,
    "Div": lambda build, a, b: build.elementwise(DIVIDE, a, b),
    "Exp": lambda build, x: build.elementwise(EXP, x),
    "Gather": _gather,
    "Gemm": _gemm,
    "Identity": lambda _, x: x,
    "MatMul": _gemm,
    "Mul": lambda build, a, b: build.elementwise(MULTIPLY, a, b),
    "ReduceLogSumExp": _log_sum_exp,
    "ReduceMean": _mean,
    "ReduceSum": _sum,
    "ReduceSumSquare": _sum_square,
    "Relu": lambda build, x: build.elementwise(MAXIMUM, 0.0, x),
    "Resize": _resize,
    "Sigmoid": _sigmoid,
    "Slice": _slice,
    "Softmax": _softmax,
    "Sub": lambda build, a, b: build.elementwise(SUBTRACT, a, b),
    "Unsqueeze": _unsqueeze,
    "ai.onnx.ml.Scaler": _scaler,
}
