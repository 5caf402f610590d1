"""Baseline wander by two moving medians, as in Zhao et al. (2023)."""

import numpy as np

from streamer.dsp.compiled import Signal, as_signal, kernel, part
from streamer.dsp.ranks import sort_columns
from streamer.dsp.signal import Floats, join, no_samples, samples
from streamer.dsp.vectors import LANES, higher, load, lower, store

MEDIAN_WIDTHS = (samples(1.2) + 1, samples(0.6) + 1)

_RUN = 64  # medians that are found together; a power of two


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
        return moving_median(held, self._width)


class BaselineEstimator:
    """The 1.2 s median followed by the 0.6 s median. It lags its input by 0.9 s."""

    def __init__(self, n_leads: int) -> None:
        self._medians = [MovingMedian(n_leads, width) for width in MEDIAN_WIDTHS]

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the baseline as far as it is known."""
        for median in self._medians:
            signal = median.push(signal, final)
        return signal


def moving_median(signal: Floats, width: int) -> Floats:
    """Return the median of each `width` samples of (leads, samples): an odd number from 127."""
    return _moving_median(as_signal(signal), width)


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
    width, shared = len(values) - _RUN + 1, len(values) - 2 * (_RUN - 1)
    for i in range(shared):
        store(table, (i, 0), load(values, (_RUN - 1 + i, 0)))
    sort_columns(table[:shared])
    for i in range(0, _RUN, 2):
        size = i & -i if i else _RUN // 2
        while size > 1:
            source = shared + 4 * size if 2 * size < _RUN else (shared - _RUN) // 2
            first = i + width - size if i & size else i + size - 1
            _narrow(table, source, shared + 2 * size, size, values, first)
            size >>= 1
        low, high = load(table, (shared + 4, 0)), load(table, (shared + 5, 0))
        store(found, (i, 0), higher(low, lower(high, load(values, (i, 0)))))
        store(found, (i + 1, 0), higher(low, lower(high, load(values, (i + width, 0)))))


@kernel
def _moving_median(signal: Signal, width: int) -> Signal:
    """Exact, and without a branch on the data, for eight runs of medians at a time."""
    count = signal.shape[1] - width + 1
    medians = np.empty((len(signal), count), np.float32)
    runs = (count + _RUN - 1) // _RUN  # in each lead
    values = np.zeros((width + _RUN - 1, LANES), np.float32)
    table, found = (
        np.empty((len(values) + 2, LANES), np.float32),
        np.empty((_RUN, LANES), np.float32),
    )
    for group in range(0, len(signal) * runs, LANES):
        lanes = min(LANES, len(signal) * runs - group)
        for lane in range(lanes):
            lead, run = divmod(group + lane, runs)
            span = signal[lead, run * _RUN : run * _RUN + len(values)]
            for i in range(len(span)):
                values[i, lane] = span[i]
        _find_runs(values, table, found)
        for lane in range(lanes):
            lead, run = divmod(group + lane, runs)
            span = medians[lead, run * _RUN : (run + 1) * _RUN]
            for i in range(len(span)):
                span[i] = found[i, lane]
    return medians
