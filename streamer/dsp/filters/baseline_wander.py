"""Estimating baseline wander with two moving medians, as in Zhao et al. (2023).

Unlike the paper's, these medians take only every third sample, which costs a fifth as much.
"""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.moving_median import moving_median
from streamer.dsp.signal import Floats, join, mirrored, no_samples, samples
from streamer.state import State, Stateful

STEP = 3
MEDIAN_WIDTHS = (samples(1.2) // STEP + 1, samples(0.6) // STEP + 1)


class MovingMedianState(State, tag="moving_median/1"):
    """`held` is the input that later medians still depend on."""

    held: Floats
    has_started: bool = False


class BaselineEstimatorState(State, tag="baseline_estimator/1"):
    """`skip` counts the samples before the next one that the medians take. `last_median` is
    (leads, 1), or empty before the first."""

    medians: list[MovingMedianState]
    skip: int
    last_median: Floats


class MovingMedian(Stateful[MovingMedianState]):
    """A centred moving median of odd width. The ends of the stream are mirrored."""

    def __init__(self, n_leads: int, width: int) -> None:
        self._width = width
        self._state = MovingMedianState(no_samples(n_leads))

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the medians whose whole span has arrived."""
        state, half = self._state, self._width // 2
        held = join(state.held, signal)
        if not held.size or (held.shape[1] < self._width and not state.has_started and not final):
            state.held = held
            return held[:, :0]
        if final or not state.has_started:
            held = mirrored(held, 0 if state.has_started else half, half if final else 0)
            state.has_started = True
        state.held = held[:, -2 * half :].copy()
        return moving_median(held, self._width)


class BaselineEstimator:
    """The 1.2 s median followed by the 0.6 s median. It lags its input by 0.91 s."""

    def __init__(self, n_leads: int) -> None:
        self._medians = [MovingMedian(n_leads, width) for width in MEDIAN_WIDTHS]
        self._skip = 0
        self._last = no_samples(n_leads)

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples), and return the baseline at every `STEP`th sample as far as it is
        known. The first point is the last one that was returned before."""
        thinned = signal[:, self._skip :: STEP]
        self._skip = (self._skip - signal.shape[1]) % STEP
        for median in self._medians:
            thinned = median.push(thinned, final)
        points = join(self._last, thinned)
        self._last = points[:, -1:].copy()
        return points

    def snapshot(self) -> BaselineEstimatorState:
        medians = [median.snapshot() for median in self._medians]
        return BaselineEstimatorState(medians, self._skip, self._last)

    def restore(self, state: BaselineEstimatorState) -> None:
        for median, saved in zip(self._medians, state.medians, strict=True):
            median.restore(saved)
        self._skip, self._last = state.skip, state.last_median


@kernel
def subtract_baseline(signal: Signal, points: Signal, phase: int) -> Signal:
    """Return `signal` less the straight lines between a baseline's points, the first of which lies
    `phase` samples before it. After the last point, the baseline is level."""
    level, count = np.empty(signal.shape, np.float32), points.shape[1]
    line = np.empty(STEP * count, np.float32)
    for lead in range(len(signal) if count else 0):
        for i in range(count - 1):
            rise = points[lead, i + 1] - points[lead, i]
            for k in range(STEP):
                line[STEP * i + k] = points[lead, i] + np.float32(k / STEP) * rise
        for k in range(STEP):
            line[STEP * (count - 1) + k] = points[lead, count - 1]
        baseline = line[phase:]
        for i in range(signal.shape[1]):
            level[lead, i] = signal[lead, i] - baseline[i]
    return level
