"""Band-pass filters that bring out QRS complexes."""

from functools import cache

import numpy as np

from streamer.dsp.signal import FS_HZ, Floats, kernel

SHARP_HZ = 17.4  # little of a T wave reaches this band, however tall it is
BROAD_HZ = 6.2  # where wide ventricular beats are strongest
_CYCLES = 0.47  # the Gaussian window's standard deviation, in cycles
_SMOOTHING_S = 0.017


def band_envelope(signal: Floats, centre_hz: float) -> tuple[Floats, Floats]:
    """Return (leads, samples) filtered by a Gabor wavelet, and the smoothed amplitude of that."""
    even, odd = _gabor_pair(centre_hz)
    in_phase = correlate(signal, even)
    power = in_phase**2 + correlate(signal, odd) ** 2
    return in_phase, np.sqrt(smooth(power, _SMOOTHING_S))


def smooth(signal: Floats, deviation_s: float) -> Floats:
    """Return (leads, samples) smoothed by a Gaussian."""
    return correlate(signal, _gaussian(deviation_s, 2.5))


def correlate(signal: Floats, taps: Floats) -> Floats:
    """Apply a centred filter of odd length to each lead, extending the ends with their value."""
    return _correlate(np.array(signal, np.float32, order="C"), taps.astype(np.float32))


@cache
def _gaussian(deviation_s: float, reach: float) -> Floats:
    half = int(reach * deviation_s * FS_HZ + 0.5)
    window: Floats = np.exp(-0.5 * (np.arange(-half, half + 1) / (deviation_s * FS_HZ)) ** 2)
    return window / window.sum()


@cache
def _gabor_pair(centre_hz: float) -> tuple[Floats, Floats]:
    """Return the cosine and sine filters, corrected to ignore levels and slopes."""
    window = _gaussian(_CYCLES / centre_hz, 3.0)
    phase = 2 * np.pi * centre_hz * (np.arange(len(window)) - len(window) // 2) / FS_HZ
    even, odd = window * np.cos(phase), window * np.sin(phase)
    return even - window * even.sum(), odd - window * phase * (odd @ phase) / (window @ phase**2)


@kernel
def _correlate(signal: Floats, taps: Floats) -> Floats:
    """y[n] = sum_k taps[k] x[n + k - half]."""
    half, n = len(taps) // 2, signal.shape[1]
    output = np.zeros(signal.shape, np.float32)
    padded = np.empty(n + 2 * half, np.float32)
    for lead in range(len(signal)):
        row, total = signal[lead], output[lead]
        for i in range(len(padded)):
            padded[i] = row[min(max(i - half, 0), n - 1)]
        for k in range(len(taps)):
            tap, shifted = taps[k], padded[k : k + n]
            for i in range(n):
                total[i] += tap * shifted[i]
    return output
