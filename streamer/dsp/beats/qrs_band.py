"""Band-pass filters that bring out QRS complexes."""

from functools import cache

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, as_signal, kernel, part
from streamer.dsp.kernels.rows import STRIDE, copy_excerpt, correlate, store_stride, whole
from streamer.dsp.kernels.simd import LANES, Vector, load, root, splat
from streamer.dsp.signal import FS_HZ, Floats

SHARP_HZ = 17.4  # little of a T wave reaches this band, however tall it is
BROAD_HZ = 6.2  # where wide ventricular beats are strongest
_CYCLES = 0.47  # the Gaussian window's standard deviation, in cycles
_SMOOTHING_S = 0.017
BAND_HZ = FS_HZ // 2
"""The sharp band is so slow that this rate is enough for it, and half of it for the broad one."""


def gaussian(deviation_s: float, reach: float = 2.5, fs_hz: float = FS_HZ) -> Floats:
    """Return the taps of a smoothing filter, out to `reach` standard deviations."""
    half = int(reach * deviation_s * fs_hz + 0.5)
    window: Floats = np.exp(-0.5 * (np.arange(-half, half + 1) / (deviation_s * fs_hz)) ** 2)
    return (window / window.sum()).astype(np.float32)


def band_envelope(signal: Floats, centre_hz: float, fs_hz: float) -> tuple[Floats, Floats]:
    """Return (leads, samples) filtered by a Gabor wavelet, and the smoothed amplitude of that."""
    return _band_envelope(as_signal(signal), *band_filters(centre_hz, fs_hz))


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


@part
def _add_taps(
    x: Row, at: int, k: int, even: float, odd: float, real: Vector, imaginary: Vector
) -> tuple[Vector, Vector]:
    after, before = load(x, at + k), load(x, at - k)
    return real + even * (after + before), imaginary + odd * (after - before)


@kernel
def _band_envelope(signal: Signal, even: Row, odd: Row, smoothing: Row) -> tuple[Signal, Signal]:
    """c = even * x and sqrt(smoothing * (c^2 + (odd * x)^2)), with the ends of each extended.

    The filters are symmetric and antisymmetric, so two samples share each multiplication.
    """
    n, half, size = signal.shape[1], len(even) // 2, whole(signal.shape[1], STRIDE)
    band = np.empty((len(signal), n), np.float32)
    envelope = np.empty((len(signal), n), np.float32)
    x = np.empty(size + 2 * half, np.float32)
    padded = np.empty(size + len(smoothing) - 1, np.float32)
    in_phase, power = np.empty(size, np.float32), np.empty(size, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead], -half, x)
        for i in range(0, size, STRIDE):
            at = i + half
            a, b = even[half] * load(x, at), even[half] * load(x, at + LANES)
            c, d = even[half] * load(x, at + 2 * LANES), even[half] * load(x, at + 3 * LANES)
            e = f = g = h = splat(0)
            for k in range(1, half + 1):
                cosine, sine = even[half + k], odd[half + k]
                a, e = _add_taps(x, at, k, cosine, sine, a, e)
                b, f = _add_taps(x, at + LANES, k, cosine, sine, b, f)
                c, g = _add_taps(x, at + 2 * LANES, k, cosine, sine, c, g)
                d, h = _add_taps(x, at + 3 * LANES, k, cosine, sine, d, h)
            store_stride(in_phase, i, a, b, c, d)
            store_stride(power, i, a * a + e * e, b * b + f * f, c * c + g * g, d * d + h * h)
        copy_excerpt(in_phase, 0, band[lead])
        copy_excerpt(power[:n], -(len(smoothing) // 2), padded)
        for i in range(0, size, STRIDE):
            a, b, c, d = correlate(padded, i, smoothing)
            store_stride(power, i, root(a), root(b), root(c), root(d))
        copy_excerpt(power, 0, envelope[lead])
    return band, envelope
