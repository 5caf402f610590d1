"""Streaming coif4 wavelet denoising.

Zhao et al. (2023) use four levels at 500 Hz; three levels at 250 Hz shrink the same bands, those
above 15.6 Hz. They call their threshold adaptive, but do not give it. Here it is the
universal threshold, from the noise in the previous second. It is applied as a non-negative garrote,
which leaves the large coefficients of a QRS complex almost whole.
"""

import math

import numpy as np
import pywt

from streamer.dsp.kernels.compiler import Row, Signal, Stack, as_signal, kernel, subkernel
from streamer.dsp.kernels.convolution import correlate_pair
from streamer.dsp.kernels.medians import sort_columns
from streamer.dsp.kernels.rows import copy_excerpt, padded
from streamer.dsp.signal import Floats, join, mirrored, no_samples
from streamer.state import Document, State, Stateful, upgrades

WAVELET = pywt.Wavelet("coif4")
LEVELS = 3
GROUP = 256  # samples that share a threshold
EDGE = 168  # mirrored samples at each end: the filters' reach, rounded up to a multiple of 8
THRESHOLD_PER_MEDIAN = math.sqrt(2 * math.log(GROUP)) / 0.6745  # Donoho and Johnstone
MAX_THRESHOLD_UV = 100.0  # more would reshape the QRS, and hide the noise from the quality checks

_OVERLAP = WAVELET.dec_len // 2 - 1  # coefficients that two pieces of the stream share
_STEP = 2**LEVELS  # samples for each coefficient of the last level
_LAG = 2 * _OVERLAP * (_STEP - 1)  # of the output, after a whole step
# For even and for odd samples, the taps that give the approximation and the details.
_ANALYSIS = np.array([WAVELET.rec_lo, WAVELET.rec_hi], np.float32).reshape(2, -1, 2)
_ANALYSIS = _ANALYSIS.transpose(2, 0, 1).copy()
# For the approximation and for the details, the taps that give even and odd samples.
_SYNTHESIS = _ANALYSIS.transpose(1, 0, 2)[:, :, ::-1].copy()


class WaveletDenoiserState(State, tag="wavelet_denoiser/2", kw_only=True):
    """`recent` is the last `EDGE` samples. `thresholds` has each lead's present one.

    The others hold the latest values of a series, as (levels, leads, values): each level's
    `inputs`, and the `approximations` and shrunk `details` for its synthesis. `finest` has the
    first level's details before shrinking, as (leads, values).
    """

    inputs: Floats
    approximations: Floats
    details: Floats
    finest: Floats
    thresholds: Floats
    recent: Floats
    has_started: bool = False
    received: int = 0


@upgrades("wavelet_level/1")
def _drop_the_tag(old: Document) -> Document:
    """A level is no longer a state of its own."""
    return {name: value for name, value in old.items() if name != "tag"}


@upgrades("wavelet_denoiser/1")
def _fix_the_lengths(old: Document) -> Document:
    def filled(latest: Floats, length: int) -> Floats:
        return np.pad(latest, ((0, 0), (length - latest.shape[1], 0)))

    def by_level(name: str, length: int) -> Floats:
        return np.array([filled(level[name], length) for level in old["levels"]])

    return {
        "tag": "wavelet_denoiser/2",
        "inputs": by_level("held", 23),
        "approximations": by_level("approximation", 11),
        "details": by_level("details", 80),
        "finest": filled(old["finest"], 128),
        "thresholds": old["thresholds"][:, 0].copy(),
        **{name: old[name] for name in ("recent", "has_started", "received")},
    }


class WaveletDenoiser(Stateful[WaveletDenoiserState]):
    """A filter bank for a stream. It lags its input by at most `EDGE` samples."""

    def __init__(self, n_leads: int) -> None:
        self._state = WaveletDenoiserState(
            inputs=np.zeros((LEVELS, n_leads, 2 * _OVERLAP + 1), np.float32),
            approximations=np.zeros((LEVELS, n_leads, _OVERLAP), np.float32),
            details=np.zeros((LEVELS, n_leads, (_LAG + _STEP - 1) // 2), np.float32),
            finest=np.zeros((n_leads, GROUP // 2), np.float32),
            thresholds=np.zeros(n_leads, np.float32),
            recent=no_samples(n_leads),
        )

    def push(self, signal: Floats, final: bool = False) -> Floats:
        """Take (leads, samples) and return the denoised samples that are ready."""
        state = self._state
        position = EDGE + state.received if state.has_started else 0
        state.received += signal.shape[1]
        is_enough = state.has_started and signal.shape[1] >= EDGE
        recent = signal if is_enough else join(state.recent, signal)
        state.recent = recent[:, -EDGE:].copy()
        if not state.has_started:
            if not recent.size or (recent.shape[1] < EDGE and not final):
                return signal[:, :0]
            signal = mirrored(recent, EDGE, 0)
            state.has_started = True
        if final:
            signal = join(signal, mirrored(state.recent, 0, EDGE)[:, -EDGE:])
        output = _filter(
            as_signal(signal),
            position,
            state.inputs,
            state.approximations,
            state.details,
            state.finest,
            state.thresholds,
        )
        first = position - position % _STEP - _LAG - EDGE
        return output[:, max(0, -first) : state.received - first]


@subkernel
def _after(latest: Row, kept: int, new: Row, joined: Row) -> int:
    """Put the last `kept` of `latest` into `joined`, then `new`, and return their number.
    `latest` moves on to the end of `new`."""
    copy_excerpt(latest, len(latest) - kept, joined[:kept])
    copy_excerpt(new, 0, joined[kept : kept + len(new)])
    staying = max(0, len(latest) - len(new))
    for i in range(staying):
        latest[i] = latest[i + len(new)]
    copy_excerpt(new, max(0, len(new) - len(latest)), latest[staying:])
    return kept + len(new)


@subkernel
def _find_thresholds(finest: Row, table: Signal, limits: Row) -> float:
    """Give the group after each whole one its limit, from the median size of the finest details.
    Return the last limit."""
    size, count = GROUP // 2, len(finest) // (GROUP // 2)
    for group in range(count):
        for i in range(size):
            table[i, group] = abs(finest[group * size + i])
    sort_columns(table)
    for group in range(count):
        median = (table[size // 2 - 1, group] + table[size // 2, group]) * np.float32(0.5)
        limits[group + 1] = min(THRESHOLD_PER_MEDIAN * median, MAX_THRESHOLD_UV)
    return limits[count]


@subkernel
def _garrote(details: Row, limits: Row, first: int, size: int) -> None:
    """Shrink each detail d to d - t^2 / d if |d| > t, and to 0 otherwise.

    Each limit t covers `size` details. `first` is where the details start within the first group.
    """
    for group in range((first + len(details) + size - 1) // size):
        some, t = details[max(0, group * size - first) : (group + 1) * size - first], limits[group]
        for i in range(len(some)):
            shrunk = some[i] - t * t / some[i]
            some[i] = shrunk if abs(some[i]) > t else np.float32(0)


@kernel
def _filter(
    signal: Signal,
    position: int,
    inputs: Stack,
    approximations: Stack,
    details: Stack,
    finest: Signal,
    thresholds: Row,
) -> Signal:
    """Take the samples from `position` on, and return `_STEP` for each whole step that they end.

    The other arguments are the state's, and are updated.
    """
    steps = (position + signal.shape[1]) // _STEP - position // _STEP
    output = np.empty((len(signal), _STEP * steps), np.float32)
    space = np.zeros((6 + LEVELS, signal.shape[1] + GROUP), np.float32)
    series, limits, halves, bands, shrunk = space[0], space[1], space[2:4], space[4:6], space[6:]
    table = np.zeros((GROUP // 2, padded(signal.shape[1] // GROUP + 1)), np.float32)
    for lead in range(len(signal)):
        row = signal[lead]
        for level in range(LEVELS):
            given = position >> level
            count = _after(inputs[level, lead], 2 * _OVERLAP + given % 2, row, series) // 2
            for i in range(count):
                halves[0, i], halves[1, i] = series[2 * i], series[2 * i + 1]
            correlate_pair(halves, _ANALYSIS, bands, count - _OVERLAP)
            row, new = bands[0, : count - _OVERLAP], bands[1, : count - _OVERLAP]
            if not level:
                limits[0] = thresholds[lead]
                count = _after(finest[lead], given % GROUP // 2, new, series)
                thresholds[lead] = _find_thresholds(series[:count], table, limits)
            _garrote(new, limits, (position % GROUP) >> (level + 1), GROUP >> (level + 1))
            waiting = (_OVERLAP << (LEVELS - level)) - _OVERLAP + (position % _STEP >> (level + 1))
            _after(details[level, lead], waiting, new, shrunk[level])
        for level in range(LEVELS - 1, -1, -1):
            count = _after(approximations[level, lead], _OVERLAP, row, halves[0])
            copy_excerpt(shrunk[level], 0, halves[1, :count])
            correlate_pair(halves, _SYNTHESIS, bands, count - _OVERLAP)
            row = series[: 2 * (count - _OVERLAP)] if level else output[lead]
            for i in range(count - _OVERLAP):
                row[2 * i], row[2 * i + 1] = bands[0, i], bands[1, i]
    return output
