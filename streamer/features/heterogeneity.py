"""How irregular a trajectory is, in time and in space (Sun et al. 2020).

Each function takes (points, 3) and returns 0 for a trajectory too short or too still to measure.
A trajectory on a line that is oblique to all three axes, as one lead gives, has the same indices
whatever the line's direction. It can be given as (points, 1), which saves two thirds of the work.
"""

import math
from collections.abc import Sequence

import numpy as np

from streamer.dsp.kernels.compiler import Row, Table, as_axes, kernel, subkernel
from streamer.dsp.kernels.lempel_ziv import count_words
from streamer.dsp.kernels.nearest_points import nearest_points
from streamer.dsp.kernels.rows import argmax, parabolic_peak
from streamer.dsp.kernels.spectra import amplitude_spectra
from streamer.dsp.signal import Floats, Indices, Mask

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
    spectra = amplitude_spectra(as_axes(trajectory))
    spectra.sort()
    return _third_of_norm([_fit_decay(spectra[axis]) for axis in range(len(spectra))])


def spatial_heterogeneity(trajectory: Floats) -> float:
    """Return SHI: how fast neighbouring points move apart, in the form of a Lyapunov exponent."""
    if len(trajectory) < _MIN_POINTS:
        return 0.0
    axes = as_axes(trajectory)
    return _divergence(axes, nearest_points(axes, len(trajectory) - LYAPUNOV_STEPS, LYAPUNOV_STEPS))


def spatial_lempel_ziv(trajectory: Floats) -> float:
    """Return a third of the norm of the Lempel-Ziv complexities of the three direction series.

    Axis k's series is its step divided by the length of the step along the other two axes, and
    becomes binary at its mean.
    """
    if len(trajectory) < _MIN_POINTS or not (directions := _directions(as_axes(trajectory))).size:
        return 0.0
    random_words = directions.shape[1] / math.log2(directions.shape[1])
    words = [count_words(directions[axis]) for axis in range(len(directions))]
    return _third_of_norm(words) / random_words


def _third_of_norm(by_axis: Sequence[float]) -> float:
    """A line has one value, which holds for all three axes."""
    return math.hypot(*by_axis) * math.sqrt(3 / len(by_axis)) / 3


@kernel
def _fit_decay(rising: Row) -> float:
    """Return the decay rate that best fits a spectrum, which is sorted from low to high.

    But for a constant, the squared error is |curve|^2 - 2 curve . spectrum. Horner's rule gives
    that product for every rate in `_DECAYS`.
    """
    if not rising[-1] > 0:
        return 0.0
    tallest, fits = np.zeros(_BINS), np.zeros(len(_DECAYS))
    count = min(len(rising), _BINS)
    for k in range(count):
        tallest[np.uintp(_BINS - count + k)] = rising[np.uintp(len(rising) - count + k)]
    for k in range(0, _BINS, 4):  # four bins at a time, to store less often
        a, b, c, d = tallest[k], tallest[k + 1], tallest[k + 2], tallest[k + 3]
        for i in range(len(_DECAYS)):
            ratio = _RATIOS[i]
            fits[i] = (((fits[i] * ratio + a) * ratio + b) * ratio + c) * ratio + d
    for i in range(len(fits)):
        fits[i] = 2 * fits[i] / rising[-1] - _CURVE_ENERGIES[i]
    return _DECAYS[0] * (_DECAYS[1] / _DECAYS[0]) ** parabolic_peak(
        fits, argmax(fits, 0, len(fits))
    )


@subkernel
def _squared_distance(axes: Table, i: int, j: int) -> float:
    squared = 0.0
    for axis in range(len(axes)):
        squared += (axes[axis, i] - axes[axis, j]) * (axes[axis, i] - axes[axis, j])
    return squared


@kernel
def _divergence(axes: Table, neighbours: Indices) -> float:
    """Return the mean, over every d-th point, of ln(distance after d steps / distance now).

    The distance is to the point's nearest neighbour. Points within d steps of each other are one
    stretch of the path, and do not count as neighbours.
    """
    n, logs, count = axes.shape[1] - LYAPUNOV_STEPS, 0.0, 0
    for i in range(0, n, LYAPUNOV_STEPS):
        nearest = neighbours[i // LYAPUNOV_STEPS]
        now = _squared_distance(axes, i, nearest)
        later = _squared_distance(axes, i + LYAPUNOV_STEPS, nearest + LYAPUNOV_STEPS)
        if now > 0 and later > 0:
            logs, count = logs + 0.5 * math.log(later / now), count + 1
    return logs / count if count else 0.0


@kernel
def _directions(axes: Table) -> Mask:
    """Return each axis's binary series, or none for a trajectory that never moves."""
    n, count, moves = axes.shape[1] - 1, len(axes), False
    bits, slopes = np.empty((count, n), np.bool_), np.empty(n)
    for axis in range(count):
        # On a line all three are one series. Its slopes are then right but for a common factor.
        x, y, z = axes[axis], axes[(axis + 1) % count], axes[(axis + 2) % count]
        mean = 0.0
        for i in range(n):
            step_y, step_z = y[i + 1] - y[i], z[i + 1] - z[i]
            across = math.sqrt(step_y * step_y + step_z * step_z)
            slopes[i] = (x[i + 1] - x[i]) / across if across > 0 else 0.0
            mean, moves = mean + slopes[i], moves | (across > 0)
        for i in range(n):
            bits[axis, i] = slopes[i] > mean / n
    return bits[: count * moves]
