"""Finding beats in all leads together.

Each lead's QRS envelope counts by how clean that lead is at the moment. Peaks of the sum are
candidates, and dynamic programming picks the sequence with the most evidence, given the rhythm
and the P and T waves that each beat explains. A first pass finds the typical beat and the noise;
further passes use them. The constants were tuned as docs/validation.md describes.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.dsp.compiled import Row, Signal, Values, kernel, part
from streamer.dsp.qrs_band import SHARP_HZ, THINNING, band_envelope, thinned_broad_envelope
from streamer.dsp.ranks import column_medians, median, medians_at
from streamer.dsp.rows import at, copy_excerpt, excerpts, exp2, extremes, log2, whole
from streamer.dsp.sequence import choose_beats
from streamer.dsp.signal import FS_HZ, Floats, Indices, samples
from streamer.dsp.vectors import LANES, higher, load, root, splat, store, total

_QRS_REACH = samples(0.108)
_NOISE_SPAN = samples(1.3)
_BLOCK = samples(2.0)  # holds a beat
_CLEANEST = 0.04  # noise below this share of a beat earns a lead no more weight
_WEIGHT_POWER = 1.1
# Thresholds are the hypotenuse of a share of the typical beat and a multiple of the noise.
_FIRST_THRESHOLD = (0.2, 3.4)
_THRESHOLD = (0.23, 2.05)
_TALLEST = 1.8  # height beyond this is no more evidence
_MATCH_FROM, _MATCH_BONUS = 0.68, 0.4
_MATCH_HALF, _MATCH_SLACK = samples(0.072), samples(0.02)
_BROAD_SHARE, _T_WAVE_SHARE = 0.3, 0.53
_T_FROM, _T_TO, _T_STEP = samples(0.16), samples(0.44), 5
_IRREGULARITY_RELIEF = 5.5


@dataclass(frozen=True, eq=False)
class Detection:
    """`envelope` is (leads, samples): the amplitude in the QRS band, in microvolts."""

    peaks: Indices
    envelope: Floats


def find_beats(signal: Floats, floor_uv: float) -> Detection:
    """Find beats in (leads, samples). A beat's envelope exceeds `floor_uv` in some lead."""
    if signal.shape[1] < _BLOCK:
        raise ValueError(f"beats are found in at least {_BLOCK} samples, not {signal.shape[1]}")
    band, envelope = band_envelope(signal, SHARP_HZ)
    thinned = envelope[:, ::4].copy()
    rank = int(0.3 * thinned.shape[1])
    thinned.partition(rank)
    peaks = _first_pass(envelope, thinned[:, rank].copy(), floor_uv)
    if len(peaks) >= 3:
        broad = thinned_broad_envelope(signal)
        for _ in range(2):
            before, peaks = peaks, _refine(peaks, band, envelope, broad, floor_uv)
            if len(peaks) == len(before) or len(peaks) < 3:
                break
    return Detection(peaks, envelope)


def _refine(
    peaks: Indices, band: Floats, envelope: Floats, broad: Floats, floor_uv: float
) -> Indices:
    level = medians_at(envelope, peaks) + 1e-3
    candidates, heights, noise, weights = _find_candidates(envelope, level, peaks, floor_uv)
    wide = _above_t_waves(broad, peaks, candidates, weights)
    match = _match_template(band, level, peaks, candidates, weights)
    return _decide(peaks, candidates, heights, noise, wide, match, envelope.shape[1])


@kernel
def between_beats(peaks: Indices, length: int) -> Row:
    """Return 0 for the samples of QRS complexes, and 1 for the others."""
    between = np.empty(length, np.float32)
    for i in range(length):
        between[i] = 1
    for peak in peaks:
        for i in range(max(0, peak - _QRS_REACH), min(length, peak + _QRS_REACH + 1)):
            between[i] = 0
    return between


@kernel
def _local_maxima(combined: Row, envelope: Signal, floor_uv: float) -> Indices:
    maxima, found = np.empty(len(combined), np.intp), 0
    for i in range(len(combined) - 2):
        before, height, after = combined[i], combined[i + 1], combined[i + 2]
        if (height > before) & (height >= after) & (height > 0.05):
            for lead in range(len(envelope)):
                if envelope[lead, i + 1] > floor_uv:
                    maxima[found], found = i + 1, found + 1
                    break
    return maxima[:found]


@part
def _evidence(height: float, noise: float, threshold: tuple[float, float]) -> float:
    share, multiple = threshold
    return math.log(min(height, _TALLEST) / math.sqrt(share**2 + (multiple * noise) ** 2))


@kernel
def _first_pass(envelope: Signal, quiet_uv: Row, floor_uv: float) -> Indices:
    """A lead's typical beat is the median of its highest values in each block."""
    n_leads, length = envelope.shape
    tallest, size = np.empty(length // _BLOCK), length // (length // _BLOCK)
    combined = np.zeros(length, np.float32)
    weights = noise = 0.0
    for lead in range(n_leads):
        for block in range(len(tallest)):
            tallest[block] = extremes(envelope[lead], block * size, (block + 1) * size)[1]
        level = median(tallest) + 1e-3
        weight = (quiet_uv[lead] / level + _CLEANEST) ** -_WEIGHT_POWER
        weights, noise = weights + weight, noise + weight * quiet_uv[lead] / level
        for i in range(length):
            combined[i] += np.float32(weight / level) * envelope[lead, i]
    for i in range(length):
        combined[i] *= np.float32(1 / weights)
    candidates = _local_maxima(combined, envelope, floor_uv)
    heights, evidence = np.empty(len(candidates)), np.empty(len(candidates))
    for i in range(len(candidates)):
        heights[i] = combined[candidates[i]]
        evidence[i] = _evidence(heights[i], noise / weights, _FIRST_THRESHOLD)
    return choose_beats(candidates, heights, evidence, length, 1.0, 0.0)


@part
def _running_mean(values: Row, means: Row) -> None:
    """Over `_NOISE_SPAN`, with the ends mirrored."""
    n, half, value = len(values), _NOISE_SPAN // 2, 0.0
    for i in range(half):
        value += 2 * float(values[i])
    for i in range(half):
        value += values[i + half]
        means[i] = value / _NOISE_SPAN
        value -= values[half - i - 1]
    entering, middle = values[2 * half :], means[half:]
    for i in range(len(entering)):
        middle[i] = (value + entering[i]) * (1 / _NOISE_SPAN)
        value += np.float64(entering[i] - values[i])
    for i in range(half):
        value += values[n - 1 - i]
        means[n - half + i] = value / _NOISE_SPAN
        value -= values[n - 2 * half + i]


@kernel
def _find_candidates(
    envelope: Signal, level: Values, peaks: Indices, floor_uv: float
) -> tuple[Indices, Values, Values, Signal]:
    """Return the peaks of the weighted envelope, its height and noise there, and the weights,
    as (leads, candidates). A lead's noise is its running RMS between the beats."""
    n_leads, length = envelope.shape
    between, size = between_beats(peaks, length), whole(length, LANES)
    relative, power = np.empty(size, np.float32), np.empty(length, np.float32)
    share, running = np.zeros(size, np.float32), np.zeros(size, np.float32)
    _running_mean(between, share)
    for i in range(size):
        share[i] = np.float32(1) / (share[i] + np.float32(0.02))
    weights, sums = np.empty((n_leads, size), np.float32), np.zeros((3, size), np.float32)
    for lead in range(n_leads):
        copy_excerpt(envelope[lead], 0, relative)
        for i in range(length):
            relative[i] *= np.float32(1 / level[lead])
            power[i] = relative[i] * relative[i] * between[i]
        _running_mean(power, running)
        # Three short loops overlap their steps better than one long one.
        for i in range(0, size, LANES):
            store(running, i, root(higher(load(running, i), 0) * load(share, i)))
        for i in range(0, size, LANES):
            store(weights, (lead, i), -_WEIGHT_POWER * log2(load(running, i) + _CLEANEST))
        for i in range(0, size, LANES):
            weight = exp2(higher(load(weights, (lead, i)), -100))
            store(weights, (lead, i), weight)
            store(sums, (0, i), load(sums, (0, i)) + weight)
            store(sums, (1, i), load(sums, (1, i)) + weight * load(relative, i))
            store(sums, (2, i), load(sums, (2, i)) + weight * load(running, i))
    for i in range(length):
        power[i] = sums[1, i] / sums[0, i]
    candidates = _local_maxima(power, envelope, floor_uv)
    heights, noise = np.empty(len(candidates)), np.empty(len(candidates))
    shares = np.empty((n_leads, len(candidates)), np.float32)
    for c in range(len(candidates)):
        i = candidates[c]
        heights[c], noise[c] = power[i], sums[2, i] / sums[0, i]
        for lead in range(n_leads):
            shares[lead, c] = weights[lead, i] / sums[0, i]
    return candidates, heights, noise, shares


@kernel
def _above_t_waves(broad: Signal, peaks: Indices, candidates: Indices, weights: Signal) -> Values:
    """Return each candidate's height in the broad band, less what a T wave would give."""
    count, wide = len(range(_T_FROM, _T_TO, _T_STEP)), np.zeros(len(candidates))
    table = np.zeros((len(peaks), whole(count + 1, LANES)), np.float32)
    for lead in range(len(broad)):
        for beat in range(len(peaks)):
            for k in range(count):
                table[beat, k] = at(broad, lead, (peaks[beat] + _T_FROM + k * _T_STEP) / THINNING)
            table[beat, count] = at(broad, lead, peaks[beat] / THINNING)
        usual = column_medians(table)
        t_wave, level = extremes(usual, 0, count)[1], usual[count] + 1e-3
        for c in range(len(candidates)):
            excess = at(broad, lead, candidates[c] / THINNING) - _T_WAVE_SHARE * t_wave
            wide[c] += weights[lead, c] * max(0.0, excess / level)
    return wide


@kernel
def _match_template(
    band: Signal, level: Values, peaks: Indices, candidates: Indices, weights: Signal
) -> Values:
    """Return each candidate's best correlation with the median QRS, over small shifts."""
    width, shifts, count = 2 * _MATCH_HALF + 1, 2 * _MATCH_SLACK + 1, len(candidates)
    nearby = np.empty(whole(width + 2 * LANES, LANES), np.float32)
    products, energies = np.zeros((count, 2 * LANES), np.float32), np.zeros((2, count))
    for lead in range(len(band)):
        row = band[lead]
        template = column_medians(excerpts(row, peaks, -_MATCH_HALF, whole(width, LANES)))
        template_energy = 0.0
        for k in range(width):
            template_energy += template[k] ** 2
        for c in range(count):
            copy_excerpt(row, candidates[c] - _MATCH_HALF - _MATCH_SLACK, nearby)
            early = late = power = splat(0)
            for k in range(width):
                early += template[k] * load(nearby, k)
                late += template[k] * load(nearby, k + LANES)
            for k in range(width + shifts - 1, len(nearby)):
                nearby[k] = 0
            for k in range(0, len(nearby), LANES):
                power += load(nearby, k) * load(nearby, k)
            weight = weights[lead, c] / level[lead] ** 2
            store(products, (c, 0), load(products, (c, 0)) + weight * early)
            store(products, (c, LANES), load(products, (c, LANES)) + weight * late)
            energies[0, c] += weight * total(power)
            energies[1, c] += weight * template_energy
    match = np.empty(count)
    for c in range(count):
        best = extremes(products[c], 0, shifts)[1]
        match[c] = best / math.sqrt(energies[0, c] * energies[1, c] + 1e-12)
    return match


@kernel
def _decide(
    peaks: Indices,
    candidates: Indices,
    heights: Values,
    noise: Values,
    wide: Values,
    match: Values,
    length: int,
) -> Indices:
    evidence, intervals = np.empty(len(candidates)), np.empty(len(peaks) - 1)
    for c in range(len(candidates)):
        heights[c] += _BROAD_SHARE * max(0.0, wide[c] - heights[c])
        bonus = _MATCH_BONUS * max(0.0, match[c] - _MATCH_FROM) / (1 - _MATCH_FROM)
        evidence[c] = _evidence(heights[c], noise[c], _THRESHOLD) + bonus
    for i in range(len(intervals)):
        intervals[i] = (peaks[i + 1] - peaks[i]) / FS_HZ
    rr_s = median(intervals)
    for i in range(len(intervals)):
        intervals[i] = abs(math.log(intervals[i] / rr_s))
    regularity = 1 / (1 + _IRREGULARITY_RELIEF * median(intervals))
    return choose_beats(candidates, heights, evidence, length, rr_s, regularity)
