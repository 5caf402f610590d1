"""Heart-rate total variability (Accardo et al.): 15 parameters of 5 minutes of RR intervals.

Ectopic beats are kept. An artefact is any stretch that no trusted interval covers.
"""

import math
from functools import lru_cache

import numpy as np

from streamer.dsp.signal import Floats, Indices, Mask

SEGMENT_S = 300
LINEAR = (
    *("mean_rr_ms", "sdrr_ms", "rmssd_ms", "rr50", "prr50"),
    *("lf_ms2", "hf_ms2", "lf_norm", "hf_norm", "lf_hf"),
)
NONLINEAR = ("sd1_ms", "sd2_ms", "sd1_sd2", "fractal_dimension", "beta")
PARAMETERS = LINEAR + NONLINEAR
RR_RANGE_S = (0.2, 3.0)
"""Intervals outside this are artefacts. The paper leaves that judgement to its Holter software."""

_RESAMPLED_HZ = 2
_MAX_ARTEFACT_SHARE, _MAX_ARTEFACT_S = 0.05, 10.0
_LF_HZ, _HF_HZ, _BETA_HZ = (0.041, 0.15), (0.151, 0.4), (0.002, 0.45)
_HIGUCHI_KMAX = 10
_JOIN_S = 0.1  # two windows may place one beat this far apart
_NO_VARIATION_MS = 1e-6
_TIMES_S = np.arange(0, SEGMENT_S, 1 / _RESAMPLED_HZ)
_STEPS = np.arange(1, _HIGUCHI_KMAX + 1)


def measure_hrv(ends_s: Floats, rr_s: Floats) -> dict[str, float] | str:
    """Return the parameters, or the reason why the segment is not accepted.

    `rr_s` are the trusted intervals that end in the segment, and `ends_s` their ends from its
    start. A ratio or an exponent is NaN if the rhythm has no variation to give it.
    """
    is_possible = (rr_s >= RR_RANGE_S[0]) & (rr_s <= RR_RANGE_S[1])
    ends_s, rr_s = ends_s[is_possible], rr_s[is_possible]
    holes_s = np.concatenate((ends_s - rr_s, [SEGMENT_S]))
    holes_s[1:] -= ends_s
    is_hole = holes_s > _JOIN_S
    # At either end, an interval that is still running is no artefact.
    is_hole[0], is_hole[-1] = holes_s[0] > RR_RANGE_S[1], holes_s[-1] > RR_RANGE_S[1]
    if holes_s.max() >= _MAX_ARTEFACT_S:
        return "long_artefact"
    if holes_s[is_hole].sum() >= _MAX_ARTEFACT_SHARE * SEGMENT_S:
        return "too_many_artefacts"
    rr_ms, follows = 1000 * rr_s, ~is_hole[1:-1]
    series = _resample(ends_s, rr_ms, follows)
    values = _beat_to_beat(rr_ms, follows) | _of_series(series)
    return {name: float(values[name]) for name in PARAMETERS}


def higuchi_dimension(series: Floats) -> float:
    """Return the slope of the log of the curve's length against that of 1/k (Higuchi 1988)."""
    later, weights = _higuchi_terms(len(series))
    lengths = np.vecdot(np.abs(series.take(later) - series), weights)
    return -_log_slope(_STEPS, lengths)


@lru_cache(maxsize=4)
def _higuchi_terms(length: int) -> tuple[Indices, Floats]:
    """Return, as (k, points), the point that lies k after each, and the weight of that step."""
    points, weights = np.arange(length), np.zeros((_HIGUCHI_KMAX, length))
    for k in range(1, _HIGUCHI_KMAX + 1):
        curves = points[:-k] % k  # each takes every kth point
        weights[k - 1, :-k] = 1 / np.bincount(curves)[curves] / k**3
    return np.minimum(points + _STEPS[:, None], length - 1), weights


def _log_slope(x: Floats | Indices, y: Floats) -> float:
    """Return the slope of the least-squares line through the logarithms."""
    log_x = _centred(np.log(x))
    return float(log_x.dot(np.log(np.maximum(y, 1e-300))) / log_x.dot(log_x))


def _centred(values: Floats) -> Floats:
    return values - float(values.sum()) / len(values)


def _sd(values: Floats) -> float:
    """Return the sample's standard deviation. numpy's takes several times as long."""
    centred = _centred(values)
    return math.sqrt(centred.dot(centred) / (len(values) - 1))


def _beat_to_beat(rr_ms: Floats, follows: Mask) -> dict[str, float]:
    before, after = rr_ms[:-1][follows], rr_ms[1:][follows]
    steps = after - before
    sd1, sd2 = _sd(steps) / math.sqrt(2), _sd(after + before) / math.sqrt(2)
    rr50 = int(np.count_nonzero(np.abs(steps) > 50 + _NO_VARIATION_MS))
    return {
        "mean_rr_ms": float(rr_ms.sum()) / len(rr_ms),
        "sdrr_ms": _sd(rr_ms),
        "rmssd_ms": math.sqrt(steps.dot(steps) / len(steps)),
        "rr50": rr50,
        "prr50": rr50 / len(rr_ms),
        "sd1_ms": sd1,
        "sd2_ms": sd2,
        "sd1_sd2": sd1 / sd2 if sd2 > _NO_VARIATION_MS else np.nan,
    }


def _resample(ends_s: Floats, rr_ms: Floats, follows: Mask) -> Floats:
    from scipy.interpolate import splev, splrep  # slow to import, and short records never need it

    times_s = np.minimum(np.maximum(_TIMES_S, ends_s[0]), ends_s[-1])
    # This is the not-a-knot spline, which CubicSpline takes far longer to give.
    spline: Floats = splev(times_s, splrep(ends_s, rr_ms, s=0))
    if follows.all():
        return spline
    # Across an artefact, a spline would add a slow swing with more power than the whole LF band.
    is_bridged = ~follows[np.searchsorted(ends_s[1:-1], times_s)]
    return np.where(is_bridged, np.interp(times_s, ends_s, rr_ms), spline)


def _periodogram(series: Floats) -> tuple[Floats, Floats]:
    """Return the frequencies and the one-sided power density, with a Hamming window.

    Importing scipy's periodogram would slow every start by a third.
    """
    hz, window = _frequencies_and_window(len(series))
    power = np.abs(np.fft.rfft(_centred(series) * window)) ** 2
    return hz, power * (2 / _RESAMPLED_HZ / window.dot(window))


@lru_cache(maxsize=4)
def _frequencies_and_window(length: int) -> tuple[Floats, Floats]:
    return np.fft.rfftfreq(length, 1 / _RESAMPLED_HZ), np.hamming(length + 1)[:-1]


@lru_cache
def _band(low_hz: float, high_hz: float) -> slice:
    """Select a band of a segment's periodogram."""
    hz, _ = _frequencies_and_window(len(_TIMES_S))
    return slice(*hz.searchsorted((low_hz, high_hz + 1e-9)).tolist())


def _of_series(series: Floats) -> dict[str, float]:
    if _sd(series) <= _NO_VARIATION_MS:
        undefined = ("lf_norm", "hf_norm", "lf_hf", "fractal_dimension", "beta")
        return {"lf_ms2": 0.0, "hf_ms2": 0.0, **dict.fromkeys(undefined, np.nan)}
    hz, density = _periodogram(series)
    lf, hf, band = _band(*_LF_HZ), _band(*_HF_HZ), _band(*_BETA_HZ)
    lf_ms2, hf_ms2 = (float(density[each].sum()) / SEGMENT_S for each in (lf, hf))
    return {
        "lf_ms2": lf_ms2,
        "hf_ms2": hf_ms2,
        "lf_norm": lf_ms2 / (lf_ms2 + hf_ms2),
        "hf_norm": hf_ms2 / (lf_ms2 + hf_ms2),
        "lf_hf": lf_ms2 / hf_ms2,
        "fractal_dimension": higuchi_dimension(series),
        "beta": -_log_slope(hz[band], density[band]),
    }
