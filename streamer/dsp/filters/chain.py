"""The whole filter chain, through which each sample passes once."""

import numpy as np

from streamer.dsp.filters.baseline_wander import (
    STEP,
    BaselineEstimator,
    BaselineEstimatorState,
    subtract_baseline,
)
from streamer.dsp.filters.mains import MainsRemover, MainsRemoverState
from streamer.dsp.filters.resample import Resampler, ResamplerState
from streamer.dsp.filters.wavelet import WaveletDenoiser, WaveletDenoiserState
from streamer.dsp.kernels.compiler import Row, Signal, kernel
from streamer.dsp.signal import Floats, join, no_samples
from streamer.state import State

MAX_DELAY_S = 1.55
"""Resampling (at most 0.14 s), mains removal (0.5 s) and the medians (0.91 s)."""

_LIMIT_UV = 1e9  # far beyond any ECG, and small enough to square in float32


class FilterChainState(State, tag="filter_chain/1", kw_only=True):
    """`last_sample` is each lead's latest input. `denoised` is waiting for its baseline."""

    last_sample: Floats
    resampler: ResamplerState
    mains: MainsRemoverState
    denoiser: WaveletDenoiserState
    estimator: BaselineEstimatorState
    denoised: Floats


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
        """Take (leads, samples) in microvolts, which are overwritten. Return the denoised signal,
        and the points of its baseline as `BaselineEstimator` gives them.

        `final` ends the stream and returns everything that is left.
        """
        _clip_and_bridge(raw, self._last)
        signal = self._mains.push(self._resampler.push(raw, final), final)
        points = self._estimator.push(signal, final)
        denoised = join(self._denoised, self._denoiser.push(signal, final))
        # The medians lag more than the wavelet filter, so they set the length.
        ready = denoised.shape[1] if final else STEP * max(0, points.shape[1] - 1)
        self._denoised = denoised[:, ready:].copy()
        return denoised[:, :ready], points

    def snapshot(self) -> FilterChainState:
        return FilterChainState(
            last_sample=self._last,
            resampler=self._resampler.snapshot(),
            mains=self._mains.snapshot(),
            denoiser=self._denoiser.snapshot(),
            estimator=self._estimator.snapshot(),
            denoised=self._denoised,
        )

    def restore(self, state: FilterChainState) -> None:
        self._last, self._denoised = state.last_sample, state.denoised
        self._resampler.restore(state.resampler)
        self._mains.restore(state.mains)
        self._denoiser.restore(state.denoiser)
        self._estimator.restore(state.estimator)


def filter_record(raw: Floats, fs_hz: float) -> Floats:
    """Return a whole (leads, samples) signal at `FS_HZ`, denoised and without its baseline."""
    denoised, points = FilterChain(len(raw), fs_hz).push(np.array(raw, np.float32, order="C"), True)
    return subtract_baseline(denoised, points, 0)


@kernel
def _clip_and_bridge(signal: Signal, last: Row) -> None:
    """Replace missing samples by a straight line between their neighbours, or by the only one.

    `last` holds each lead's sample before these, or NaN. It is updated to the last of these.
    """
    limit, count = np.float32(_LIMIT_UV), signal.shape[1]
    for lead in range(len(signal) if count else 0):
        row, odd = signal[lead], np.int32(0)
        for i in range(count):
            odd = np.int32(odd + (not abs(row[i]) <= limit))
        known_at, known = -1, last[lead]
        for i in range(count if odd else 0):
            if not np.isnan(row[i]):
                row[i] = min(max(row[i], -limit), limit)
                start = row[i] if np.isnan(known) else known
                for k in range(known_at + 1, i):
                    row[k] = start + (row[i] - start) * (k - known_at) / (i - known_at)
                known_at, known = i, row[i]
        for k in range(known_at + 1, count if odd else 0):
            row[k] = 0 if np.isnan(known) else known
        last[lead] = row[count - 1]
