"""How irregular a trajectory is, in time and in space (Sun et al. 2020).

Each function takes (points, 3) and returns 0 for a trajectory too short or too still to measure.
"""

import math

import numpy as np
from scipy.fft import rfft

from streamer.dsp.signal import Floats, Mask, kernel

LYAPUNOV_STEPS = 10  # d in Sun's equation 4
_MIN_POINTS = 4 * LYAPUNOV_STEPS
_DECAYS = np.geomspace(0.02, 50, 96)  # the values of lambda that are tried
_BINS = 256  # of the spectrum; beyond them the fitted curve has no weight
_CURVES = np.exp(-0.1 * _DECAYS[:, None] * np.arange(_BINS))
_CURVE_ENERGIES = (_CURVES**2).sum(axis=1)


def temporal_heterogeneity(trajectory: Floats) -> float:
    """Return THI: a third of the norm of the three axes' spectral decay rates.

    An axis's rate is the lambda for which k exp(-0.1 lambda w) best fits its amplitude spectrum,
    where k is the spectrum's peak and w counts bins from the tallest down. In order of frequency,
    spliced beats give a comb, and the fit would measure the number of beats.
    """
    if len(trajectory) < _MIN_POINTS:
        return 0.0
    spectra = np.sort(np.abs(rfft(trajectory, axis=0)), axis=0)[::-1][:_BINS].T
    return math.hypot(*(_fit_decay(spectrum) for spectrum in spectra)) / 3


def spatial_heterogeneity(trajectory: Floats) -> float:
    """Return SHI: how fast neighbouring points part, in the form of a Lyapunov exponent."""
    if len(trajectory) < _MIN_POINTS:
        return 0.0
    return _divergence(np.array(trajectory.T, dtype=np.float64, order="C"))


def spatial_lempel_ziv(trajectory: Floats) -> float:
    """Return a third of the norm of the Lempel-Ziv complexities of the three direction series.

    Axis k's series is its step divided by the length of the step along the other two axes, and
    becomes binary at its mean.
    """
    if len(trajectory) < _MIN_POINTS or not np.ptp(trajectory, axis=0).any():
        return 0.0
    steps = np.diff(trajectory, axis=0)
    across = np.hypot(steps[:, [1, 2, 0]], steps[:, [2, 0, 1]])
    slopes = np.divide(steps, across, out=np.zeros(steps.shape), where=across > 0)
    random_words = len(steps) / math.log2(len(steps))
    return math.hypot(*(count_words(z > z.mean()) / random_words for z in slopes.T)) / 3


def _fit_decay(spectrum: Floats) -> float:
    if not spectrum.max() > 0:
        return 0.0
    errors = _CURVE_ENERGIES - 2 * _CURVES[:, : len(spectrum)] @ (spectrum / spectrum.max())
    best = int(errors.argmin())
    if best in (0, len(errors) - 1):
        return float(_DECAYS[best])
    before, at, after = errors[best - 1 : best + 2]
    shift = (before - after) / (2 * (before - 2 * at + after))  # the vertex of the parabola
    return float(_DECAYS[best] * (_DECAYS[1] / _DECAYS[0]) ** shift)


@kernel
def _divergence(axes: Floats) -> float:
    """The mean, over every d-th point, of ln(distance after d steps / distance to its nearest).

    Points within d steps of each other are one stretch of the path, and no neighbours.
    """
    x, y, z = axes[0], axes[1], axes[2]
    n = len(x) - LYAPUNOV_STEPS
    squared = np.empty(n)
    total, count = 0.0, 0
    for i in range(0, n, LYAPUNOV_STEPS):
        for j in range(n):
            squared[j] = (x[j] - x[i]) ** 2 + (y[j] - y[i]) ** 2 + (z[j] - z[i]) ** 2
        squared[max(0, i - LYAPUNOV_STEPS) : i + LYAPUNOV_STEPS + 1] = np.inf
        nearest = squared.argmin()
        a, b = i + LYAPUNOV_STEPS, nearest + LYAPUNOV_STEPS
        later = (x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2 + (z[a] - z[b]) ** 2
        if squared[nearest] > 0 and later > 0:
            total += 0.5 * np.log(later / squared[nearest])
            count += 1
    return total / count if count else 0.0


@kernel
def count_words(bits: Mask) -> int:
    """Count the words of Lempel and Ziv (1976): each is the shortest that is not a copy."""
    n, start, words = len(bits), 0, 0
    while start < n:
        longest = 0
        for source in range(start):
            if start + longest == n:
                break
            if bits[source + longest] != bits[start + longest]:
                continue
            length = 0
            while start + length < n and bits[source + length] == bits[start + length]:
                length += 1
            longest = max(longest, length)
        start += longest + 1
        words += 1
    return words
