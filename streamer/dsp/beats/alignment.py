"""Aligning one median beat with another."""

import numpy as np

from streamer.dsp.beats.median_beat import BEAT_LENGTH, R_INDEX
from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.rows import argmax, interpolate, parabolic_peak
from streamer.dsp.signal import Floats, samples

_HALF = samples(0.072)
_MAX_LAG = samples(0.072)  # a beat is centred on its tallest wave, which may change from R to S
_SAMPLES = np.arange(BEAT_LENGTH, dtype=np.float64)


def align(beat: Floats, template: Floats) -> tuple[Floats, float]:
    """Return a beat shifted so that its QRS lies on the template's, and the shift in samples."""
    lag = find_lag(beat, template)
    return interpolate(beat, _SAMPLES + lag), lag


@kernel
def find_lag(beat: Signal, template: Signal) -> float:
    """Return how many samples the QRS of `beat` lies after that of `template`.

    Both are (leads, samples). Slopes are compared, so that a shifted ST segment matters little.
    """
    match = np.zeros(2 * _MAX_LAG + 1)
    for lead in range(len(beat)):
        for i in range(R_INDEX - _HALF, R_INDEX + _HALF):
            wanted, near = template[lead, i + 1] - template[lead, i], beat[lead, i - _MAX_LAG :]
            for lag in range(len(match)):
                match[lag] += wanted * (near[lag + 1] - near[lag])
    return parabolic_peak(match, argmax(match, 0, len(match))) - _MAX_LAG
