"""Approximate entropy, sample entropy and the complexity index, with the papers' m and r."""

import math
from typing import NamedTuple

import numpy as np

from streamer.dsp.kernels.bit_counting import count_matches
from streamer.dsp.kernels.compiler import Row, Values, kernel, subkernel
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


@subkernel
def _mean_log_share(counts: Indices) -> float:
    """Return mean(ln(counts / len(counts))). To save logarithms, counts are multiplied first."""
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
