"""Heart-rate total variability (Accardo et al.): 15 parameters of 5 minutes of RR intervals.

Ectopic beats are kept. An artefact is any stretch that no trusted interval covers.
"""

import numpy as np

from streamer.dsp.signal import Floats, Mask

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


def measure_hrv(ends_s: Floats, rr_s: Floats) -> dict[str, float] | str:
    """Return the parameters, or the reason why the segment is not accepted.

    `rr_s` are the trusted intervals that end in the segment, and `ends_s` their ends from its
    start. A ratio or an exponent is NaN if the rhythm has no variation to give it.
    """
    is_possible = (rr_s >= RR_RANGE_S[0]) & (rr_s <= RR_RANGE_S[1])
    ends_s, rr_s = ends_s[is_possible], rr_s[is_possible]
    holes_s = np.append(ends_s - rr_s, SEGMENT_S) - np.append(0, ends_s)
    is_hole = holes_s > _JOIN_S
    # At either end, an interval that is still running is no artefact.
    is_hole[[0, -1]] = holes_s[[0, -1]] > RR_RANGE_S[1]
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
    steps = np.arange(1, _HIGUCHI_KMAX + 1)
    lengths = []
    for k in steps.tolist():
        curves = np.arange(len(series) - k) % k  # each takes every kth point
        means = np.bincount(curves, np.abs(series[k:] - series[:-k])) / np.bincount(curves)
        lengths.append(means.sum() / k**3)
    return float(-np.polyfit(np.log(steps), np.log(np.maximum(lengths, 1e-300)), 1)[0])


def _beat_to_beat(rr_ms: Floats, follows: Mask) -> dict[str, float]:
    steps, sums = np.diff(rr_ms)[follows], (rr_ms[1:] + rr_ms[:-1])[follows]
    sd1, sd2 = (float(each.std(ddof=1)) / np.sqrt(2) for each in (steps, sums))
    rr50 = int((np.abs(steps) > 50 + _NO_VARIATION_MS).sum())
    return {
        "mean_rr_ms": float(rr_ms.mean()),
        "sdrr_ms": float(rr_ms.std(ddof=1)),
        "rmssd_ms": float(np.sqrt((steps**2).mean())),
        "rr50": rr50,
        "prr50": rr50 / len(rr_ms),
        "sd1_ms": sd1,
        "sd2_ms": sd2,
        "sd1_sd2": sd1 / sd2 if sd2 > _NO_VARIATION_MS else np.nan,
    }


def _resample(ends_s: Floats, rr_ms: Floats, follows: Mask) -> Floats:
    from scipy.interpolate import CubicSpline  # slow to import, and short records never need it

    times_s = np.clip(np.arange(0, SEGMENT_S, 1 / _RESAMPLED_HZ), ends_s[0], ends_s[-1])
    # Across an artefact, a spline would add a slow swing with more power than the whole LF band.
    is_bridged = ~follows[np.searchsorted(ends_s[1:-1], times_s)]
    line = np.interp(times_s, ends_s, rr_ms)
    return np.where(is_bridged, line, CubicSpline(ends_s, rr_ms)(times_s))


def _periodogram(series: Floats) -> tuple[Floats, Floats]:
    """Return the frequencies and the one-sided power density, with a Hamming window.

    Importing scipy's periodogram would slow every start by a third.
    """
    window = np.hamming(len(series) + 1)[:-1]
    power = np.abs(np.fft.rfft((series - series.mean()) * window)) ** 2
    density = 2 * power / _RESAMPLED_HZ / (window @ window)
    return np.fft.rfftfreq(len(series), 1 / _RESAMPLED_HZ), density


def _of_series(series: Floats) -> dict[str, float]:
    if series.std() <= _NO_VARIATION_MS:
        undefined = ("lf_norm", "hf_norm", "lf_hf", "fractal_dimension", "beta")
        return {"lf_ms2": 0.0, "hf_ms2": 0.0, **dict.fromkeys(undefined, np.nan)}
    hz, density = _periodogram(series)
    lf, hf, band = ((hz >= a) & (hz <= b + 1e-9) for a, b in (_LF_HZ, _HF_HZ, _BETA_HZ))
    lf_ms2, hf_ms2 = (float(density[each].sum()) / SEGMENT_S for each in (lf, hf))
    return {
        "lf_ms2": lf_ms2,
        "hf_ms2": hf_ms2,
        "lf_norm": lf_ms2 / (lf_ms2 + hf_ms2),
        "hf_norm": hf_ms2 / (lf_ms2 + hf_ms2),
        "lf_hf": lf_ms2 / hf_ms2,
        "fractal_dimension": higuchi_dimension(series),
        "beta": -np.polyfit(np.log(hz[band]), np.log(np.maximum(density[band], 1e-300)), 1)[0],
    }
