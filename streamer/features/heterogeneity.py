"""How irregular a trajectory is, in time and in space (Sun et al. 2020).

Each function takes (points, 3) and returns 0 for a trajectory too short or too still to measure.
"""

import math

import numpy as np

from streamer.dsp.kernels.bit_counting import count_words
from streamer.dsp.kernels.compiler import Table, Values, as_axes, kernel, subkernel
from streamer.dsp.kernels.nearest_points import nearest_points
from streamer.dsp.kernels.rows import argmax, parabolic_peak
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
    """Return SHI: how fast neighbouring points move apart, in the form of a Lyapunov exponent."""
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
    """Return the decay rate that best fits a spectrum, which is sorted from low to high.

    But for a constant, the squared error is |curve|^2 - 2 curve . spectrum. Horner's rule gives
    that product for every rate in `_DECAYS`.
    """
    if not rising[-1] > 0:
        return 0.0
    fits = np.zeros(len(_DECAYS))
    for amplitude in rising[max(0, len(rising) - _BINS) :]:
        for i in range(len(fits)):
            fits[i] = fits[i] * _RATIOS[i] + amplitude
    for i in range(len(fits)):
        fits[i] = 2 * fits[i] / rising[-1] - _CURVE_ENERGIES[i]
    return _DECAYS[0] * (_DECAYS[1] / _DECAYS[0]) ** parabolic_peak(
        fits, argmax(fits, 0, len(fits))
    )


@subkernel
def _squared_distance(axes: Table, i: int, j: int) -> float:
    x, y, z = axes[0, i] - axes[0, j], axes[1, i] - axes[1, j], axes[2, i] - axes[2, j]
    return x * x + y * y + z * z


@kernel
def _divergence(axes: Table) -> float:
    """Return the mean, over every d-th point, of ln(distance after d steps / distance now).

    The distance is to the point's nearest neighbour. Points within d steps of each other are one
    stretch of the path, and do not count as neighbours.
    """
    n, logs, count = axes.shape[1] - LYAPUNOV_STEPS, 0.0, 0
    neighbours = nearest_points(axes, n, LYAPUNOV_STEPS)
    for i in range(0, n, LYAPUNOV_STEPS):
        nearest = neighbours[i // LYAPUNOV_STEPS]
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
