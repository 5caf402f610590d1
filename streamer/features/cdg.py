"""The cardiodynamicsgram: the dynamics of the ST-T loop, found by deterministic learning.

A network of Gaussians on a regular grid learns the map from a point of the trajectory to the step
that follows it. The cardiodynamicsgram is that network's output along the trajectory. The papers
give no parameters; see docs/methods.md for these.
"""

import numpy as np

from streamer.dsp.signal import Floats, Indices, kernel

RADIUS = 0.9  # the trajectory is scaled to this largest norm
GRID_STEP = 0.03
WIDTH = 0.024
NEIGHBOURS = 4  # centres evaluated along each axis; further ones weigh under 0.002
PASSES = 5
LEARNING_RATE = 0.5
OBSERVER_GAIN = 0.25


def learn_dynamics(
    trajectory: Floats, *, grid_step: float = GRID_STEP, passes: int = PASSES
) -> Floats:
    """Return the learned step at each point of a (points, 3) trajectory, in its own units.

    The Gaussians' width keeps its ratio to `grid_step`.
    """
    scale = float(np.linalg.norm(trajectory, axis=1).max(initial=0)) / RADIUS
    if not 0 < scale < np.inf:
        return np.zeros(trajectory.shape)
    points = np.array(trajectory / scale, dtype=np.float64, order="C")
    basis, centres = _nearby_gaussians(points / grid_step)
    return _learn(points, basis, centres, passes) * scale


@kernel
def _nearby_gaussians(x: Floats) -> tuple[Floats, Indices]:
    """For points in grid steps, return S(x) at the nearest centres, and those centres' numbers.

    Centres are numbered as the path meets them, so only they need weights.
    """
    n, size = len(x), NEIGHBOURS**3
    half = int(np.abs(x).max()) + NEIGHBOURS // 2 + 1
    side = 2 * half + 1
    numbers = np.zeros(side**3, np.int32)
    basis = np.empty((n, size))
    centres = np.empty((n, size), np.uint32)
    along = np.empty((3, NEIGHBOURS))
    corner = np.empty(3, np.int64)
    met = 0
    for k in range(n):
        for axis in range(3):
            first = int(np.floor(x[k, axis])) - NEIGHBOURS // 2 + 1
            corner[axis] = first + half
            for i in range(NEIGHBOURS):
                along[axis, i] = np.exp(-(((x[k, axis] - first - i) * GRID_STEP / WIDTH) ** 2))
        for m in range(size):
            i, j, h = m // NEIGHBOURS**2, m // NEIGHBOURS % NEIGHBOURS, m % NEIGHBOURS
            basis[k, m] = along[0, i] * along[1, j] * along[2, h]
            cell = ((corner[0] + i) * side + corner[1] + j) * side + corner[2] + h
            if not numbers[cell]:
                met += 1
                numbers[cell] = met
            centres[k, m] = numbers[cell] - 1
    return basis, centres  # type: ignore[return-value]


@kernel
def _learn(x: Floats, basis: Floats, centres: Indices, passes: int) -> Floats:
    """Train an observer, and return mean(W)' S(x) with W averaged over the last pass.

    z[k+1] = x[k] + a (z[k] - x[k]) + W' S(x[k])
    W <- W - g S(x[k]) (z[k+1] - x[k+1])' / |S(x[k])|^2
    """
    n, size = basis.shape
    weights = np.zeros((int(centres.max()) + 1, 3))
    mean = weights
    for number in range(passes):
        is_last = number == passes - 1
        if is_last:
            mean = weights.copy()
        ex = ey = ez = 0.0
        for k in range(n - 1):
            fx = fy = fz = power = 0.0
            for m in range(size):
                s, centre = basis[k, m], centres[k, m]
                fx += s * weights[centre, 0]
                fy += s * weights[centre, 1]
                fz += s * weights[centre, 2]
                power += s * s
            ex = OBSERVER_GAIN * ex + x[k, 0] + fx - x[k + 1, 0]
            ey = OBSERVER_GAIN * ey + x[k, 1] + fy - x[k + 1, 1]
            ez = OBSERVER_GAIN * ez + x[k, 2] + fz - x[k + 1, 2]
            rate = LEARNING_RATE / power
            _descend(weights, centres[k], basis[k], rate, ex, ey, ez)
            if is_last:  # an update counts in the mean for the rest of the pass
                _descend(mean, centres[k], basis[k], rate * (1 - k / n), ex, ey, ez)

    learned = np.zeros((n, 3))
    for k in range(n):
        for axis in range(3):
            total = 0.0
            for m in range(size):
                total += basis[k, m] * mean[centres[k, m], axis]
            learned[k, axis] = total
    return learned


@kernel
def _descend(
    weights: Floats, centres: Indices, basis: Floats, rate: float, ex: float, ey: float, ez: float
) -> None:
    for m in range(len(centres)):
        step = rate * basis[m]
        weights[centres[m], 0] -= step * ex
        weights[centres[m], 1] -= step * ey
        weights[centres[m], 2] -= step * ez
