"""Aligning one median beat with another."""

import numpy as np

from streamer.dsp.beats.median_beat import R_INDEX
from streamer.dsp.kernels.row_alignment import align_rows
from streamer.dsp.signal import Floats


def align(beat: Floats, template: Floats) -> tuple[Floats, float]:
    """Return a beat shifted so that its QRS lies on the template's, and the shift in samples."""
    rows = np.arange(len(beat))
    return align_rows(beat, rows, template, rows, R_INDEX)
