"""Searching a path for the points that come nearest to one another."""

import numpy as np

from streamer.dsp.kernels.compiler import Table, kernel
from streamer.dsp.kernels.rows import round_up
from streamer.dsp.kernels.simd import LANES, load, lower, lowest, splat, store, total
from streamer.dsp.signal import Indices


@kernel
def nearest_points(axes: Table, n: int, step: int) -> Indices:
    """For every `step`th of the first `n` points of (3, points), return the nearest of those `n`
    that is more than `step` points away along the path."""
    points = np.zeros((3, round_up(n, LANES)), np.float32)
    for axis in range(3):
        for j in range(n):
            points[axis, j] = axes[axis, j]
    barred, squared = np.empty(points.shape[1], np.float32), np.empty(points.shape[1], np.float32)
    for j in range(len(barred)):
        barred[j] = 0 if j < n else np.inf
    found = np.empty((n + step - 1) // step, np.intp)
    for i in range(0, n, step):
        for j in range(max(0, i - 2 * step), min(n, i + step + 1)):
            barred[j] = np.inf if j >= i - step else 0
        here_x, here_y, here_z, least = points[0, i], points[1, i], points[2, i], splat(np.inf)
        for j in range(0, n, LANES):
            x, y = load(points, (0, j)) - here_x, load(points, (1, j)) - here_y
            z = load(points, (2, j)) - here_z
            distances = load(barred, j) + x * x + y * y + z * z
            store(squared, j, distances)
            least = lower(distances, least)
        smallest, nearest = lowest(least), 0
        while nearest + LANES < n and not total(load(squared, nearest) == smallest):
            nearest += LANES
        while nearest + 1 < n and squared[nearest] != smallest:
            nearest += 1
        found[i // step] = nearest
    return found
