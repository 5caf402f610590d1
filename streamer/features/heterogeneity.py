"""How irregular a trajectory is, in time and in space (Sun et al. 2020).

Each function takes (points, 3) and returns 0 for a trajectory too short or too still to measure.
"""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Table, Values, as_axes, kernel, part
from streamer.dsp.kernels.rows import tallest, vertex, whole
from streamer.dsp.kernels.simd import LANES, load, lower, lowest, splat, store, total
from streamer.dsp.signal import Floats, Mask

LYAPUNOV_STEPS = 10  # d in Sun's equation 4
_MIN_POINTS = 4 * LYAPUNOV_STEPS
_DECAYS = np.geomspace(0.02, 50, 96)  # the values of lambda that are tried
_BINS = 256  # of the spectrum; beyond them the fitted curve has no weight
_RATIOS = np.exp(-0.1 * _DECAYS)  # of each curve, from one bin to the next
_CURVE_ENERGIES = (1 - _RATIOS ** (2 * _BINS)) / (1 - _RATIOS**2)


def temporal_heterogeneity(trajectory: Floats) -> float:
    """Return THI: a third of the norm of the three axes' spectral decay rates.

    An axis's rate is the lambda for which k exp(-0.1 lambda w) best fits its amplitude spectrum,
    where k is the spectrum's peak and w counts bins from the tallest down. In order of frequency,
    spliced beats give a comb, and the fit would measure the number of beats.
    """
    if len(trajectory) < _MIN_POINTS:
        return 0.0
    spectra = np.abs(np.fft.rfft(as_axes(trajectory)))
    spectra.sort()
    return math.hypot(*(_fit_decay(spectrum) for spectrum in spectra)) / 3


def spatial_heterogeneity(trajectory: Floats) -> float:
    """Return SHI: how fast neighbouring points part, in the form of a Lyapunov exponent."""
    if len(trajectory) < _MIN_POINTS:
        return 0.0
    return _divergence(as_axes(trajectory))


def spatial_lempel_ziv(trajectory: Floats) -> float:
    """Return a third of the norm of the Lempel-Ziv complexities of the three direction series.

    Axis k's series is its step divided by the length of the step along the other two axes, and
    becomes binary at its mean.
    """
    if len(trajectory) < _MIN_POINTS or not (directions := _directions(as_axes(trajectory))).size:
        return 0.0
    random_words = directions.shape[1] / math.log2(directions.shape[1])
    return math.hypot(*(count_words(bits) / random_words for bits in directions)) / 3


@kernel
def _fit_decay(rising: Values) -> float:
    """The squared error is |curve|^2 - 2 curve . spectrum, and Horner's rule gives the product."""
    if not rising[-1] > 0:
        return 0.0
    fits = np.zeros(len(_DECAYS))
    for amplitude in rising[max(0, len(rising) - _BINS) :]:
        for i in range(len(fits)):
            fits[i] = fits[i] * _RATIOS[i] + amplitude
    for i in range(len(fits)):
        fits[i] = 2 * fits[i] / rising[-1] - _CURVE_ENERGIES[i]
    return _DECAYS[0] * (_DECAYS[1] / _DECAYS[0]) ** vertex(fits, tallest(fits, 0, len(fits)))


@part
def _squared_distance(axes: Table, i: int, j: int) -> float:
    x, y, z = axes[0, i] - axes[0, j], axes[1, i] - axes[1, j], axes[2, i] - axes[2, j]
    return x * x + y * y + z * z


@kernel
def _divergence(axes: Table) -> float:
    """The mean, over every d-th point, of ln(distance after d steps / distance to its nearest).

    Points within d steps of each other are one stretch of the path, and no neighbours.
    """
    n = axes.shape[1] - LYAPUNOV_STEPS
    points = np.zeros((3, whole(n, LANES)), np.float32)
    for axis in range(3):
        for j in range(n):
            points[axis, j] = axes[axis, j]
    barred, squared = np.empty(points.shape[1], np.float32), np.empty(points.shape[1], np.float32)
    for j in range(len(barred)):
        barred[j] = 0 if j < n else np.inf
    logs, count = 0.0, 0
    for i in range(0, n, LYAPUNOV_STEPS):
        for j in range(max(0, i - 2 * LYAPUNOV_STEPS), min(n, i + LYAPUNOV_STEPS + 1)):
            barred[j] = np.inf if j >= i - LYAPUNOV_STEPS else 0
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
        now = _squared_distance(axes, i, nearest)
        later = _squared_distance(axes, i + LYAPUNOV_STEPS, nearest + LYAPUNOV_STEPS)
        if now > 0 and later > 0:
            logs, count = logs + 0.5 * math.log(later / now), count + 1
    return logs / count if count else 0.0


@kernel
def _directions(axes: Table) -> Mask:
    """Return the three binary series, or none for a trajectory that never moves."""
    n, moves = axes.shape[1] - 1, False
    bits, slopes = np.empty((3, n), np.bool_), np.empty(n)
    for axis in range(3):
        x, y, z = axes[axis], axes[(axis + 1) % 3], axes[(axis + 2) % 3]
        mean = 0.0
        for i in range(n):
            across = math.sqrt((y[i + 1] - y[i]) ** 2 + (z[i + 1] - z[i]) ** 2)
            slopes[i] = (x[i + 1] - x[i]) / across if across > 0 else 0.0
            mean, moves = mean + slopes[i], moves | (across > 0)
        for i in range(n):
            bits[axis, i] = slopes[i] > mean / n
    return bits[: 3 * moves]


@kernel
def count_words(bits: Mask) -> int:
    """Count the words of Lempel and Ziv (1976): each is the shortest that is not a copy.

    `sources` has a bit for each place that a copy of the word so far has reached.
    """
    n, one, size = len(bits), np.uint64(1), len(bits) // 64 + 1
    places, sources = np.zeros((2, size), np.uint64), np.zeros(size, np.uint64)
    for i in range(n):
        places[int(bits[i]), i >> 6] |= one << np.uint64(i & 63)
    words = end = 0
    while end < n:
        words, is_copy = words + 1, True
        for k in range(size):
            below = min(max(end - 64 * k, 0), 64)
            sources[k] = ~np.uint64(0) if below == 64 else (one << np.uint64(below)) - one
        while is_copy and end < n:
            carry = found = np.uint64(0)
            for k in range((end >> 6) + 1):
                kept = sources[k] & places[int(bits[end]), k]
                sources[k], carry, found = kept << one | carry, kept >> np.uint64(63), found | kept
            is_copy, end = found != 0, end + 1
    return words
