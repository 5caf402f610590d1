"""The input and the output of the scan network, which reads one or two leads from end to end."""

from typing import Self

import numpy as np
from msgspec import Struct

from streamer.dsp.beats.qrs_band import BAND_HZ
from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.rows import extremes
from streamer.dsp.signal import Floats

STEP = 16
"""The network gives one set of outputs for each step of this many samples at `FS_HZ`: 64 ms."""

NEAR = 4
"""In half steps: how far from a broad beat's peak the network may place it."""

BEAT_CLASSES = "NSVQ"
N, S, V, Q = range(4)

TRACKS = ("ventricular", "fibrillation", "atrial_fibrillation", "noise", "standstill", "sinus")
"""The conditions that the network rates at each step. `ventricular` is a run of three or more
ventricular beats above 100 bpm, flutter or fibrillation. `fibrillation` is the last two alone."""

VENTRICULAR, FIBRILLATION, ATRIAL_FIBRILLATION, NOISE, STANDSTILL, SINUS = range(6)

CLEAN = -2.0
"""Below these log odds of noise, the signal counts as clean."""

QRS_ROWS, CLASS_ROWS, TRACK_ROWS = slice(0, 2), slice(2, 6), slice(6, 12)
"""The rows of the network's output: a QRS in each half of the step, its class, and the tracks."""

_MULTIPLE = 32  # the network halves its input's rate five times
_BLOCK = 2 * BAND_HZ  # long enough to hold a beat
_SMALL_UV = 150.0  # a signal of this size is scaled to half, so that faint noise stays faint


class Scan(Struct, frozen=True, eq=False):
    """The network's log odds. `qrs` has a value for each half step. `classes` and `tracks` are
    (`BEAT_CLASSES`, steps) and (`TRACKS`, steps). `weights` is (leads, steps), and says how far
    the network relied on each lead; they add up to 1."""

    qrs: Floats
    classes: Floats
    tracks: Floats
    weights: Floats

    @classmethod
    def of(cls, log_odds: Floats, weights: Floats) -> Self:
        return cls(
            log_odds[QRS_ROWS].T.ravel(), log_odds[CLASS_ROWS], log_odds[TRACK_ROWS], weights
        )


@kernel
def scan_input(signal: Signal) -> Signal:
    """Take (leads, samples) at `BAND_HZ`, without the baseline, and return the network's input.

    Each lead is divided by its second highest block, large values are compressed, and zeros follow.
    """
    length = signal.shape[1]
    scaled = np.zeros((len(signal), (length + _MULTIPLE - 1) // _MULTIPLE * _MULTIPLE), np.float32)
    blocks = max(2, length // _BLOCK)
    for lead in range(len(signal)):
        highest = second = 0.0
        for block in range(blocks):
            start, stop = block * length // blocks, (block + 1) * length // blocks
            low, high = extremes(signal[lead], start, stop)
            size = max(high, -low)
            highest, second = max(highest, size), max(second, min(highest, size))
        gain = np.float32(4 / (second + _SMALL_UV))
        for i in range(length):
            value = gain * signal[lead, i]
            scaled[lead, i] = value / np.sqrt(np.float32(1) + abs(value))
    return scaled
