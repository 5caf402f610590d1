"""Approximate entropy, sample entropy and the complexity index, with the papers' m and r."""

import math
from typing import NamedTuple

import numpy as np

from streamer.dsp.kernels.compiler import Row, Values, kernel, part
from streamer.dsp.kernels.simd import count_ones
from streamer.dsp.signal import Floats, Indices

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
    values = np.array(series, np.float64)
    if len(values) < _MIN_LENGTH or not _standardise(values):
        return Entropies(0.0, 0.0, 0.0)
    by_scale = [_at_scale(values, scale) for scale in SCALES]
    return Entropies(*by_scale[0], ci=sum(sampen for sampen, _ in by_scale))


def _at_scale(series: Floats, scale: int) -> tuple[float, float]:
    if len(series) // scale < _MIN_LENGTH:
        return 0.0, 0.0
    coarse = _coarse_grain(series, scale)
    return _from_counts(*count_matches(coarse, coarse.argsort(), TOLERANCE))


@kernel
def _standardise(x: Values) -> bool:
    """Scale to a mean of 0 and a standard deviation of 1. Return False if that cannot be done."""
    first, mean, variance = x[0], 0.0, 0.0
    for i in range(len(x)):
        x[i] -= first
    for i in range(len(x)):
        mean += x[i] / len(x)
    for i in range(len(x)):
        variance += (x[i] - mean) ** 2 / len(x)
    for i in range(len(x)):
        x[i] = (x[i] - mean) / math.sqrt(variance)
    return 0 < variance < np.inf


@kernel
def _coarse_grain(x: Values, scale: int) -> Row:
    coarse = np.empty(len(x) // scale, np.float32)
    for i in range(len(coarse)):
        value = 0.0
        for k in range(scale):
            value += x[i * scale + k]
        coarse[i] = value / scale
    return coarse


@kernel
def count_matches(x: Row, order: Indices, r: float) -> tuple[Indices, Indices]:
    """For each template of 2 and of 3 samples, count those within r in the maximum norm.

    Each template matches itself. In the `order` of size, the samples near one sample are a run,
    which gives each its set N of neighbours. Template j matches template i if j is in N[i], j + 1
    in N[i + 1] and so on. Sample j is bit j // words of word j % words, so the next sample is in
    the next word, and 64 pairs cost one AND.
    """
    n, words = len(x), max(2, (len(x) + 63) // 64)
    near, run = np.empty((n, words + 2), np.uint64), np.zeros(words, np.uint64)
    word_of, bit_of = np.empty(n, np.intp), np.empty(n, np.intp)
    for j in range(n):
        bit_of[j], word_of[j] = divmod(np.uint32(order[j]), np.uint32(words))
    one, low, high = np.uint64(1), 0, 0
    for i in order:
        while high < n and x[order[high]] - x[i] <= np.float32(r):
            run[word_of[high]] ^= one << np.uint64(bit_of[high])
            high += 1
        while x[i] - x[order[low]] > np.float32(r):
            run[word_of[low]] ^= one << np.uint64(bit_of[low])
            low += 1
        for word in range(words):
            near[i, word] = run[word]
        near[i, words], near[i, words + 1] = run[0] >> one, run[1] >> one
    short, long = np.empty(n - 1, np.intp), np.empty(n - 1, np.intp)
    for i in range(n - 1):
        twos, threes, third = 0, 0, min(i + 2, n - 1)
        for word in range(words):
            both = near[i, word] & near[i + 1, word + 1]
            twos += count_ones(both)
            threes += count_ones(both & near[third, word + 2])
        short[i], long[i] = twos, threes
    return short, long[:-1]


@part
def _mean_log_share(counts: Indices) -> float:
    """mean(ln(counts / len(counts))), with one logarithm for many factors."""
    logs, product = 0.0, 1.0
    for count in counts:
        product *= count
        if product > 1e250:
            logs, product = logs + math.log(product), 1.0
    return (logs + math.log(product)) / len(counts) - math.log(len(counts))


@kernel
def _from_counts(short: Indices, long: Indices) -> tuple[float, float]:
    """Return the sample entropy and the approximate entropy."""
    apen = _mean_log_share(short) - _mean_log_share(long)
    # Sample entropy leaves out self-matches, and the last short template, which has no successor.
    short_pairs, long_pairs = 1 - short[-1], 0
    for i in range(len(long)):
        short_pairs, long_pairs = short_pairs + short[i] - 1, long_pairs + long[i] - 1
    if not long_pairs:
        return math.log(len(long) * (len(long) - 1) / 2), apen
    return math.log(short_pairs / long_pairs), apen
