"""Recognising swapped arm electrodes, which turn lead I upside down."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.beats.median_beat import MedianBeat
from streamer.dsp.signal import samples

_NEGATIVE_P_UV = -20.0
_NEGATIVE_QRS = -0.2  # the sum of the complex's extremes, over its height
_OPPOSED = -0.3  # correlation of I with V6, which normally point the same way


def arms_are_reversed(beat: MedianBeat, leads: Sequence[str]) -> bool:
    """Tell whether lead I has both a negative P wave and a negative QRS complex.

    A negative complex alone may be an infarct or a rightward axis, and must still be scored.
    """
    if "I" not in leads:
        return False
    row, onset, j_point = leads.index("I"), round(beat.waves.qrs_onset), round(beat.waves.j_point)
    qrs = beat.signal[row, onset : j_point + 1].tolist()
    low_uv, high_uv = min(qrs), max(qrs)
    if high_uv + low_uv >= _NEGATIVE_QRS * (high_uv - low_uv):
        return False
    start = max(0, onset - samples(0.22))
    p_wave = beat.signal[row, start : onset - samples(0.012)]
    p_wave = p_wave - np.linspace(p_wave[0], p_wave[-1], len(p_wave))
    p_uv = p_wave.max() + p_wave.min()
    if p_uv < 0 and "V6" in leads:
        both = beat.signal[[row, leads.index("V6")], start : j_point + samples(0.24)]
        if np.corrcoef(both[0], both[1])[0, 1] < _OPPOSED:
            return True
    return bool(p_uv < _NEGATIVE_P_UV)
