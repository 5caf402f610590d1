"""Searching a path for the points that come nearest to one another."""

import numpy as np

from streamer.dsp.kernels.compiler import Table, kernel
from streamer.dsp.kernels.rows import round_up
from streamer.dsp.kernels.simd import LANES, higher, load, lower, lowest, splat, store
from streamer.dsp.signal import Indices

_BLOCK = 4 * LANES


@kernel
def nearest_points(axes: Table, n: int, step: int) -> Indices:
    """For every `step`th of the first `n` points of (3, points) or (1, points), return the nearest
    of those `n` that is more than `step` points away along the path. Of equals it is the first.

    The scan notes only the block in which the least distance lies, which is then searched.
    """
    size, is_line = round_up(n, _BLOCK), len(axes) == 1
    points, squared = np.empty((len(axes), size), np.float32), np.empty(size, np.float32)
    for axis in range(len(axes)):
        for j in range(n):
            points[axis, j] = axes[axis, j]
        for j in range(n, size):
            points[axis, j] = np.inf
    found = np.empty((n + step - 1) // step, np.intp)
    for i in range(0, n, step):
        # Move the point's own stretch out of reach, and bring back what is no longer in it.
        for j in range(max(0, i - 2 * step), min(n, i + step + 1)):
            points[0, np.uintp(j)] = np.inf if j >= i - step else axes[0, np.uintp(j)]
        here_x, here_y, here_z = splat(axes[0, i]), splat(axes[1 - is_line, i]), splat(axes[-1, i])
        least, where = splat(np.inf), splat(0)
        for start in range(0, size, _BLOCK):
            before = least
            for part in range(_BLOCK // LANES):
                j = start + part * LANES
                x = load(points, (0, j)) - here_x
                distances = x * x
                if not is_line:
                    y, z = load(points, (1, j)) - here_y, load(points, (2, j)) - here_z
                    distances += y * y + z * z
                store(squared, j, distances)
                least = lower(distances, least)
            where = higher(where, (before > least) * start)
        smallest = lowest(least)
        nearest = int(lowest(where + (least > smallest) * size))
        while nearest + 1 < n and squared[np.uintp(nearest)] != smallest:
            nearest += 1
        found[i // step] = nearest
    return found
