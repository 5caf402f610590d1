"""A high-pass filter for a whole window, which removes the first terms of its cosine transform.

Those are a few dozen among thousands, so they are summed directly, which is quicker than an FFT.
"""

import math
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Values, kernel
from streamer.dsp.signal import FS_HZ, Floats

_BLOCK = 256  # samples for which the cosines stay in the fastest cache


def without_slow_waves(signal: Floats, below_hz: float) -> Floats:
    """Return (leads, samples) without what lies below a frequency."""
    length, level = signal.shape[1], signal.copy()
    _remove_terms(level, _half_cycle(length), min(length, int(2 * below_hz * length / FS_HZ)))
    return level


@lru_cache(maxsize=16)
def _half_cycle(length: int) -> Floats:
    return np.cos(math.pi * (np.arange(length) + 0.5) / length)


@kernel
def _remove_terms(signal: Signal, half_cycle: Values, count: int) -> None:
    """Measure the first `count` cosines in one pass, and subtract them in a second.

    Each follows from the two before it: cos((k + 1) x) = 2 cos(x) cos(k x) - cos((k - 1) x).
    """
    length, sums = signal.shape[1], np.zeros((len(signal), count))
    cosines, recent = np.empty((count, _BLOCK), np.float32), np.empty((2, _BLOCK))
    for is_measured in (False, True):
        for start in range(0, length, _BLOCK):
            first = half_cycle[start : start + _BLOCK]
            for i in range(len(first)):
                recent[0, i], recent[1, i] = 1, first[i]
            for k in range(count):
                for i in range(len(first)):
                    this, following = recent[0, i], recent[1, i]
                    cosines[k, i], recent[0, i] = this, following
                    recent[1, i] = 2 * first[i] * following - this
            for lead in range(len(signal)):
                row = signal[lead, start : start + _BLOCK]
                for k in range(count):
                    if is_measured:
                        size = np.float32(sums[lead, k] * (2 if k else 1) / length)
                        for i in range(len(row)):
                            row[i] -= size * cosines[k, i]
                    else:
                        product = np.float32(0)
                        for i in range(len(row)):
                            product += row[i] * cosines[k, i]
                        sums[lead, k] += product
