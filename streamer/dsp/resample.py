"""Streaming conversion from any sampling rate to `FS_HZ`."""

import math
from functools import cache

import numpy as np

from streamer.dsp.signal import FS_HZ, Floats, join, kernel, no_samples

_REACH = 12  # samples on each side, at the lower of the two rates
_CUTOFF = 0.45  # of the lower rate
_KAISER_BETA = 6.0
_TABLE_STEPS = 1024  # per sample


class Resampler:
    """Kaiser-windowed sinc interpolation with carried input.

    Output sample n lies at input position `phase + n * fs_hz / FS_HZ`. The ends of the stream
    are extended with their own value.
    """

    def __init__(self, n_leads: int, fs_hz: float, phase: float = 0.0) -> None:
        self._step = fs_hz / FS_HZ
        self._phase = phase
        self._reach = math.ceil(_REACH * max(1.0, self._step)) + 1
        self._input = no_samples(n_leads)
        self._first = -self._reach  # input position of _input[:, 0]
        self._produced = 0

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return all output that they determine."""
        if not self._input.size:
            if not signal.size:
                return signal
            self._input = np.repeat(signal[:, :1], self._reach, axis=1)
        held = join(self._input, signal)
        last_position = self._first + held.shape[1] - self._reach - 1.0
        if final:
            held = np.pad(held, ((0, 0), (0, self._reach + 1)), mode="edge")
            last_position += self._reach + 1 - 1e-6
        total = max(self._produced, math.floor((last_position - self._phase) / self._step) + 1)
        positions = self._phase + np.arange(self._produced, total + 1) * self._step - self._first
        output = _interpolate(
            np.ascontiguousarray(held), positions[:-1], self._reach, max(1.0, self._step), _table()
        )
        spent = max(0, math.floor(positions[-1]) - self._reach)
        self._input = held[:, spent:].copy()
        self._first += spent
        self._produced = total
        return output


@cache
def _table() -> Floats:
    """Return the right half of the filter, ending in a zero."""
    count = _REACH * _TABLE_STEPS
    window = np.kaiser(2 * count + 1, _KAISER_BETA)[count:]
    taps = np.sinc(2 * _CUTOFF * np.arange(count + 1) / _TABLE_STEPS) * window
    return np.append(taps, 0).astype(np.float32)


@kernel
def _interpolate(
    signal: Floats, positions: Floats, reach: int, stretch: float, table: Floats
) -> Floats:
    """y(p) = sum_i h((i - p) / stretch) x[i] / sum_i h((i - p) / stretch)."""
    output = np.empty((signal.shape[0], len(positions)), np.float32)
    weights = np.empty(2 * reach, np.float32)
    fraction = -1.0
    for n in range(len(positions)):
        whole = int(positions[n])
        if positions[n] - whole != fraction:
            fraction = positions[n] - whole
            for k in range(2 * reach):
                distance = abs(k - reach + 1 - fraction) / stretch
                weights[k] = table[min(int(distance * _TABLE_STEPS + 0.5), len(table) - 1)]
            weights /= weights.sum()
        for lead in range(signal.shape[0]):
            nearby = signal[lead, whole - reach + 1 : whole + reach + 1]
            total = np.float32(0)
            for k in range(len(nearby)):
                total += weights[k] * nearby[k]
            output[lead, n] = total
    return output
