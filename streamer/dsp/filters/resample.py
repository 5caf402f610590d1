"""Streaming conversion from any sampling rate to `FS_HZ`."""

import math
from functools import cache

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, part
from streamer.dsp.kernels.rows import STRIDE, copy_excerpt, correlate, store_stride, whole
from streamer.dsp.kernels.simd import LANES, load, splat, total
from streamer.dsp.signal import FS_HZ, Floats, join, no_samples
from streamer.state import State, Stateful

_REACH = 12  # samples on each side, at the lower of the two rates
_CUTOFF = 0.45  # of the lower rate
_KAISER_BETA = 6.0
_TABLE_STEPS = 1024  # per sample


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
            output = _decimate(held, start, int(self._step), new, self._reach, _table())
        else:
            numbers = np.arange(state.produced, count)
            positions = state.phase + numbers * self._step - state.held_from
            output = _interpolate(held, positions, self._reach, max(1.0, self._step), _table())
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
    count = _REACH * _TABLE_STEPS
    window = np.kaiser(2 * count + 1, _KAISER_BETA)[count:]
    taps = np.sinc(2 * _CUTOFF * np.arange(count + 1) / _TABLE_STEPS) * window
    return np.append(taps, 0).astype(np.float32)


@part
def _weigh(weights: Row, fraction: float, reach: int, stretch: float, table: Row) -> None:
    """Fill in the taps for a position that lies `fraction` after the `reach`th of them."""
    gain = 0.0
    for k in range(len(weights)):
        step = int(abs(k - reach + 1 - fraction) / stretch * _TABLE_STEPS + 0.5)
        weights[k] = table[min(step, len(table) - 1)]
        gain += weights[k]
    for k in range(len(weights)):
        weights[k] /= gain


@kernel
def _decimate(
    signal: Signal, start: float, step: int, count: int, reach: int, table: Row
) -> Signal:
    """`_interpolate` at whole steps from `start`. All outputs then have the same taps, and each
    `step`th of those meets a series of each `step`th sample."""
    depth, size = (2 * reach + step - 1) // step, whole(count, STRIDE)
    weights, taps = np.empty(depth * step, np.float32), np.empty((step, depth), np.float32)
    _weigh(weights, start - int(start), reach, float(step), table)
    for k in range(len(weights)):
        taps[k % step, k // step] = weights[k]
    output, sums = np.empty((len(signal), count), np.float32), np.empty(size, np.float32)
    series = np.empty((step, size + depth), np.float32)
    padded = np.empty(series.size, np.float32)
    for lead in range(len(signal) if count else 0):
        copy_excerpt(signal[lead], int(start) - reach + 1, padded)
        for phase in range(step):
            for i in range(size + depth):
                series[phase, i] = padded[np.uintp(i * step + phase)]
        for i in range(0, size, STRIDE):
            a = b = c = d = splat(0)
            for phase in range(step):
                e, f, g, h = correlate(series[phase], i, taps[phase])
                a, b, c, d = a + e, b + f, c + g, d + h
            store_stride(sums, i, a, b, c, d)
        copy_excerpt(sums, 0, output[lead])
    return output


@kernel
def _interpolate(
    signal: Signal, positions: Values, reach: int, stretch: float, table: Row
) -> Signal:
    """y(p) = sum_i h((i - p) / stretch) x[i] / sum_i h((i - p) / stretch)."""
    width, count = whole(2 * reach, LANES), len(positions)
    weights = np.empty((count, width), np.float32)  # one row for each new fraction
    row_of, first = np.empty(count, np.intp), np.empty(count, np.intp)
    fraction, row = -1.0, -1
    for n in range(count):
        first[n] = int(positions[n]) - reach + 1
        if positions[n] - int(positions[n]) != fraction:
            fraction, row = positions[n] - int(positions[n]), row + 1
            _weigh(weights[row], fraction, reach, stretch, table)
        row_of[n] = row

    output = np.empty((len(signal), count), np.float32)
    padded = np.empty(signal.shape[1] + LANES, np.float32)
    for lead in range(len(signal)):
        copy_excerpt(signal[lead], 0, padded)
        for n in range(0, count, 2):  # two at a time, so that neither waits for its own sum
            m = min(n + 1, count - 1)
            a = b = splat(0)
            for k in range(0, width, LANES):
                a += load(weights, (row_of[n], k)) * load(padded, first[n] + k)
                b += load(weights, (row_of[m], k)) * load(padded, first[m] + k)
            output[lead, n], output[lead, m] = total(a), total(b)
    return output
