"""Deterministic learning with a network of Gaussians on a regular grid in three dimensions.

Positions are (3, points), in grid steps. `streamer.features.cdg` has the method and its parameters.
"""

import math

import numpy as np

from streamer.dsp.kernels.compiler import (
    Row,
    Signal,
    Strides,
    Table,
    kernel,
    subkernel,
)
from streamer.dsp.kernels.rows import (
    exp2,
    round_up,
)
from streamer.dsp.kernels.simd import (
    LANES,
    Vector,
    load,
    splat,
    store,
    swap_halves,
)
from streamer.dsp.signal import Floats, Indices

NEIGHBOURS = 4  # the nearest centres along each axis are evaluated; further ones weigh under 0.002

# A centre's weights take half a vector: x, y, z and a zero. So the nearest centres are 16 rows
# along z, of two vectors each.
_CELL, _ROWS = LANES // 2, NEIGHBOURS**2
assert NEIGHBOURS * _CELL == 2 * LANES
# The columns of a point's terms: the Gaussians of the rows, those along z, the step, the rate.
_ALONG_Z, _STEP, _RATE = _ROWS, _ROWS + 2 * LANES, _ROWS + 3 * LANES


@kernel
def _place_on_grid(x: Table) -> tuple[Indices, Strides, int]:
    """Lay out a grid that is just large enough for the path.

    Return where each point's nearest centres begin among the weights, how far apart the weights
    are along x and y, and the number of weights.
    """
    corners, size, strides = np.zeros(x.shape[1], np.intp), _CELL, (0, 0)
    for axis in (2, 1, 0):
        low = high = math.floor(x[axis, 0])
        for k in range(len(corners)):
            low, high = min(low, math.floor(x[axis, k])), max(high, math.floor(x[axis, k]))
        for k in range(len(corners)):
            corners[k] += (math.floor(x[axis, k]) - low) * size
        size, strides = size * (high - low + NEIGHBOURS), (size, strides[0])
    return corners, strides, size


@kernel
def _describe_points(x: Table, steepness: float, learning_rate: float) -> Signal:
    """Return what training needs of each point. S(x) is a product of a Gaussian on each axis."""
    n = x.shape[1]
    fractions = np.zeros(round_up(n, LANES), np.float32)
    along = np.empty((3, NEIGHBOURS, len(fractions)), np.float32)
    for axis in range(3):
        for k in range(n):
            fractions[k] = x[axis, k] - np.floor(x[axis, k])
        for i in range(NEIGHBOURS):
            for k in range(0, n, LANES):
                distance = load(fractions, k) + (NEIGHBOURS // 2 - 1 - i)
                store(along, (axis, i, k), exp2(steepness * distance * distance))
    terms = np.zeros((n, _RATE + LANES), np.float32)
    for k in range(n):
        for i in range(NEIGHBOURS):
            for j in range(NEIGHBOURS):
                terms[k, i * NEIGHBOURS + j] = along[0, i, k] * along[1, j, k]
                terms[k, _ALONG_Z + i * _CELL + j] = along[2, i, k]
        power = np.float32(1)
        for axis in range(3):
            step = x[axis, min(k + 1, n - 1)] - x[axis, k]
            terms[k, _STEP + axis] = terms[k, _STEP + _CELL + axis] = step
            squares = np.float32(0)
            for i in range(NEIGHBOURS):
                squares += along[axis, i, k] * along[axis, i, k]
            power *= squares
        terms[k, _RATE] = learning_rate / power
    return terms


@subkernel
def _output(weights: Row, corner: int, strides: Strides, terms: Signal, k: int) -> Vector:
    """Return W' S(x[k]), once in each half of the vector."""
    a = b = c = d = splat(0)
    for row in range(0, _ROWS, 2):
        here = corner + row // NEIGHBOURS * strides[0] + row % NEIGHBOURS * strides[1]
        there = here + strides[1]
        a += terms[k, row] * load(weights, here)
        b += terms[k, row] * load(weights, here + LANES)
        c += terms[k, row + 1] * load(weights, there)
        d += terms[k, row + 1] * load(weights, there + LANES)
    halves = (a + c) * load(terms, (k, _ALONG_Z)) + (b + d) * load(terms, (k, _ALONG_Z + LANES))
    return halves + swap_halves(halves)


@subkernel
def _descend(
    weights: Row, corner: int, strides: Strides, terms: Signal, k: int, by: Vector
) -> None:
    """Update the weights: W <- W - S(x[k]) by'."""
    first, second = by * load(terms, (k, _ALONG_Z)), by * load(terms, (k, _ALONG_Z + LANES))
    for row in range(_ROWS):
        here = corner + row // NEIGHBOURS * strides[0] + row % NEIGHBOURS * strides[1]
        share = terms[k, row]
        store(weights, here, load(weights, here) - share * first)
        store(weights, here + LANES, load(weights, here + LANES) - share * second)


@kernel
def _learn(
    terms: Signal, corners: Indices, strides: Strides, size: int, passes: int, observer_gain: float
) -> Row:
    """Train an observer, and return its weights W, averaged over the last pass."""
    n, weights = len(terms), np.zeros(size, np.float32)
    updates = np.zeros((n, LANES), np.float32)
    for _ in range(passes):
        error = splat(0)
        for k in range(n - 1):
            output = _output(weights, corners[k], strides, terms, k)
            error = observer_gain * error - load(terms, (k, _STEP)) + output
            store(updates, (k, 0), terms[k, _RATE] * error)
            _descend(weights, corners[k], strides, terms, k, terms[k, _RATE] * error)
    for k in range(n - 1):  # an update counts in the mean only for the rest of the pass
        _descend(weights, corners[k], strides, terms, k, -k / n * load(updates, (k, 0)))
    return weights


@kernel
def _recall(terms: Signal, corners: Indices, strides: Strides, weights: Row, unit: float) -> Table:
    learned, output = np.empty((3, len(terms))), np.empty(LANES, np.float32)
    for k in range(len(terms)):
        store(output, 0, _output(weights, corners[k], strides, terms, k))
        for axis in range(3):
            learned[axis, k] = unit * output[axis]
    return learned


def learn_steps(
    x: Floats, unit: float, *, width: float, passes: int, learning_rate: float, observer_gain: float
) -> Floats:
    """Train a network along a path, and return its output there: (3, points), times `unit`."""
    corners, strides, size = _place_on_grid(x)
    terms = _describe_points(x, -((1 / width) ** 2) / math.log(2), learning_rate)
    weights = _learn(terms, corners, strides, size, passes, observer_gain)
    return _recall(terms, corners, strides, weights, unit)
