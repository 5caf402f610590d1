"""Approximate entropy, sample entropy and the complexity index, with the papers' m and r."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamer.dsp.kernels.compiler import Row, Values, kernel, subkernel
from streamer.dsp.kernels.similar_templates import count_matches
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
    return Entropies(*some_entropies(series, Entropies._fields))


def some_entropies(series: Floats, kinds: Sequence[str]) -> list[float]:
    """Return the named fields of `entropies`, without the work that only the others need."""
    found = _entropies(np.array(series, np.float64), "apen" in kinds, "ci" in kinds)
    return [found[Entropies._fields.index(kind)] for kind in kinds]


@subkernel
def _standardise(x: Values) -> bool:
    """Scale to a mean of 0 and a standard deviation of 1. Return False if that cannot be done."""
    first, mean, variance = x[0], 0.0, 0.0
    for i in range(len(x)):
        x[i] -= first
        mean += x[i]
    mean /= len(x)
    for i in range(len(x)):
        variance += (x[i] - mean) * (x[i] - mean)
    variance /= len(x)
    factor = 1 / math.sqrt(variance)
    for i in range(len(x)):
        x[i] = (x[i] - mean) * factor
    return 0 < variance < np.inf


@kernel
def _at_scales(x: Values) -> tuple[Row, Row, Row]:
    """Standardise `x`, and return its means at each of `SCALES`. A constant gives none."""
    n = len(x) if len(x) and _standardise(x) else 0
    ones, twos = np.empty(n, np.float32), np.empty(n // 2, np.float32)
    threes = np.empty(n // 3, np.float32)
    for i in range(len(ones)):
        ones[i] = x[i]
    for i in range(len(twos)):
        twos[i] = (x[2 * i] + x[2 * i + 1]) / 2
    for i in range(len(threes)):
        threes[i] = (x[3 * i] + x[3 * i + 1] + x[3 * i + 2]) / 3
    return ones, twos, threes


@kernel
def _sample_entropy(x: Row, short: Indices, long: Indices, is_mutual: bool) -> float:
    short_pairs = long_pairs = with_last = 0
    r, before_last, last = np.float32(TOLERANCE), x[-2], x[-1]
    for i in range(len(long)):
        short_pairs, long_pairs = short_pairs + short[i], long_pairs + long[i]
        with_last += (abs(x[i] - before_last) <= r) & (abs(x[i + 1] - last) <= r)
    if not long_pairs:
        return math.log(len(long) * (len(long) - 1) / 2)
    # The last short template has no successor, so its matches are left out.
    short_pairs += short[-1] - with_last * (1 + is_mutual)
    return math.log(short_pairs / long_pairs)


@subkernel
def _mean_log_share(counts: Indices) -> float:
    """Return the mean logarithm of the share of the templates that each matches, itself included.

    To save logarithms, counts are multiplied first.
    """
    logs, product = 0.0, 1.0
    for count in counts:
        product *= count + 1
        if product > 1e250:
            logs, product = logs + math.log(product), 1.0
    return (logs + math.log(product)) / len(counts) - math.log(len(counts))


@kernel
def _approximate_entropy(short: Indices, long: Indices) -> float:
    return _mean_log_share(short) - _mean_log_share(long)


@kernel
def _entropies(x: Values, has_apen: bool, has_ci: bool) -> tuple[float, float, float]:
    """Return the fields of `Entropies`. Those that are not asked for may be wrong."""
    scaled, sampen, apen, ci = _at_scales(x), 0.0, 0.0, 0.0
    for number in range(len(SCALES) if has_ci else 1):
        values, is_mutual = scaled[number], has_apen and number == 0
        if len(values) < _MIN_LENGTH:
            break
        short, long = count_matches(values, TOLERANCE, is_mutual)
        ci += _sample_entropy(values, short, long, is_mutual)
        if number == 0:
            sampen = ci
        if is_mutual:
            apen = _approximate_entropy(short, long)
    return sampen, apen, ci
