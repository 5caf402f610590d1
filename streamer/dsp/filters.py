"""The whole filter chain, through which each sample passes once."""

import numpy as np

from streamer.dsp.baseline import BaselineEstimator
from streamer.dsp.mains import MainsRemover
from streamer.dsp.resample import Resampler
from streamer.dsp.signal import Floats, join, no_samples
from streamer.dsp.wavelet import WaveletDenoiser

MAX_DELAY_S = 1.55
"""Resampling (at most 0.15 s), mains removal (0.5 s) and the medians (0.9 s)."""

_LIMIT_UV = 1e9  # far beyond any ECG, and small enough to square in float32


class FilterChain:
    """Bridges missing samples, resamples, removes mains, denoises and estimates the baseline.

    The wavelet filter and the medians run side by side, so that their delays do not add.
    """

    def __init__(self, n_leads: int, fs_hz: float, phase: float = 0.0) -> None:
        self._last: Floats = np.full(n_leads, np.nan, np.float32)
        self._resampler = Resampler(n_leads, fs_hz, phase)
        self._mains = MainsRemover(n_leads)
        self._denoiser = WaveletDenoiser(n_leads)
        self._estimator = BaselineEstimator(n_leads)
        self._denoised = no_samples(n_leads)

    def push(self, raw: Floats, final: bool = False) -> tuple[Floats, Floats]:
        """Take (leads, samples) in microvolts; return the denoised signal and its baseline.

        `final` ends the stream and returns everything that is left.
        """
        signal = self._mains.push(self._resampler.push(self._bridge(raw), final), final)
        baseline = self._estimator.push(signal, final)
        denoised = join(self._denoised, self._denoiser.push(signal, final))
        # The medians lag more than the wavelet filter, so they set the length.
        self._denoised = denoised[:, baseline.shape[1] :].copy()
        return denoised[:, : baseline.shape[1]], baseline

    def _bridge(self, raw: Floats) -> Floats:
        """Replace missing samples by a straight line between their neighbours."""
        signal: Floats = np.clip(raw, -_LIMIT_UV, _LIMIT_UV).astype(np.float32, copy=False)
        for lead in np.flatnonzero(np.isnan(signal).any(axis=1)):
            row = np.append(self._last[lead], signal[lead])
            known = np.flatnonzero(~np.isnan(row))
            everywhere = np.arange(1, len(row))
            signal[lead] = np.interp(everywhere, known, row[known]) if len(known) else 0
        if signal.size:
            self._last = signal[:, -1].copy()
        return signal
