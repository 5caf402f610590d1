"""Baseline wander by two moving medians, as in Zhao et al. (2023)."""

import numpy as np
from scipy.ndimage import median_filter

from streamer.dsp.signal import Floats, join, no_samples, samples

MEDIAN_WIDTHS = (samples(1.2) + 1, samples(0.6) + 1)


class MovingMedian:
    """A centred moving median of odd width. The ends of the stream are mirrored."""

    def __init__(self, n_leads: int, width: int) -> None:
        self._width = width
        self._input = no_samples(n_leads)
        self._started = False

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the medians whose whole span has arrived."""
        half = self._width // 2
        held = join(self._input, signal)
        if not held.size or (held.shape[1] < self._width and not self._started and not final):
            self._input = held
            return held[:, :0]
        if final or not self._started:
            padding = (0 if self._started else half, half if final else 0)
            held = np.pad(held, ((0, 0), padding), mode="symmetric")
            self._started = True
        self._input = held[:, -2 * half :].copy()
        # scipy's fast path is for one dimension; what it mixes between leads is cut off.
        medians: Floats = median_filter(held.ravel(), self._width).reshape(held.shape)
        return medians[:, half:-half]


class BaselineEstimator:
    """The 1.2 s median followed by the 0.6 s median. It lags its input by 0.9 s."""

    def __init__(self, n_leads: int) -> None:
        self._medians = [MovingMedian(n_leads, width) for width in MEDIAN_WIDTHS]

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the baseline as far as it is known."""
        for median in self._medians:
            signal = median.push(signal, final)
        return signal
