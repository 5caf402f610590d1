"""The cardiodynamicsgram: the dynamics of the ST-T loop, found by deterministic learning.

A network of Gaussians on a regular grid learns the map from a point of the trajectory to the step
that follows it. The cardiodynamicsgram is that network's output along the trajectory. The papers
give no parameters; see docs/methods.md for these.
"""

import numpy as np

from streamer.dsp.signal import Floats, Mask, kernel

RADIUS = 0.9  # the trajectory is scaled to this largest norm
GRID_STEP = 0.07
WIDTH = 0.056
NEIGHBOURS = 4  # centres evaluated along each axis; further ones weigh under 0.002
PASSES = 5
LEARNING_RATE = 0.5
OBSERVER_GAIN = 0.25

_HALF_GRID = int(RADIUS / GRID_STEP) + NEIGHBOURS // 2 + 1
_SIDE = 2 * _HALF_GRID + 1


def learn_dynamics(trajectory: Floats, continues: Mask) -> Floats:
    """Return the learned step at each point of a (points, 3) trajectory, in its own units.

    `continues[k]` is false where point k + 1 does not follow from point k, as between two beats.
    """
    scale = float(np.linalg.norm(trajectory, axis=1).max(initial=0)) / RADIUS
    if not 0 < scale < np.inf:
        return np.zeros(trajectory.shape)
    points = np.array(trajectory / scale, dtype=np.float64, order="C")
    return _learn(points, np.array(continues, dtype=np.bool_)) * scale


@kernel
def _learn(x: Floats, continues: Mask) -> Floats:
    """Train an observer, and return mean(W)' S(x) with W averaged over the last pass.

    z[k+1] = x[k] + a (z[k] - x[k]) + W' S(x[k])
    W <- W - g S(x[k]) (z[k+1] - x[k+1])' / |S(x[k])|^2
    """
    n, size = len(x), NEIGHBOURS**3
    basis = np.empty((n, size))
    cells = np.empty((n, size), np.uint32)
    along = np.empty((3, NEIGHBOURS))
    corner = np.empty(3, np.int64)
    for k in range(n):
        for axis in range(3):
            first = int(np.floor(x[k, axis] / GRID_STEP)) - NEIGHBOURS // 2 + 1
            corner[axis] = first + _HALF_GRID
            for i in range(NEIGHBOURS):
                along[axis, i] = np.exp(-(((x[k, axis] - (first + i) * GRID_STEP) / WIDTH) ** 2))
        for m in range(size):
            i, j, h = m // NEIGHBOURS**2, m // NEIGHBOURS % NEIGHBOURS, m % NEIGHBOURS
            basis[k, m] = along[0, i] * along[1, j] * along[2, h]
            cells[k, m] = ((corner[0] + i) * _SIDE + corner[1] + j) * _SIDE + corner[2] + h

    weights = np.zeros((_SIDE**3, 3))
    mean = np.zeros((_SIDE**3, 3))
    for number in range(PASSES):
        is_last = number == PASSES - 1
        if is_last:
            mean = weights.copy()
        ex = ey = ez = 0.0
        for k in range(n - 1):
            if not continues[k]:
                ex = ey = ez = 0.0
                continue
            fx = fy = fz = power = 0.0
            for m in range(size):
                s, cell = basis[k, m], cells[k, m]
                fx += s * weights[cell, 0]
                fy += s * weights[cell, 1]
                fz += s * weights[cell, 2]
                power += s * s
            ex = OBSERVER_GAIN * ex + x[k, 0] + fx - x[k + 1, 0]
            ey = OBSERVER_GAIN * ey + x[k, 1] + fy - x[k + 1, 1]
            ez = OBSERVER_GAIN * ez + x[k, 2] + fz - x[k + 1, 2]
            _descend(weights, cells[k], basis[k], LEARNING_RATE / power, ex, ey, ez)
            if is_last:  # an update counts in the mean for the rest of the pass
                _descend(mean, cells[k], basis[k], LEARNING_RATE / power * (1 - k / n), ex, ey, ez)

    learned = np.zeros((n, 3))
    for k in range(n):
        for axis in range(3):
            total = 0.0
            for m in range(size):
                total += basis[k, m] * mean[cells[k, m], axis]
            learned[k, axis] = total
    return learned


@kernel
def _descend(
    weights: Floats, cells: Floats, basis: Floats, rate: float, ex: float, ey: float, ez: float
) -> None:
    for m in range(len(cells)):
        step = rate * basis[m]
        weights[cells[m], 0] -= step * ex
        weights[cells[m], 1] -= step * ey
        weights[cells[m], 2] -= step * ez
