"""Deterministic learning with a network of Gaussians on a regular grid in three dimensions.

`streamer.features.cdg` has the method and its parameters. A centre has a weight for each of the
network's outputs, padded to 2 or 4 numbers. So a point's 4 x 4 x 4 nearest centres lie in 16 rows
along the grid's last axis, and a row is one vector, or two if the network `is_wide`.
"""

import math

import numpy as np

from streamer.dsp.kernels.compiler import (
    Row,
    Signal,
    Strides,
    Table,
    inlined_subkernel,
    kernel,
    subkernel,
)
from streamer.dsp.kernels.rows import exp2, extremes, padded
from streamer.dsp.kernels.shuffles import repeat_first_half, swap_pairs
from streamer.dsp.kernels.simd import LANES, Vector, load, splat, store, swap_halves
from streamer.dsp.signal import Floats, Indices

NEIGHBOURS = 4  # the nearest centres along each axis are evaluated; further ones weigh under 0.002
assert 2 * NEIGHBOURS == LANES

# The columns of a point's terms. S(x) is a product of a Gaussian on each axis. Those of the last
# axis are repeated for each weight of a centre. The overlap is S(x[k])' S(x[k+1]).
_ALONG_X, _ALONG_Y, _ALONG_Z, _STEP, _RATE, _OVERLAP, _TERMS = 0, 4, 8, 24, 28, 29, 32


def learn_steps(
    path: Floats,
    series: Floats,
    unit: float,
    *,
    width: float,
    passes: int,
    learning_rate: float,
    observer_gain: float,
) -> Floats:
    """Train a network along a (3, points) path to give the steps of up to three `series`, which
    are (outputs, points). Return its outputs along the path.

    The centres are `unit` apart, and `width` is in that unit.
    """
    is_wide = len(series) > 2
    cells, fractions = _find_cells(path, unit)
    corners, strides, size = _lay_out_grid(cells, path.shape[1], is_wide)
    steepness = -1 / (width * width * math.log(2))
    terms = _describe_points(cells, fractions, series, unit, steepness, learning_rate)
    return _learn(terms, corners, strides, size, len(series), passes, observer_gain, unit)


@kernel
def _find_cells(path: Table, unit: float) -> tuple[Signal, Signal]:
    """Return each point's cell of the grid, and its place within the cell, padded with the last.

    The axis with the least movement comes last. A processor stalls when it loads a vector that
    partly overlaps one just stored, as happens at each new cell along that axis.
    """
    n, stillest, least = path.shape[1], 0, np.inf
    for axis in range(3):
        moved = 0.0
        for k in range(n - 1):
            moved += abs(path[axis, k + 1] - path[axis, k])
        if moved < least:
            stillest, least = axis, moved
    cells = np.empty((3, padded(n) + LANES), np.float32)
    fractions = np.empty((3, padded(n) + LANES), np.float32)
    for axis in range(3):
        along = path[(stillest + 1 + axis) % 3]
        for k in range(n):
            place = along[k] / unit
            cells[axis, k], fractions[axis, k] = np.floor(place), place - np.floor(place)
        for k in range(n, cells.shape[1]):
            cells[axis, k], fractions[axis, k] = cells[axis, n - 1], fractions[axis, n - 1]
    return cells, fractions


@kernel
def _lay_out_grid(cells: Signal, n: int, is_wide: bool) -> tuple[Indices, Strides, int]:
    """Lay out a grid that is just large enough for the first `n` points.

    Return where each point's nearest centres begin among the weights, how far apart the weights
    are along x and y, and the number of weights.
    """
    corners, size, strides = np.zeros(n, np.intp), 4 if is_wide else 2, (0, 0)
    for axis in range(2, -1, -1):
        low, high = extremes(cells[axis], 0, cells.shape[1])
        for k in range(n):
            corners[k] += np.int32(cells[axis, k] - low) * size
        size, strides = padded(size * (int(high - low) + NEIGHBOURS)), (size, strides[0])
    return corners, strides, size


@subkernel
def _inner_products(along: Floats, cells: Signal, k: int) -> tuple[Vector, Vector]:
    """Return S(x[k])' S(x[k]) and S(x[k])' S(x[k+1]), for eight points from k on."""
    power = overlap = splat(1)
    for axis in range(3):
        shift = load(cells, (axis, k + 1)) - load(cells, (axis, k))
        squares = shared = splat(0)
        for i in range(NEIGHBOURS):
            here = load(along, (axis, i, k))
            squares += here * here
            for j in range(NEIGHBOURS):  # is the next point's centre j this one's centre i?
                shared += here * load(along, (axis, j, k + 1)) * (shift == i - j)
        power, overlap = power * squares, overlap * shared
    return power, overlap


@kernel
def _describe_points(
    cells: Signal,
    fractions: Signal,
    series: Table,
    unit: float,
    steepness: float,
    learning_rate: float,
) -> Signal:
    """Return (points, `_TERMS`): what training needs of each point."""
    n, is_wide = series.shape[1], len(series) > 2
    along = np.empty((3, NEIGHBOURS, cells.shape[1]), np.float32)
    for axis in range(3):
        for i in range(NEIGHBOURS):
            for k in range(0, cells.shape[1], LANES):
                distance = load(fractions, (axis, k)) + (NEIGHBOURS // 2 - 1 - i)
                store(along, (axis, i, k), exp2(steepness * distance * distance))
    products = np.empty((2, cells.shape[1]), np.float32)
    for k in range(0, n, LANES):
        power, overlap = _inner_products(along, cells, k)
        store(products, (0, k), learning_rate / power)
        store(products, (1, k), overlap)
    terms, per_unit = np.empty((n, _TERMS), np.float32), 1 / unit
    for k in range(n):
        point, after = terms[k], np.uintp(min(k + 1, n - 1))
        for i in range(NEIGHBOURS):
            point[_ALONG_X + i], point[_ALONG_Y + i] = along[0, i, k], along[1, i, k]
            # Each of these stores overwrites the surplus of the one before.
            store(point, _ALONG_Z + i * (4 if is_wide else 2), splat(along[2, i, k]))
        store(point, _STEP, splat(0))
        for output in range(len(series)):
            step = (series[output, after] - series[output, k]) * per_unit
            point[_STEP + output] = point[_STEP + output + (0 if is_wide else 2)] = step
        point[_RATE], point[_OVERLAP] = products[0, k], products[1, k]
    return terms


@subkernel
def _sum_rows(weights: Row, first: int, stride: int, point: Row) -> Vector:
    """Sum one vector from each of four rows, weighted by the Gaussians along x."""
    return (
        point[_ALONG_X] * load(weights, first)
        + point[_ALONG_X + 1] * load(weights, first + stride)
        + point[_ALONG_X + 2] * load(weights, first + 2 * stride)
        + point[_ALONG_X + 3] * load(weights, first + 3 * stride)
    )


@inlined_subkernel
def _output(weights: Row, corner: int, strides: Strides, point: Row, is_wide: bool) -> Vector:
    """Return W' S(x) in parts: as many centres as fit in a vector are still to be added up."""
    first = second = splat(-0.0)
    for j in range(NEIGHBOURS):
        start = corner + j * strides[1]
        first += point[_ALONG_Y + j] * _sum_rows(weights, start, strides[0], point)
    parts = first * load(point, _ALONG_Z)
    if is_wide:
        for j in range(NEIGHBOURS):
            start = corner + j * strides[1] + LANES
            second += point[_ALONG_Y + j] * _sum_rows(weights, start, strides[0], point)
        parts += second * load(point, _ALONG_Z + LANES)
    return parts


@subkernel
def _add_up(parts: Vector, is_wide: bool) -> Vector:
    """Return the whole of `_output`, repeated to fill the vector."""
    parts += swap_halves(parts)
    return parts if is_wide else parts + swap_pairs(parts)


@subkernel
def _lower_row(
    weights: Row, start: int, is_wide: bool, share: float, by: tuple[Vector, Vector]
) -> None:
    first, second = load(weights, start), load(weights, start + LANES * is_wide)
    store(weights, start, first - share * by[0])
    if is_wide:
        store(weights, start + LANES, second - share * by[1])


@inlined_subkernel
def _descend(
    weights: Row, corner: int, strides: Strides, point: Row, is_wide: bool, by: Vector
) -> None:
    """Update the weights: W <- W - S(x) by'."""
    a, b, c, d = point[_ALONG_X], point[_ALONG_X + 1], point[_ALONG_X + 2], point[_ALONG_X + 3]
    first, second = by * load(point, _ALONG_Z), by * load(point, _ALONG_Z + LANES)
    for j in range(NEIGHBOURS):
        start, share = corner + j * strides[1], point[_ALONG_Y + j]
        change = share * first, share * second
        # If this were a loop, LLVM would reorder its products into twice as many instructions.
        _lower_row(weights, start, is_wide, a, change)
        _lower_row(weights, start + strides[0], is_wide, b, change)
        _lower_row(weights, start + 2 * strides[0], is_wide, c, change)
        _lower_row(weights, start + 3 * strides[0], is_wide, d, change)


@kernel
def _learn(
    terms: Signal,
    corners: Indices,
    strides: Strides,
    size: int,
    outputs: int,
    passes: int,
    observer_gain: float,
    unit: float,
) -> Table:
    """Train an observer. Return (outputs, points): W' S(x), with W averaged over the last pass."""
    n, is_wide, weights = len(terms), outputs > 2, np.zeros(size, np.float32)
    results = np.zeros((n, LANES), np.float32)
    for _ in range(passes):
        error = splat(0)
        output = _add_up(_output(weights, corners[0], strides, terms[0], is_wide), is_wide)
        for k in range(n - 1):
            error = observer_gain * error + output - repeat_first_half(load(terms, (k, _STEP)))
            update = terms[k, _RATE] * error
            # The next output is read before this update is stored, and corrected for it.
            # That way it need not wait for the stores.
            parts = _output(weights, corners[k + 1], strides, terms[k + 1], is_wide)
            output = _add_up(parts, is_wide) - terms[k, _OVERLAP] * update
            _descend(weights, corners[k], strides, terms[k], is_wide, update)
            store(results, (k, 0), update)
    for k in range(n - 1):
        # An update counts in the mean only for the rest of the pass.
        _descend(weights, corners[k], strides, terms[k], is_wide, -k / n * load(results, (k, 0)))
    for k in range(n):
        store(results, (k, 0), _output(weights, corners[k], strides, terms[k], is_wide))
    # In float32, two of a single output's thousand values would often be equal by chance.
    learned = np.zeros((outputs, n))
    for row in range(outputs):
        for lane in range(row, LANES, 4 if is_wide else 2):
            for k in range(n):
                learned[row, k] += unit * results[k, np.uintp(lane)]
    return learned
