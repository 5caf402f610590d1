"""Building the steps that `streamer/dsp/kernels/network_steps.py` runs, and laying out memory.

While steps are built, a tensor is an int32 array of its own shape, which holds the address of each
of its values. So slicing, joining, repeating and padding are done here, once, by numpy, and cost
nothing when the steps run. Axis 0 is the examples, and axis 1 the channels.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.network_steps import CACHE_LINE, DOT, NARROW, PRODUCT, TILE_ROWS, Step
from streamer.dsp.kernels.wide_vectors import WIDE
from streamer.dsp.signal import Floats

Tensor = NDArray[np.int32]


_LEAST_DOT_DEPTH = 128
_HUGE_PAGE = 1 << 19  # float32 values


class Arguments(NamedTuple):
    """What `run_steps` takes after the examples."""

    steps: NDArray[np.int32]
    tables: Tensor
    weights: Floats
    constants: Floats
    outputs: Tensor
    memory_size: int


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
        self._steps: list[tuple[Step, Tensor]] = []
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
        result = self._allocate(tensors[0].shape, NARROW)
        step = Step(
            operation, result.shape[1], first_stride=first_stride, second_stride=second_stride
        )
        self._add_step(step, result, [first, second])
        return result

    def product(self, taps: list[Tensor], weights: Floats, bias: Floats | None = None) -> Tensor:
        """Add up the products of the taps and `weights`, which is (taps, depth, channels)."""
        count, depth, channels = weights.shape
        require(weights.dtype == np.float32 and (count, depth) == (len(taps), taps[0].shape[1]))
        inputs, strides = zip(*map(_rows, taps), strict=True)
        require(depth == 1 or all(strides))
        matrix, start = weights.reshape(-1, channels), sum(map(len, self._weights))
        packed: Floats
        if count == 1 and bias is None and channels < NARROW and depth >= _LEAST_DOT_DEPTH:
            operation, packed = DOT, matrix.T
        else:
            panels = np.zeros((1 + len(matrix), _round_up(channels, WIDE)), np.float32)
            panels[0, :channels], panels[1:, :channels] = 0 if bias is None else bias, matrix
            operation, packed = PRODUCT, panels.reshape(len(panels), -1, WIDE).swapaxes(0, 1)
        self._weights.append(_in_cache_lines(packed))
        result = self._allocate((len(taps[0]), channels, *taps[0].shape[2:]), WIDE)
        step = Step(operation, channels, weights=start, taps=count, depth=depth)
        self._add_step(step, result, [np.zeros_like(inputs[0]), *inputs])
        return result

    def fuse_addition(self, result: Tensor, addend: NDArray[Any]) -> bool:
        """If it can, make the last step add to its result before it stores that."""
        step, table = self._steps[-1]
        is_plain = step.operation == PRODUCT and not (step.has_addend or step.has_relu)
        if not is_plain or np.broadcast_shapes(result.shape, addend.shape) != result.shape:
            return False
        rows, stride = _rows(np.broadcast_to(self.place(addend), result.shape))
        if step.channels > 1 and not stride:
            return False
        table[1] = rows
        self._steps[-1] = step._replace(has_addend=True), table
        return True

    def fuse_relu(self) -> bool:
        """If it can, make the last step store 0 for a negative result."""
        step, table = self._steps[-1]
        if step.operation != PRODUCT:
            return False
        self._steps[-1] = step._replace(has_relu=True), table
        return True

    def keep_only(self, tensors: Iterable[Tensor]) -> None:
        """Let later steps reuse the memory of all other tensors, which is still in the cache."""
        spans = [(tensor.min(), tensor.max()) for tensor in tensors]
        self._in_use = [
            (start, stop)
            for start, stop in self._in_use
            if any(low < stop and high >= start for low, high in spans)
        ]

    def finish(self, outputs: Tensor) -> Arguments:
        """Take the addresses of the outputs, as (examples, values)."""
        steps, tables = [], np.empty(0, np.int32)
        needed = _needed(self._steps, outputs)
        for step, table in (part for whole in needed for part in _in_tiles(*whole)):
            steps.append(step._replace(table=len(tables), rows=table.shape[1]))
            tables = np.append(tables, table)
        shift = len(self._constants)
        return Arguments(
            steps=np.array(steps, np.int32).reshape(-1, len(Step._fields)),
            tables=tables + shift,
            weights=_aligned(self._weights),
            constants=self._constants,
            outputs=np.ascontiguousarray(outputs + shift),
            memory_size=shift + self._size + WIDE,  # a vector may be read from the last address on
        )

    def _add_step(self, step: Step, result: Tensor, inputs: list[Tensor]) -> None:
        self._steps.append((step, np.stack([result[:, 0].ravel(), *inputs])))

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


def _needed(steps: list[tuple[Step, Tensor]], outputs: Tensor) -> list[tuple[Step, Tensor]]:
    """Return the steps that the outputs depend on, by following the addresses backwards."""
    needed, read = [], np.unique(outputs)
    for step, table in reversed(steps):
        is_written = (read >= table[0].min()) & (read < table[0].max() + step.channels)
        if is_written.any():
            first_width = step.channels if step.has_addend or not step.taps else 0
            first = np.unique(table[1])[:, None] + np.arange(first_width)
            others = np.unique(table[2:])[:, None] + np.arange(step.depth or step.channels)
            read = np.concatenate([read[~is_written], first.ravel(), others.ravel()])
            needed.append((step, table))
    return needed[::-1]


def _in_tiles(step: Step, table: Tensor) -> list[tuple[Step, Tensor]]:
    """Fill up a product's last tile with its last row, and split the tiles into two steps.

    Away from the padding, a convolution's taps often follow each other in memory. Those tiles read
    them as one long tap, which takes fewer instructions and gives the same sums.
    """
    rows = table.shape[1]
    if step.operation != PRODUCT or rows == 1:
        return [(step, table)]
    table = table.take(np.arange(_round_up(rows, TILE_ROWS)), axis=1, mode="clip")
    is_joined = (np.diff(table[2:], axis=0) == step.depth).all(axis=0)
    is_joined = is_joined.reshape(-1, TILE_ROWS).all(axis=1).repeat(TILE_ROWS)
    as_one_tap = step._replace(taps=1, depth=step.taps * step.depth)
    parts = (as_one_tap, table[:3, is_joined]), (step, table[:, ~is_joined])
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
    """Join arrays into one that begins with a cache line, or with a huge page if it is large.

    Huge pages are quicker to read. On Linux, numpy asks for them for arrays of 4 MB or more.
    """
    size = sum(map(len, parts))
    unit = _HUGE_PAGE if size > _HUGE_PAGE // 8 else CACHE_LINE
    spare = np.empty(_round_up(size, unit) + unit, np.float32)
    joined = spare[-spare.ctypes.data // 4 % unit :][:size]
    return np.concatenate(parts, out=joined) if parts else joined


def _round_up(count: int, unit: int) -> int:
    return count + -count % unit
