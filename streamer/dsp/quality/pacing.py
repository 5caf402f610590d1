"""Recognising a paced rhythm, whose ST segment says nothing about ischemia."""

import math

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX, MedianBeat
from streamer.dsp.kernels.compiler import Signal, Values, kernel
from streamer.dsp.kernels.medians import column_medians, median
from streamer.dsp.kernels.rows import copy_excerpt, heights, whole
from streamer.dsp.kernels.simd import LANES, higher, load, root, store
from streamer.dsp.signal import FS_HZ, Indices
from streamer.dsp.windows import Window

_MIN_FS_HZ = 200.0  # slower devices do not record the pulse
_STEP_S = 0.0025
_BEFORE_S, _AFTER_S = 0.3, 0.2
_SHARP = 0.5  # curvature over the QRS height; no natural complex reaches it
_WIDE_S = 0.085
_QRS = R_INDEX + np.arange(-0.1, 0.1, 1 / FS_HZ) * FS_HZ
_TAIL = np.arange(0.08, 0.16, 1 / FS_HZ) * FS_HZ  # after the pulse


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
    centres = np.rint((beat.members - origin) * fs_hz / FS_HZ).astype(np.intp)
    length, reach = before + int(_AFTER_S * fs_hz), int(0.004 * fs_hz)
    sharpness = _sharpness(raw, centres - before, length, step, reach)

    peak = int(sharpness.argmax())
    if sharpness[peak] <= (3 if was_paced else 6) * median(sharpness):
        return False
    height = math.hypot(*heights(beat.at(_QRS)).tolist())
    if sharpness[peak] > _SHARP * max(1.0, (step / fs_hz / _STEP_S) ** 2) * height:
        return True
    pulse = R_INDEX + (peak - before) / fs_hz * FS_HZ
    if math.hypot(*heights(beat.at(pulse + _TAIL)).tolist()) <= 0.35 * height:
        return False
    return was_paced or bool(
        pulse - beat.waves.qrs_onset < 0.045 * FS_HZ
        and beat.waves.j_point - pulse > _WIDE_S * FS_HZ
        and sharpness[peak] > 2.3 * sharpness[peak + int(0.024 * fs_hz) :].max(initial=0)
    )


@kernel
def _sharpness(raw: Signal, starts: Indices, length: int, step: int, reach: int) -> Values:
    """Return, over the beats, the median of the largest curvature within `reach` of each sample.

    The curvature is the norm over the leads of x[i - step] - 2 x[i] + x[i + step], or 0 if a
    sample is missing.
    """
    size = whole(length, LANES)
    table = np.zeros((len(starts), size), np.float32)
    near, padded = np.empty(size + 2 * step, np.float32), np.empty(size + 2 * reach, np.float32)
    for beat in range(len(starts)):
        row = table[beat]
        for lead in range(len(raw)):
            copy_excerpt(raw[lead], starts[beat] - step, near)
            for i in range(0, size, LANES):
                bend = load(near, i) + load(near, i + 2 * step) - 2 * load(near, i + step)
                store(row, i, load(row, i) + bend * bend)
        copy_excerpt(row[:length], -reach, padded)
        for i in range(0, size, LANES):
            largest = higher(load(padded, i), 0)
            for k in range(2 * reach):
                largest = higher(load(padded, i + k + 1), largest)
            store(row, i, root(largest))
    medians, sharpness = column_medians(table), np.empty(length)
    for i in range(length):
        sharpness[i] = medians[i]
    return sharpness
