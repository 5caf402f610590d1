"""Streaming conversion from any sampling rate to `FS_HZ`."""

import math
from functools import cache

import numpy as np

from streamer.dsp.kernels.resampling import TABLE_STEPS, decimate, resample_at
from streamer.dsp.signal import FS_HZ, Floats, join, no_samples
from streamer.state import State, Stateful

_REACH = 12  # the filter's samples on each side, at the lower of the two rates
_CUTOFF = 0.45  # of the lower rate
_KAISER_BETA = 6.0


class ResamplerState(State, tag="resampler/1"):
    """`held` is the input that is still needed. It starts at input position `held_from`."""

    phase: float
    held: Floats
    held_from: int
    produced: int = 0


class Resampler(Stateful[ResamplerState]):
    """Kaiser-windowed sinc interpolation of a stream that arrives in pieces.

    Output sample n lies at input position `phase + n * fs_hz / FS_HZ`. The ends of the stream
    are extended with their own value.
    """

    def __init__(self, n_leads: int, fs_hz: float, phase: float = 0.0) -> None:
        self._step = fs_hz / FS_HZ
        self._reach = math.ceil(_REACH * max(1.0, self._step)) + 1
        self._state = ResamplerState(phase, no_samples(n_leads), -self._reach)

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return all output that they determine."""
        state = self._state
        if not state.held.size:
            if not signal.size:
                return signal
            state.held = np.repeat(signal[:, :1], self._reach, axis=1)
        held = join(state.held, signal)
        last_position = state.held_from + held.shape[1] - self._reach - 1.0
        if final:
            held = join(held, np.repeat(held[:, -1:], self._reach + 1, axis=1))
            last_position += self._reach + 1 - 1e-6
        count = max(state.produced, math.floor((last_position - state.phase) / self._step) + 1)
        if self._step.is_integer():
            start, new = self._position(state.produced), count - state.produced
            output = decimate(held, start, int(self._step), new, self._reach, _table())
        else:
            numbers = np.arange(state.produced, count)
            positions = state.phase + numbers * self._step - state.held_from
            output = resample_at(held, positions, self._reach, max(1.0, self._step), _table())
        spent = max(0, math.floor(self._position(count)) - self._reach)
        state.held = held[:, spent:].copy()
        state.held_from += spent
        state.produced = count
        return output

    def _position(self, number: int) -> float:
        """Return where an output sample lies within the held input."""
        return self._state.phase + number * self._step - self._state.held_from


@cache
def _table() -> Floats:
    """Return the right half of the filter, ending in a zero."""
    count = _REACH * TABLE_STEPS
    window = np.kaiser(2 * count + 1, _KAISER_BETA)[count:]
    taps = np.sinc(2 * _CUTOFF * np.arange(count + 1) / TABLE_STEPS) * window
    return np.append(taps, 0).astype(np.float32)
