"""Baseline wander by two moving medians, as in Zhao et al. (2023), of every third sample."""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, as_signal, kernel, part
from streamer.dsp.kernels.medians import sort_columns
from streamer.dsp.kernels.simd import LANES, higher, load, lower, store
from streamer.dsp.signal import Floats, join, no_samples, samples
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
            padding = (0 if state.has_started else half, half if final else 0)
            held = np.pad(held, ((0, 0), padding), mode="symmetric")
            state.has_started = True
        state.held = held[:, -2 * half :].copy()
        return moving_median(held, self._width)


class BaselineEstimator:
    """The 1.2 s median followed by the 0.6 s median, with straight lines between their values.
    It lags its input by 0.91 s."""

    def __init__(self, n_leads: int) -> None:
        self._medians = [MovingMedian(n_leads, width) for width in MEDIAN_WIDTHS]
        self._skip = 0
        self._last = no_samples(n_leads)

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the baseline as far as it is known."""
        thinned = signal[:, self._skip :: STEP]
        self._skip = (self._skip - signal.shape[1]) % STEP
        for median in self._medians:
            thinned = median.push(thinned, final)
        points = join(self._last, thinned)
        self._last = points[:, -1:].copy()
        if final:
            return join(_connect(points), np.repeat(self._last, STEP - self._skip, axis=1))
        return _connect(points)

    def snapshot(self) -> BaselineEstimatorState:
        medians = [median.snapshot() for median in self._medians]
        return BaselineEstimatorState(medians, self._skip, self._last)

    def restore(self, state: BaselineEstimatorState) -> None:
        for median, saved in zip(self._medians, state.medians, strict=True):
            median.restore(saved)
        self._skip, self._last = state.skip, state.last_median


def moving_median(signal: Floats, width: int) -> Floats:
    """Return the median of each `width` samples of (leads, samples): an odd number from 7."""
    run = 1 << ((width + 1).bit_length() - 2)
    return _moving_median(as_signal(signal), width, run)


@kernel
def _connect(points: Signal) -> Signal:
    """Return `STEP` samples from each point but the last, on the line to the next."""
    count = max(0, points.shape[1] - 1)
    line = np.empty((len(points), STEP * count), np.float32)
    for lead in range(len(points)):
        for i in range(count):
            rise = points[lead, i + 1] - points[lead, i]
            for k in range(STEP):
                line[lead, STEP * i + k] = points[lead, i] + np.float32(k / STEP) * rise
    return line


@part
def _narrow(table: Signal, source: int, target: int, size: int, new: Signal, first: int) -> None:
    """Add `size` values to 2 * `size` sorted candidates, two at a time, and keep the middle."""
    for added in range(0, size, 2):
        a, b = load(new, (first + added, 0)), load(new, (first + added + 1, 0))
        low, high = lower(a, b), higher(a, b)
        below, middle = load(table, (source, 0)), load(table, (source + 1, 0))
        for i in range(2 * size - added - 2):
            above = load(table, (source + i + 2, 0))
            merged = higher(below, higher(lower(middle, high), lower(above, low)))
            store(table, (target + i, 0), merged)
            below, middle = middle, above
        source = target


@kernel
def _find_runs(values: Signal, table: Signal, found: Signal) -> None:
    """Fill `found` with a run of medians down each column of `values`. `table` is scratch.

    The spans of n neighbouring medians share all but n - 1 of their values, so of the shared ones
    only the middle n can be a median. Each half of the run shares n / 2 more, which leaves n / 2
    candidates, and so on. Each of these levels has its own rows in `table`.
    """
    run = len(found)
    width, shared = len(values) - run + 1, len(values) - 2 * (run - 1)
    for i in range(shared):
        store(table, (i, 0), load(values, (run - 1 + i, 0)))
    sort_columns(table[:shared])
    for i in range(0, run, 2):
        size = i & -i if i else run // 2
        while size > 1:
            source = shared + 4 * size if 2 * size < run else (shared - run) // 2
            first = i + width - size if i & size else i + size - 1
            _narrow(table, source, shared + 2 * size, size, values, first)
            size >>= 1
        low, high = load(table, (shared + 4, 0)), load(table, (shared + 5, 0))
        store(found, (i, 0), higher(low, lower(high, load(values, (i, 0)))))
        store(found, (i + 1, 0), higher(low, lower(high, load(values, (i + width, 0)))))


@kernel
def _moving_median(signal: Signal, width: int, run: int) -> Signal:
    """Exact, and without a branch on the data, for eight runs of medians at a time.

    `run` is a power of two, up to half the width.
    """
    count = signal.shape[1] - width + 1
    medians = np.empty((len(signal), count), np.float32)
    runs = (count + run - 1) // run  # in each lead
    values = np.zeros((width + run - 1, LANES), np.float32)
    table = np.empty((len(values) + 2, LANES), np.float32)
    found = np.empty((run, LANES), np.float32)
    for group in range(0, len(signal) * runs, LANES):
        lanes = min(LANES, len(signal) * runs - group)
        for lane in range(lanes):
            lead, place = divmod(group + lane, runs)
            span = signal[lead, place * run : place * run + len(values)]
            for i in range(len(span)):
                values[i, lane] = span[i]
        _find_runs(values, table, found)
        for lane in range(lanes):
            lead, place = divmod(group + lane, runs)
            span = medians[lead, place * run : (place + 1) * run]
            for i in range(len(span)):
                span[i] = found[i, lane]
    return medians
