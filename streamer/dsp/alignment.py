"""Laying one median beat over another."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamer.dsp.median_beat import R_INDEX
from streamer.dsp.signal import Floats, samples, vertex

_HALF = samples(0.072)
_MAX_LAG = samples(0.072)  # the tallest wave, on which a beat is centred, may turn from R to S


def find_lag(beat: Floats, template: Floats) -> float:
    """Return how many samples the QRS of `beat` lies after that of `template`.

    Both are (leads, samples). Slopes are compared, so that a shifted ST segment has little say.
    """
    wanted = np.diff(template[:, R_INDEX - _HALF : R_INDEX + _HALF + 1])
    slopes = np.diff(beat[:, R_INDEX - _HALF - _MAX_LAG : R_INDEX + _HALF + _MAX_LAG + 1])
    match = np.einsum("lsk,lk->s", sliding_window_view(slopes, 2 * _HALF, axis=1), wanted)
    return vertex(match, int(match.argmax())) - _MAX_LAG
