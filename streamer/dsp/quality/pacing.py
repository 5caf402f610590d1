"""Recognising a paced rhythm, whose ST segment says nothing about ischemia."""

import math

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX, MedianBeat
from streamer.dsp.kernels.compiler import Signal, Values, kernel
from streamer.dsp.kernels.curvature import median_sharpness
from streamer.dsp.kernels.medians import median
from streamer.dsp.kernels.rows import argmax, at
from streamer.dsp.signal import FS_HZ, Indices, samples
from streamer.dsp.windows import Window

_MIN_FS_HZ = 200.0  # slower devices do not record the pulse
_STEP_S = 0.0025  # curvature is measured between samples this far apart
_BEFORE_S, _AFTER_S = 0.3, 0.2  # the pulse is sought this far around the R peak
_SHARP = 0.5  # curvature as a share of the QRS height; no natural complex reaches it
_WIDE_S = 0.085  # a paced complex lasts at least this long after its pulse
_QRS_HALF = samples(0.1)
_TAIL = samples(0.08)  # this long after the pulse, and for as long again, a wide QRS is moving


def is_paced(window: Window, beat: MedianBeat, was_paced: bool) -> bool:
    """Tell whether most beats come with a pacing pulse.

    A pulse is either far sharper than any QRS complex or, where the recorder blunted it, the
    sharpest point of the beat and at the very start of a wide complex. After a paced window, a
    wide complex that follows its sharpest point is enough.
    """
    raw, fs_hz, origin = window.raw, window.fs_hz, window.inside.start
    if fs_hz < _MIN_FS_HZ:
        return False
    step, before = max(1, round(_STEP_S * fs_hz)), int(_BEFORE_S * fs_hz)
    length, reach = before + int(_AFTER_S * fs_hz), int(0.004 * fs_hz)
    starts = _raw_places(beat.members, origin, fs_hz, -before)
    sharpness = median_sharpness(raw, starts, length, step, reach)

    peak, sharpest, usual = _peak_and_median(sharpness)
    if sharpest <= (3 if was_paced else 6) * usual:
        return False
    height = _height(beat.signal, R_INDEX - _QRS_HALF, 2 * _QRS_HALF)
    if sharpest > _SHARP * max(1.0, (step / fs_hz / _STEP_S) ** 2) * height:
        return True
    pulse = R_INDEX + (peak - before) / fs_hz * FS_HZ
    if _height(beat.signal, pulse + _TAIL, _TAIL) <= 0.35 * height:
        return False
    return was_paced or bool(
        pulse - beat.waves.qrs_onset < 0.045 * FS_HZ
        and beat.waves.j_point - pulse > _WIDE_S * FS_HZ
        and sharpest > 2.3 * sharpness[peak + int(0.024 * fs_hz) :].max(initial=0)
    )


@kernel
def _raw_places(r: Indices, origin: int, fs_hz: float, shift: int) -> Indices:
    """Turn indices of the filtered signal into those of the raw one, and move them by `shift`."""
    places = np.empty(len(r), np.intp)
    for i in range(len(r)):
        places[i] = round((r[i] - origin) * fs_hz / FS_HZ) + shift
    return places


@kernel
def _peak_and_median(values: Values) -> tuple[int, float, float]:
    peak = argmax(values, 0, len(values))
    return peak, values[peak], median(values)


@kernel
def _height(beat: Signal, start: float, count: int) -> float:
    """Return the norm over the leads of their heights in `count` samples from `start` on."""
    squares = 0.0
    for lead in range(len(beat)):
        low, high = np.inf, -np.inf
        for i in range(count):
            value = at(beat, lead, start + i)
            low, high = min(low, value), max(high, value)
        squares += (high - low) ** 2
    return math.sqrt(squares)
