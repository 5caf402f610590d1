"""Band-pass filters that bring out QRS complexes."""

from functools import cache

import numpy as np

from streamer.dsp.kernels.compiler import Signal, as_signal, kernel
from streamer.dsp.kernels.convolution import quadrature_envelope
from streamer.dsp.kernels.rows import copy_excerpt
from streamer.dsp.signal import FS_HZ, Floats, Indices

SHARP_HZ = 17.4  # little of a T wave reaches this band, however tall it is
BROAD_HZ = 6.2  # where wide ventricular beats are strongest
_CYCLES = 0.47  # the Gaussian window's standard deviation, in cycles
_SMOOTHING_S = 0.017
BAND_HZ = FS_HZ // 2
"""The sampling rate for the sharp band, which needs no more. The broad band uses half of it."""


def gaussian(deviation_s: float, reach: float = 2.5, fs_hz: float = FS_HZ) -> Floats:
    """Return the taps of a smoothing filter, out to `reach` standard deviations."""
    half = int(reach * deviation_s * fs_hz + 0.5)
    window: Floats = np.exp(-0.5 * (np.arange(-half, half + 1) / (deviation_s * fs_hz)) ** 2)
    return (window / window.sum()).astype(np.float32)


def band_envelope(signal: Floats, centre_hz: float, fs_hz: float) -> tuple[Floats, Floats]:
    """Return (leads, samples) filtered by a Gabor wavelet, and the smoothed amplitude of that."""
    return quadrature_envelope(as_signal(signal), *band_filters(centre_hz, fs_hz))


@cache
def band_filters(centre_hz: float, fs_hz: float) -> tuple[Floats, Floats, Floats]:
    """Return the cosine and sine filters, which ignore levels and slopes, and the smoothing."""
    window = gaussian(_CYCLES / centre_hz, 3.0, fs_hz).astype(np.float64)
    phase = 2 * np.pi * centre_hz * (np.arange(len(window)) - len(window) // 2) / fs_hz
    even, odd = window * np.cos(phase), window * np.sin(phase)
    even -= window * even.sum()
    odd -= window * phase * (odd @ phase) / (window @ phase**2)
    return as_signal(even), as_signal(odd), gaussian(_SMOOTHING_S, fs_hz=fs_hz)


@kernel
def at_band_rate(peaks: Indices) -> Indices:
    """Turn indices at `FS_HZ` into those at `BAND_HZ`."""
    places = np.empty(len(peaks), np.intp)
    for i in range(len(peaks)):
        places[i] = peaks[i] // 2
    return places


@kernel
def at_full_rate(places: Indices) -> Indices:
    """Turn indices at `BAND_HZ` into those at `FS_HZ`."""
    peaks = np.empty(len(places), np.intp)
    for i in range(len(places)):
        peaks[i] = 2 * places[i]
    return peaks


@kernel
def halve(signal: Signal) -> Signal:
    """Return every other sample, after the half-band filter (-1, 0, 9, 16, 9, 0, -1) / 32."""
    count = (signal.shape[1] + 1) // 2
    halved = np.empty((len(signal), count), np.float32)
    x, between = np.empty(2 * count + 6, np.float32), np.empty(count + 3, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead], -3, x)
        for i in range(count + 3):
            between[i] = x[2 * i]
        for i in range(count):
            near, far = between[i + 1] + between[i + 2], between[i] + between[i + 3]
            weighted = np.float32(16) * x[2 * i + 3] + np.float32(9) * near - far
            halved[lead, i] = np.float32(1 / 32) * weighted
    return halved
