"""Matches detected times to reference times."""

import numpy as np

from streamer.dsp.signal import Floats, Indices

TOLERANCE_S = 0.15  # ANSI/AAMI EC57


def match(reference_s: Floats, found_s: Floats) -> tuple[Indices, Indices]:
    """Pair sorted times one to one, each with its nearest; return the positions of the pairs."""
    if not len(reference_s) or not len(found_s):
        return np.zeros(0, np.intp), np.zeros(0, np.intp)
    to_found, to_reference = _nearest(found_s, reference_s), _nearest(reference_s, found_s)
    is_mutual = to_reference[to_found] == np.arange(len(reference_s))
    paired = np.flatnonzero(is_mutual & (np.abs(found_s[to_found] - reference_s) <= TOLERANCE_S))
    return paired, to_found[paired]


def _nearest(options: Floats, times: Floats) -> Indices:
    return np.searchsorted((options[1:] + options[:-1]) / 2, times)
