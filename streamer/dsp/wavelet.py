"""Streaming coif4 wavelet denoising.

Zhao et al. (2023) use four levels at 500 Hz; three levels at 250 Hz shrink the same bands, those
above 15.6 Hz. They call the threshold adaptive without giving it. Here it is the universal
threshold, from the noise in the previous second, applied as a non-negative garrote, which leaves
the large coefficients of a QRS complex almost whole.
"""

import math

import numpy as np
import pywt

from streamer.dsp.signal import Floats, join, no_samples

WAVELET = pywt.Wavelet("coif4")
LEVELS = 3
GROUP = 256  # samples that share a threshold
EDGE = 168  # mirrored samples at each end: the filters' reach, rounded up to a multiple of 8
THRESHOLD_PER_MEDIAN = math.sqrt(2 * math.log(GROUP)) / 0.6745  # Donoho and Johnstone
MAX_THRESHOLD_UV = 100.0  # more would reshape the QRS, and hide the noise from the quality checks

_OVERLAP = WAVELET.dec_len // 2 - 1  # coefficients that two pieces of the stream share


class WaveletDenoiser:
    """A filter bank with carried state. It lags its input by at most `EDGE` samples."""

    def __init__(self, n_leads: int) -> None:
        self._levels = [Level(n_leads) for _ in range(LEVELS)]
        self._recent = no_samples(n_leads)
        self._started = False
        self._received = 0
        self._produced = -EDGE
        self._finest = no_samples(n_leads)  # finest details of the unfinished group
        self._thresholds: Floats = np.zeros((n_leads, 1), np.float32)  # one column a group
        self._first_group = 0

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the denoised samples that are ready."""
        self._received += signal.shape[1]
        recent = join(self._recent, signal)
        self._recent = recent[:, -EDGE:].copy()
        if not self._started:
            if not recent.size or (recent.shape[1] < EDGE and not final):
                return signal[:, :0]
            signal = np.pad(recent, ((0, 0), (EDGE, 0)), mode="symmetric")
            self._started = True
        if final:
            mirrored = np.pad(self._recent, ((0, 0), (0, EDGE)), mode="symmetric")
            signal = join(signal, mirrored[:, -EDGE:])
        output = self._filter(signal)
        first, self._produced = self._produced, self._produced + output.shape[1]
        return output[:, max(0, -first) : self._received - first]

    def _filter(self, signal: Floats) -> Floats:
        for depth, level in enumerate(self._levels, start=1):
            first = level.analysed
            signal, details = level.analyse(signal)
            if depth == 1:
                self._measure_noise(details)
            groups = (np.arange(first, level.analysed) << depth) // GROUP - self._first_group
            level.hold(_garrote(details, self._thresholds[:, groups]))
        spent = (self._levels[-1].analysed << LEVELS) // GROUP - self._first_group
        self._thresholds = self._thresholds[:, spent:]
        self._first_group += spent
        for level in reversed(self._levels):
            signal = level.synthesise(signal)
        return signal

    def _measure_noise(self, details: Floats) -> None:
        held = join(self._finest, details)
        size = GROUP // 2
        whole = held.shape[1] // size
        groups = np.abs(held[:, : whole * size]).reshape(len(held), whole, size)
        middle = np.sort(groups, axis=2)[:, :, size // 2 - 1 : size // 2 + 1].mean(axis=2)
        thresholds = np.minimum(THRESHOLD_PER_MEDIAN * middle, MAX_THRESHOLD_UV)
        self._thresholds = join(self._thresholds, thresholds)
        self._finest = held[:, whole * size :].copy()


class Level:
    """One halving of the rate and its inverse."""

    def __init__(self, n_leads: int) -> None:
        self.analysed = 0
        self._input: Floats = np.zeros((n_leads, 2 * _OVERLAP), np.float32)
        self._approximation = no_samples(n_leads)
        self._details = no_samples(n_leads)

    def analyse(self, signal: Floats) -> tuple[Floats, Floats]:
        held = join(self._input, signal)
        count = held.shape[1] // 2 - _OVERLAP
        approximation, details = pywt.dwt(held, WAVELET, mode="zero")
        self._input = held[:, 2 * count :].copy()
        self.analysed += count
        new = slice(_OVERLAP, _OVERLAP + count)
        return approximation[:, new], details[:, new]

    def hold(self, details: Floats) -> None:
        self._details = join(self._details, details)

    def synthesise(self, approximation: Floats) -> Floats:
        held = self._approximation = join(self._approximation, approximation)
        count = held.shape[1]
        if count <= _OVERLAP:
            return held[:, :0]
        output: Floats = pywt.idwt(held, self._details[:, :count], WAVELET, mode="zero")
        self._approximation = held[:, count - _OVERLAP :].copy()
        self._details = self._details[:, count - _OVERLAP :].copy()
        return output


def _garrote(details: Floats, thresholds: Floats) -> Floats:
    """d - t^2 / d where |d| > t, else 0."""
    large = np.abs(details) > thresholds
    return np.where(large, details - thresholds**2 / np.where(large, details, 1), 0)
