"""Running a neural network, as a list of steps that read and write one float32 array: `memory`.

A step works on rows. A row is the channels of one example at one time, side by side in memory.
The step's table says where its rows begin. That table is (inputs + 2, rows), flattened:

    table[0]    the results
    table[1]    the first operands, or what is added to a product
    table[2:]   the second operands, or a product's inputs, for each tap of its convolution

Results are written in whole vectors, so their rows are padded. Nothing depends on the padding,
and every row is computed in the same order of operations, however many rows there are.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.compiler import ArrayType, Row, Signal, kernel, subkernel
from streamer.dsp.kernels.rows import exp2, log2
from streamer.dsp.kernels.simd import LANES, Vector, higher, load, lower, root, splat, store
from streamer.dsp.kernels.wide_vectors import WIDE, Wide, add_product, item, load_wide, store_wide
from streamer.dsp.signal import Floats

PRODUCT, DOT, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, EXP, LOG, ASINH = range(10)


class Step(NamedTuple):
    operation: int
    channels: int  # of a result
    table: int = 0  # where its table begins
    rows: int = 0
    first_stride: int = 0  # 1, or 0 if an operand has one value for all channels
    second_stride: int = 0
    weights: int = 0  # where a product's weights begin
    taps: int = 0
    depth: int = 0  # the channels of a product's input
    has_addend: int = False
    has_relu: int = False


Addresses = Annotated[NDArray[np.int32], ArrayType(np.int32)]
IntegerRows = Annotated[NDArray[np.int32], ArrayType(np.int32, 2)]
Examples = Annotated[Floats, ArrayType(np.float32, 2, is_writable=False)]

TILE_ROWS = 5
"""A product keeps this many rows of `WIDE` sums in registers, so each weight is loaded once for
five multiplications. Its number of rows is a multiple of this, or 1."""

NARROW = LANES
"""The other steps write this many channels at a time."""

CACHE_LINE = 16  # float32 values

_LN2, _LOG2_E = math.log(2), 1 / math.log(2)


@subkernel
def _finish(step: Step, tables: Addresses, memory: Row, row: int, channel: int, sums: Wide) -> None:
    if step.has_addend:
        sums = add_product(sums, 1, load_wide(memory, item(tables, row + step.rows) + channel))
    store_wide(memory, item(tables, row) + channel, sums, 0 if step.has_relu else -np.inf)


@subkernel
def _product(step: Step, tables: Addresses, weights: Row, memory: Row) -> None:
    """A convolution, or with one tap a dense layer. The weights come in panels, one for every
    `WIDE` channels of the result. A panel is (1 + taps * depth, WIDE), and begins with the bias."""
    rows, depth, panel = step.rows, step.depth, step.weights
    for channel in range(0, step.channels, WIDE):
        for row in range(step.table, step.table + rows, TILE_ROWS):
            a = b = c = d = e = load_wide(weights, panel)
            at = panel + WIDE
            for tap in range(step.taps):
                inputs = row + (2 + tap) * rows
                from_a = item(tables, inputs)
                from_b, from_c = item(tables, inputs + 1), item(tables, inputs + 2)
                from_d, from_e = item(tables, inputs + 3), item(tables, inputs + 4)
                for k in range(depth):
                    weight = load_wide(weights, at)
                    a = add_product(a, item(memory, from_a + k), weight)
                    b = add_product(b, item(memory, from_b + k), weight)
                    c = add_product(c, item(memory, from_c + k), weight)
                    d = add_product(d, item(memory, from_d + k), weight)
                    e = add_product(e, item(memory, from_e + k), weight)
                    at += WIDE
            _finish(step, tables, memory, row, channel, a)
            _finish(step, tables, memory, row + 1, channel, b)
            _finish(step, tables, memory, row + 2, channel, c)
            _finish(step, tables, memory, row + 3, channel, d)
            _finish(step, tables, memory, row + 4, channel, e)
        panel += (1 + step.taps * depth) * WIDE


@subkernel
def _product_of_one_row(step: Step, tables: Addresses, weights: Row, memory: Row) -> None:
    """Each weight is used once, so the time goes to fetching them. That is quicker from four panels
    side by side. If the panels do not come out even, the last is computed more than once."""
    size, count = (1 + step.taps * step.depth) * WIDE, (step.channels + WIDE - 1) // WIDE
    share, last = (count + 3) // 4, count - 1
    for p in range(share):
        q, r, s = min(p + share, last), min(p + 2 * share, last), min(p + 3 * share, last)
        at = step.weights
        a, b = load_wide(weights, at + p * size), load_wide(weights, at + q * size)
        c, d = load_wide(weights, at + r * size), load_wide(weights, at + s * size)
        for tap in range(step.taps):
            inputs = item(tables, step.table + 2 + tap)
            for k in range(step.depth):
                value, at = item(memory, inputs + k), at + WIDE
                a = add_product(a, value, load_wide(weights, at + p * size))
                b = add_product(b, value, load_wide(weights, at + q * size))
                c = add_product(c, value, load_wide(weights, at + r * size))
                d = add_product(d, value, load_wide(weights, at + s * size))
        _finish(step, tables, memory, step.table, p * WIDE, a)
        _finish(step, tables, memory, step.table, q * WIDE, b)
        _finish(step, tables, memory, step.table, r * WIDE, c)
        _finish(step, tables, memory, step.table, s * WIDE, d)


@subkernel
def _dot(step: Step, tables: Addresses, weights: Row, memory: Row) -> None:
    """A dense layer with too few results to fill a vector. Its weights are (channels, depth)."""
    for row in range(step.table, step.table + step.rows):
        inputs = item(tables, row + 2 * step.rows)
        for channel in range(step.channels):
            value, at = np.float32(0), step.weights + channel * step.depth
            for k in range(step.depth):
                value += item(memory, inputs + k) * item(weights, at + k)
            memory[item(tables, row) + channel] = value


@subkernel
def _exp(x: Vector) -> Vector:
    """It is 0 below -86, and stops rising at 88, near the ends of float32's range."""
    return (x > -86) * exp2(lower(127, higher(-125, _LOG2_E * x)))


@subkernel
def _asinh(x: Vector) -> Vector:
    """Near 0 the logarithm would lose digits, so Taylor's series is used there."""
    size = abs(x)
    small = lower(0.125, size)
    square = small * small
    series = small * (1 - square * (1 / 6 - square * (3 / 40 - square * (5 / 112))))
    logarithm = _LN2 * log2(size + higher(size, root(lower(1e18, size * size) + 1)))
    is_large = size > 0.125
    return (2 * (x > 0) - 1) * (is_large * logarithm + (1 - is_large) * series)


@subkernel
def _elementwise(step: Step, tables: Addresses, memory: Row) -> None:
    operation, rows, channels = step.operation, step.rows, step.channels
    first_stride, second_stride = step.first_stride, step.second_stride
    for row in range(step.table, step.table + rows):
        result = item(tables, row)
        first, second = item(tables, row + rows), item(tables, row + 2 * rows)
        for i in range(0, channels, NARROW):
            x = load(memory, first + i) if first_stride else splat(item(memory, first))
            y = load(memory, second + i) if second_stride else splat(item(memory, second))
            # In pairs, since one chain of tests for equality would compile to a slow jump table.
            if operation <= SUBTRACT:
                x = x + y if operation == ADD else x - y
            elif operation <= DIVIDE:
                x = x * y if operation == MULTIPLY else x / y
            elif operation <= EXP:
                x = higher(x, y) if operation == MAXIMUM else _exp(x)
            else:
                x = _LN2 * log2(x) if operation == LOG else _asinh(x)
            store(memory, result + i, x)


@kernel
def run_steps(
    examples: Examples,
    steps: IntegerRows,
    tables: Addresses,
    weights: Row,
    constants: Row,
    outputs: IntegerRows,
    memory_size: int,
) -> Signal:
    """Take (examples, inputs) and return (examples, outputs).

    Each row of `steps` is a `Step`. They work on a block of examples at a time, and `outputs` has
    the addresses of each one's results. Memory begins with the constants, and then the block.
    """
    (count, width), (block, results) = examples.shape, outputs.shape
    found = np.empty((count, results), np.float32)
    spare = np.empty(memory_size + CACHE_LINE, np.float32)
    memory = spare[-np.intp(spare.ctypes.data) // 4 % CACHE_LINE :]
    for i in range(len(constants)):
        memory[i] = item(constants, i)
    for first in range(0, count, block):
        for example in range(block):
            source = min(first + example, count - 1)  # the last one fills up the block
            for i in range(width):
                memory[np.uintp(len(constants) + example * width + i)] = examples[source, i]
        for number in range(len(steps)):
            s = steps[number]
            step = Step(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10])
            if step.operation == PRODUCT and step.rows == 1:
                _product_of_one_row(step, tables, weights, memory)
            elif step.operation == PRODUCT:
                _product(step, tables, weights, memory)
            elif step.operation == DOT:
                _dot(step, tables, weights, memory)
            else:
                _elementwise(step, tables, memory)
        for example in range(min(block, count - first)):
            for i in range(results):
                found[first + example, i] = item(memory, outputs[example, i])
    return found
