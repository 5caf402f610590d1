"""Building the steps that `streamer/dsp/kernels/network_steps.py` runs, and laying out memory.

While steps are built, a tensor is an int32 array of its own shape, which holds the address of each
of its values. So slicing, joining, repeating and padding are done here, once, by numpy, and cost
nothing when the steps run. Axis 0 is the examples, and axis 1 the channels.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.network_steps import CACHE_LINE, DOT, PRODUCT, STEP, TILE_ROWS
from streamer.dsp.kernels.simd import LANES
from streamer.dsp.kernels.wide_vectors import WIDE
from streamer.dsp.signal import Floats

Tensor = NDArray[np.int32]

_Step = tuple[dict[str, float], Tensor]  # the fields of a `STEP`, and its table

_LEAST_DOT_DEPTH = 128


def require(condition: object) -> None:
    """Refuse a graph that the steps cannot compute."""
    if not condition:
        raise ValueError("the kernels do not support this graph")


def is_tensor(value: NDArray[Any]) -> bool:
    """Tell a tensor's addresses from a constant, which is float32 or int64."""
    return value.dtype == np.int32


class Builder:
    """Collects steps. The input lies at address 0, results after it, and constants before it, at
    negative addresses. `finish` moves them all up."""

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        self._size = _round_up(math.prod(input_shape), CACHE_LINE)
        self._in_use = [(0, self._size)]
        self._steps: list[_Step] = []
        self._constants = np.empty(0, np.float32)
        self._weights: list[Floats] = []
        self.input = np.arange(math.prod(input_shape), dtype=np.int32).reshape(input_shape)

    def place(self, value: NDArray[Any] | float) -> Tensor:
        """Return a tensor as it is, and put a constant into memory."""
        values = np.asarray(value, np.float32 if isinstance(value, float) else None)
        if is_tensor(values):
            return values
        require(values.dtype == np.float32)
        self._constants = np.concatenate([_in_cache_lines(values), self._constants])
        return np.arange(values.size, dtype=np.int32).reshape(values.shape) - len(self._constants)

    def elementwise(self, operation: int, *operands: NDArray[Any] | float) -> Tensor:
        """Add a step with one operand or two, which are broadcast."""
        tensors = np.broadcast_arrays(*map(self.place, operands))
        (first, first_stride), (second, second_stride) = _rows(tensors[0]), _rows(tensors[-1])
        result = self._allocate(tensors[0].shape, LANES)
        strides = {"first_stride": first_stride, "second_stride": second_stride}
        self._add_step(operation, result, [first, second], **strides)
        return result

    def product(self, taps: list[Tensor], weights: Floats, bias: Floats | None = None) -> Tensor:
        """Add up the products of the taps and `weights`, which is (taps, depth, channels)."""
        count, depth, channels = weights.shape
        require(weights.dtype == np.float32 and (count, depth) == (len(taps), taps[0].shape[1]))
        inputs, strides = zip(*map(_rows, taps), strict=True)
        require(depth == 1 or all(strides))
        matrix, start = weights.reshape(-1, channels), sum(map(len, self._weights))
        if count == 1 and bias is None and channels < LANES and depth >= _LEAST_DOT_DEPTH:
            operation, packed = DOT, matrix.T
        else:
            panels = np.zeros((1 + len(matrix), _round_up(channels, WIDE)), np.float32)
            panels[0, :channels], panels[1:, :channels] = 0 if bias is None else bias, matrix
            operation, packed = PRODUCT, panels.reshape(len(panels), -1, WIDE).swapaxes(0, 1)
        self._weights.append(_in_cache_lines(packed))
        result = self._allocate((len(taps[0]), channels, *taps[0].shape[2:]), WIDE)
        sizes = {"weights": start, "taps": count, "depth": depth, "floor": -math.inf}
        self._add_step(operation, result, [np.zeros_like(inputs[0]), *inputs], **sizes)
        return result

    def fuse_addition(self, result: Tensor, addend: NDArray[Any]) -> bool:
        """If it can, make the last step add to its result before it stores that."""
        step, table = self._steps[-1]
        is_plain = step["operation"] == PRODUCT and step["floor"] and "has_addend" not in step
        if not is_plain or np.broadcast_shapes(result.shape, addend.shape) != result.shape:
            return False
        rows, stride = _rows(np.broadcast_to(self.place(addend), result.shape))
        if stride or result.shape[1] == 1:
            step["has_addend"], table[1] = True, rows
        return "has_addend" in step

    def fuse_relu(self) -> bool:
        """If it can, make the last step store 0 for a negative result."""
        step, _ = self._steps[-1]
        if step["operation"] == PRODUCT:
            step["floor"] = 0
        return step["operation"] == PRODUCT

    def keep_only(self, tensors: Iterable[Tensor]) -> None:
        """Let later steps reuse the memory of all other tensors, which is still in the cache."""
        spans = [(tensor.min(), tensor.max()) for tensor in tensors]
        self._in_use = [
            (start, stop)
            for start, stop in self._in_use
            if any(low < stop and high >= start for low, high in spans)
        ]

    def finish(self, outputs: Tensor) -> tuple[Any, Tensor, Floats, Floats, Tensor, int]:
        """Return the arguments of `run_steps` that follow the examples."""
        planned = [part for fields, table in self._steps for part in _in_tiles(fields, table)]
        steps, tables = np.zeros(len(planned), STEP), [np.empty(0, np.int32)]
        for step, (fields, table) in zip(steps, planned, strict=True):
            step["table"], step["rows"] = sum(map(len, tables)), table.shape[1]
            for name, value in fields.items():
                step[name] = value
            tables.append(table.ravel())
        constants, shift = self._constants, len(self._constants)
        size = shift + self._size + WIDE  # a vector may be read from the last address on
        weights = _aligned(self._weights)
        return steps, np.concatenate(tables) + shift, weights, constants, outputs + shift, size

    def _add_step(
        self, operation: int, result: Tensor, inputs: list[Tensor], **more: float
    ) -> None:
        fields = {"operation": operation, "channels": result.shape[1], **more}
        self._steps.append((fields, np.stack([result[:, 0].ravel(), *inputs])))

    def _allocate(self, shape: tuple[int, ...], unit: int) -> Tensor:
        """Take the first gap that is large enough. Each row is padded to a multiple of `unit`."""
        examples, channels, *others = shape
        padded = (examples, *others, _round_up(channels, unit))
        start, size = 0, math.prod(padded)
        for used_start, used_stop in sorted(self._in_use):
            if used_start - start < size:
                start = used_stop
            else:
                break
        stop = _round_up(start + size, CACHE_LINE)
        self._in_use.append((start, stop))
        self._size = max(self._size, stop)
        addresses = np.arange(start, start + size, dtype=np.int32).reshape(padded)
        return np.moveaxis(addresses[..., :channels], -1, 1)


def _in_tiles(fields: dict[str, float], table: Tensor) -> list[_Step]:
    """Fill up a product's last tile with its last row, and split the tiles into two steps.

    Away from the padding, a convolution's taps often follow each other in memory. Those tiles read
    them as one long tap, which takes fewer instructions and gives the same sums.
    """
    rows = table.shape[1]
    if fields["operation"] != PRODUCT or rows == 1:
        return [(fields, table)]
    table = table.take(np.arange(_round_up(rows, TILE_ROWS)), axis=1, mode="clip")
    is_joined = (np.diff(table[2:], axis=0) == fields["depth"]).all(axis=0)
    is_joined = is_joined.reshape(-1, TILE_ROWS).all(axis=1).repeat(TILE_ROWS)
    as_one_tap = fields | {"taps": 1, "depth": fields["taps"] * fields["depth"]}
    parts = (as_one_tap, table[:3, is_joined]), (fields, table[:, ~is_joined])
    return [part for part in parts if part[1].size]


def _rows(tensor: Tensor) -> tuple[Tensor, int]:
    """Return the address of each row, and the distance between its channels, which is 1 or 0."""
    distances = tensor[:, 1:] - tensor[:, :-1]
    stride = int(distances.any())
    require(tensor.size and (distances == stride).all())
    return tensor[:, 0].ravel(), stride


def _in_cache_lines(values: Floats) -> Floats:
    return np.concatenate([values.ravel(), np.zeros(-values.size % CACHE_LINE, np.float32)])


def _aligned(parts: list[Floats]) -> Floats:
    """Join arrays into one that begins with a cache line."""
    size = sum(map(len, parts))
    spare = np.empty(size + CACHE_LINE, np.float32)
    joined = spare[-spare.ctypes.data // 4 % CACHE_LINE :][:size]
    return np.concatenate(parts, out=joined) if parts else joined


def _round_up(count: int, unit: int) -> int:
    return count + -count % unit
