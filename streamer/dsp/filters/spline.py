"""A baseline through the PR segments."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
from streamer.dsp.signal import Indices


@kernel
def _curvatures(knots: Indices, levels: Values) -> Values:
    """Return a natural cubic spline's second derivative at each knot, by Thomas's algorithm."""
    curvatures, factors = np.zeros(len(knots)), np.zeros(len(knots))
    for i in range(1, len(knots) - 1):
        before, after = knots[i] - knots[i - 1], knots[i + 1] - knots[i]
        bend = 6 * ((levels[i + 1] - levels[i]) / after - (levels[i] - levels[i - 1]) / before)
        pivot = 2 * (before + after) - before * factors[i - 1]
        factors[i], curvatures[i] = after / pivot, (bend - before * curvatures[i - 1]) / pivot
    for i in range(len(knots) - 2, 0, -1):
        curvatures[i] -= factors[i] * curvatures[i + 1]
    return curvatures


@subkernel
def _subtract_cubic(row: Row, x: float, a: float, b: float, c: float, d: float) -> None:
    """Subtract a + bt + ct^2 + dt^3, where t is `x` at the first sample."""
    for i in range(len(row)):
        t = np.float32(x) + np.float32(np.int32(i))
        row[i] -= np.float32(a) + t * (np.float32(b) + t * (np.float32(c) + t * np.float32(d)))


@kernel
def subtract_spline(signal: Signal, r: Indices, start: int, stop: int) -> None:
    """Subtract a spline whose knots are each lead's mean from `start` to `stop` after each of `r`.

    `r` must rise strictly. A cubic would diverge beyond the outer knots, so there it is level.
    """
    levels, offset, length = np.empty(len(r)), (start + stop - 1) / 2, signal.shape[1]
    for lead in range(len(signal)):
        row = signal[lead]
        for i in range(len(r)):
            levels[i] = 0
            for k in range(r[i] + start, r[i] + stop):
                levels[i] += row[min(max(k, 0), length - 1)] / (stop - start)
        curvatures = _curvatures(r, levels)
        first = max(0, math.ceil(r[0] + offset))
        _subtract_cubic(row[:first], 0.0, levels[0], 0.0, 0.0, 0.0)
        for i in range(len(r) - 1):
            last, span = max(0, math.ceil(r[i + 1] + offset)), r[i + 1] - r[i]
            here, there, x = curvatures[i], curvatures[i + 1], first - r[i] - offset
            slope = (levels[i + 1] - levels[i]) / span - span * (2 * here + there) / 6
            _subtract_cubic(
                row[first:last], x, levels[i], slope, here / 2, (there - here) / span / 6
            )
            first = last
        _subtract_cubic(row[first:], 0.0, levels[-1], 0.0, 0.0, 0.0)
