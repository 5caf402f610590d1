"""Approximate entropy, sample entropy and the complexity index, with the papers' m and r."""

import math
from typing import NamedTuple

import numpy as np

from streamer.dsp.signal import Floats, Indices, kernel

TOLERANCE = 0.1  # r, in standard deviations at scale 1 (Zhao et al. 2023); m is 2
SCALES = (1, 2, 3)
_MIN_LENGTH = 4  # two templates of three samples


class Entropies(NamedTuple):
    sampen: float
    apen: float
    ci: float


def entropies(series: Floats) -> Entropies:
    """Return the entropies of a series, after scaling it to unit standard deviation.

    The complexity index is the sum of the sample entropies at scales 1 to 3. A constant or very
    short series gives zeros. Where no templates match, sample entropy takes its upper bound.
    """
    spread = float(np.std(series)) if len(series) >= _MIN_LENGTH else 0.0
    if not spread > 0:
        return Entropies(0.0, 0.0, 0.0)
    standard = (series - np.mean(series)) / spread
    by_scale = [_at_scale(standard, scale) for scale in SCALES]
    return Entropies(*by_scale[0], ci=sum(sampen for sampen, _ in by_scale))


def _at_scale(series: Floats, scale: int) -> tuple[float, float]:
    length = len(series) // scale
    if length < _MIN_LENGTH:
        return 0.0, 0.0
    coarse = sum(series[k : length * scale : scale] for k in range(scale)) / scale
    short, long = _count_matches(np.array(coarse, dtype=np.float32), np.float32(TOLERANCE))
    apen = np.log(short / len(short)).mean() - np.log(long / len(long)).mean()
    # Sample entropy leaves out self-matches, and the last short template, which has no successor.
    short_pairs = (short.sum() - len(short)) // 2 - (short[-1] - 1)
    long_pairs = (long.sum() - len(long)) // 2
    if not long_pairs:
        return math.log(len(long) * (len(long) - 1) / 2), float(apen)
    return math.log(short_pairs / long_pairs), float(apen)


@kernel
def _count_matches(x: Floats, r: np.float32) -> tuple[Indices, Indices]:
    """For each template of 2 and of 3 samples, count those within r in the maximum norm.

    Each template matches itself. The inner loop has no branch, so that it vectorises.
    """
    n = len(x)
    padded = np.append(x, np.float32(np.inf))  # the last short template has no third sample
    short = np.ones(n - 1, np.int32)
    long = np.ones(n - 1, np.int32)
    for i in range(n - 2):
        a, b, c = padded[i], padded[i + 1], padded[i + 2]
        first, second, third = padded[i + 1 :], padded[i + 2 :], padded[i + 3 :]
        later_short, later_long = short[i + 1 :], long[i + 1 :]
        shorts = longs = np.int32(0)
        for j in range(len(third)):
            two = np.int32((abs(first[j] - a) <= r) & (abs(second[j] - b) <= r))
            three = np.int32(two & np.int32(abs(third[j] - c) <= r))
            later_short[j] += two
            later_long[j] += three
            shorts = np.int32(shorts + two)
            longs = np.int32(longs + three)
        short[i] += shorts
        long[i] += longs
    return short.astype(np.intp), long[:-1].astype(np.intp)
