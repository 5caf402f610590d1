"""Streaming coif4 wavelet denoising.

Zhao et al. (2023) use four levels at 500 Hz; three levels at 250 Hz shrink the same bands, those
above 15.6 Hz. They call their threshold adaptive, but do not give it. Here it is the
universal threshold, from the noise in the previous second. It is applied as a non-negative garrote,
which leaves the large coefficients of a QRS complex almost whole.
"""

import math

import numpy as np
import pywt

from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.filter_bank import analyse, synthesise
from streamer.dsp.kernels.medians import column_medians
from streamer.dsp.kernels.rows import padded
from streamer.dsp.signal import Floats, join, no_samples
from streamer.state import State, Stateful

WAVELET = pywt.Wavelet("coif4")
LEVELS = 3
GROUP = 256  # samples that share a threshold
EDGE = 168  # mirrored samples at each end: the filters' reach, rounded up to a multiple of 8
THRESHOLD_PER_MEDIAN = math.sqrt(2 * math.log(GROUP)) / 0.6745  # Donoho and Johnstone
MAX_THRESHOLD_UV = 100.0  # more would reshape the QRS, and hide the noise from the quality checks

_OVERLAP = WAVELET.dec_len // 2 - 1  # coefficients that two pieces of the stream share
# For even and for odd samples, the taps that give the approximation and the details.
_ANALYSIS = np.array([WAVELET.rec_lo, WAVELET.rec_hi], np.float32).reshape(2, -1, 2)
_ANALYSIS = _ANALYSIS.transpose(2, 0, 1).copy()
# For the approximation and for the details, the taps that give even and odd samples.
_SYNTHESIS = _ANALYSIS.transpose(1, 0, 2)[:, :, ::-1].copy()


class LevelState(State, tag="wavelet_level/1"):
    """One level's unused input, and its coefficients that await synthesis. `analysed` counts the
    coefficients that it has produced."""

    held: Floats
    approximation: Floats
    details: Floats
    analysed: int = 0


class WaveletDenoiserState(State, tag="wavelet_denoiser/1", kw_only=True):
    """`recent` is the last `EDGE` samples, and `finest` the finest details of the unfinished group.
    `thresholds` has a column for each group, from the group numbered `first_group` on."""

    levels: list[LevelState]
    recent: Floats
    finest: Floats
    thresholds: Floats
    first_group: int = 0
    has_started: bool = False
    received: int = 0
    produced: int = -EDGE


class WaveletDenoiser(Stateful[WaveletDenoiserState]):
    """A filter bank for a stream. It lags its input by at most `EDGE` samples."""

    def __init__(self, n_leads: int) -> None:
        nothing, zeros = no_samples(n_leads), np.zeros((n_leads, 2 * _OVERLAP), np.float32)
        self._state = WaveletDenoiserState(
            levels=[LevelState(zeros, nothing, nothing) for _ in range(LEVELS)],
            recent=nothing,
            finest=nothing,
            thresholds=np.zeros((n_leads, 1), np.float32),
        )

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the denoised samples that are ready."""
        state = self._state
        state.received += signal.shape[1]
        recent = join(state.recent, signal)
        state.recent = recent[:, -EDGE:].copy()
        if not state.has_started:
            if not recent.size or (recent.shape[1] < EDGE and not final):
                return signal[:, :0]
            signal = np.pad(recent, ((0, 0), (EDGE, 0)), mode="symmetric")
            state.has_started = True
        if final:
            mirrored = np.pad(state.recent, ((0, 0), (0, EDGE)), mode="symmetric")
            signal = join(signal, mirrored[:, -EDGE:])
        output = self._filter(signal)
        first, state.produced = state.produced, state.produced + output.shape[1]
        return output[:, max(0, -first) : state.received - first]

    def _filter(self, signal: Floats) -> Floats:
        state = self._state
        for depth, level in enumerate(state.levels, start=1):
            first = level.analysed
            signal, details = _analyse_level(level, signal)
            if depth == 1:
                self._measure_noise(details)
            size = GROUP >> depth
            _garrote(details, state.thresholds, first - state.first_group * size, size)
            level.details = join(level.details, details)
        spent = (state.levels[-1].analysed << LEVELS) // GROUP - state.first_group
        state.thresholds = state.thresholds[:, spent:].copy()
        state.first_group += spent
        for level in reversed(state.levels):
            signal = _synthesise_level(level, signal)
        return signal

    def _measure_noise(self, details: Floats) -> None:
        state = self._state
        held = join(state.finest, details)
        thresholds = _find_thresholds(held)
        state.thresholds = join(state.thresholds, thresholds)
        state.finest = held[:, thresholds.shape[1] * (GROUP // 2) :].copy()


def _analyse_level(level: LevelState, signal: Floats) -> tuple[Floats, Floats]:
    """Return the approximation and the details of new samples, both at half their rate."""
    held = join(level.held, signal)
    count = held.shape[1] // 2 - _OVERLAP
    level.held = held[:, 2 * count :].copy()
    level.analysed += count
    return analyse(held, _ANALYSIS)


def _synthesise_level(level: LevelState, approximation: Floats) -> Floats:
    """Return the signal that a new approximation and the level's waiting details give."""
    held = level.approximation = join(level.approximation, approximation)
    count = held.shape[1]
    if count <= _OVERLAP:
        return held[:, :0]
    output = synthesise(held, level.details, _SYNTHESIS)
    level.approximation = held[:, count - _OVERLAP :].copy()
    level.details = level.details[:, count - _OVERLAP :].copy()
    return output


@kernel
def _find_thresholds(finest: Signal) -> Signal:
    """Return (leads, whole groups), from the median size of each group's finest details."""
    size, count = GROUP // 2, finest.shape[1] // (GROUP // 2)
    table = np.zeros((size, padded(len(finest) * count + 1)), np.float32)
    for lead in range(len(finest)):
        for group in range(count):
            for i in range(size):
                table[i, lead * count + group] = abs(finest[lead, group * size + i])
    medians, thresholds = column_medians(table), np.empty((len(finest), count), np.float32)
    for lead in range(len(finest)):
        for group in range(count):
            threshold = THRESHOLD_PER_MEDIAN * medians[lead * count + group]
            thresholds[lead, group] = min(threshold, MAX_THRESHOLD_UV)
    return thresholds


@kernel
def _garrote(details: Signal, thresholds: Signal, first: int, size: int) -> None:
    """Shrink each detail d to d - t^2 / d if |d| > t, and to 0 otherwise.

    Each threshold t covers `size` details. `first` is where the details start within those groups.
    """
    for lead in range(len(details)):
        for group in range(first // size, (first + details.shape[1] + size - 1) // size):
            some = details[lead, max(0, group * size - first) : (group + 1) * size - first]
            t = thresholds[lead, group]
            for i in range(len(some)):
                shrunk = some[i] - t * t / some[i]
                some[i] = shrunk if abs(some[i]) > t else np.float32(0)
