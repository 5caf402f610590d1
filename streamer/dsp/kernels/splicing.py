"""Joining the same part of several beats into one series."""

import numpy as np

from streamer.dsp.kernels.compiler import Signal, kernel
from streamer.dsp.kernels.simd import LANES, load, store
from streamer.dsp.signal import Indices


@kernel
def splice(signal: Signal, r: Indices, start: int, length: int) -> Signal:
    """Join `length` samples from `start` after each R peak. The signal's ends keep their value."""
    spliced, last = np.empty((len(signal), len(r) * length), np.float32), signal.shape[1] - 1
    for lead in range(len(signal)):
        for beat in range(len(r)):
            source, target = r[beat] + start, beat * length
            if length >= LANES and 0 <= source <= last - length:
                for i in range(0, length, LANES):
                    at = min(i, length - LANES)
                    store(spliced, (lead, target + at), load(signal, (lead, source + at)))
            else:
                for i in range(length):
                    spliced[lead, target + i] = signal[lead, min(max(source + i, 0), last)]
    return spliced
