"""Making raw ECG fit to print, without distorting its ST segment.

A high-pass filter that runs forwards in time turns each QRS into a false ST shift. These filters
are symmetric in time, so they have no phase shift. The monitor's own filters are not used, so that
what is printed does not depend on the analysis that it is there to check.
"""

import math

import numpy as np
from numpy.typing import NDArray

HIGHPASS_HZ = 0.4
MARGIN_S = 2.5
"""The filters need this much signal on both sides of what is shown."""

_SIGMA_S = 0.25 / HIGHPASS_HZ  # subtracting a Gaussian mean of this width is 3 dB down there
_MAINS_HZ = (50.0, 60.0)
_BRIDGED_S = 0.1  # after a longer gap the electrode's offset may be another


def without_wander(lead_uv: NDArray[np.float64], fs_hz: float) -> NDArray[np.float64]:
    """Return one lead without offset, wander and mains. Missing samples stay NaN."""
    present = np.flatnonzero(np.isfinite(lead_uv))
    cleaned = np.full(len(lead_uv), np.nan)
    for places in np.split(present, np.flatnonzero(np.diff(present) > _BRIDGED_S * fs_hz) + 1):
        if len(places):
            bridged = np.interp(np.arange(places[0], places[-1] + 1), places, lead_uv[places])
            cleaned[places] = _filtered(bridged, fs_hz)[places - places[0]]
    return cleaned


def _filtered(signal: NDArray[np.float64], fs_hz: float) -> NDArray[np.float64]:
    reach, places = math.ceil(MARGIN_S * fs_hz), np.arange(len(signal))
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_SIGMA_S * fs_hz)) ** 2)
    size = 1 << (len(signal) + 2 * reach).bit_length()
    spectrum = np.fft.fft(bell, size)

    def weighted_sum(values: NDArray[np.inexact]) -> NDArray[np.complex128]:
        return np.fft.ifft(np.fft.fft(values, size) * spectrum)[reach : reach + len(signal)]

    if len(signal) > 2 * reach:  # the mean is one-sided at the ends, where it would lag a drift
        signal = signal - np.polynomial.Polynomial.fit(places, signal, 1)(places)
    weights = weighted_sum(np.ones(len(signal))).real
    signal = signal - weighted_sum(signal).real / weights
    for mains_hz in _MAINS_HZ:
        if fs_hz > 2 * mains_hz + 4:
            wave = np.exp(2j * np.pi * mains_hz / fs_hz * places)
            signal = signal - 2 * (wave * weighted_sum(signal / wave)).real / weights
    return signal
