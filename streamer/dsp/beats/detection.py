"""Finding beats in all leads together.

Each lead's QRS envelope counts by how clean that lead is at the moment. Peaks of the sum are
candidates, and dynamic programming picks the sequence with the most evidence, given the rhythm
and the P and T waves that each beat explains. A first pass finds the typical beat and the noise;
further passes use them. The constants were tuned as docs/evidence/validation.md describes.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamer.dsp.beats.qrs_band import BAND_HZ, BROAD_HZ, SHARP_HZ, band_envelope, halve
from streamer.dsp.beats.selection import choose_beats
from streamer.dsp.kernels.compiler import Row, Signal, Values, as_signal, kernel, part
from streamer.dsp.kernels.medians import column_medians, median, medians_at
from streamer.dsp.kernels.rows import (
    at,
    copy_excerpt,
    excerpts,
    exp2,
    extremes,
    log2,
    tallest,
    whole,
)
from streamer.dsp.kernels.simd import LANES, higher, load, root, splat, store, total
from streamer.dsp.signal import Floats, Indices

# Places and lengths are in samples at `BAND_HZ`.
_QRS_REACH = int(0.108 * BAND_HZ)
_NOISE_SPAN = 21  # vectors, or 1.3 s
_BLOCK = 2 * BAND_HZ  # holds a beat
_CLEANEST = 0.04  # noise below this share of a beat earns a lead no more weight
_WEIGHT_POWER = 1.1
# Thresholds are the hypotenuse of a share of the typical beat and a multiple of the noise.
_FIRST_THRESHOLD = (0.2, 3.4)
_THRESHOLD = (0.23, 2.05)
_TALLEST = 1.8  # height beyond this is no more evidence
_MATCH_FROM, _MATCH_BONUS = 0.68, 0.4
_MATCH_HALF, _MATCH_SLACK = round(0.072 * BAND_HZ), round(0.024 * BAND_HZ)
_BROAD_SHARE, _T_WAVE_SHARE = 0.3, 0.53
_T_FROM, _T_STEP, _T_POINTS = 0.16 * BAND_HZ, 0.02 * BAND_HZ, 14
_IRREGULARITY_RELIEF = 5.5


@dataclass(frozen=True, eq=False)
class Detection:
    """`envelope` is (leads, samples) at `BAND_HZ`: the amplitude in the QRS band, in microvolts.
    `places` are the beats' indices in it."""

    places: Indices
    envelope: Floats

    @property
    def peaks(self) -> Indices:
        """The beats' indices in the signal."""
        return 2 * self.places


def find_beats(signal: Floats, floor_uv: float) -> Detection:
    """Find beats in (leads, samples). A beat's envelope exceeds `floor_uv` in some lead."""
    if signal.shape[1] < 2 * _BLOCK:
        raise ValueError(f"beats are found in at least {2 * _BLOCK} samples, not {signal.shape[1]}")
    halved = halve(as_signal(signal))
    band, envelope = band_envelope(halved, SHARP_HZ, BAND_HZ)
    thinned = envelope[:, ::5].copy()
    rank = int(0.3 * thinned.shape[1])
    thinned.partition(rank)
    peaks = _first_pass(envelope, thinned[:, rank].copy(), floor_uv)
    if len(peaks) >= 3:
        _, broad = band_envelope(halve(halved), BROAD_HZ, BAND_HZ / 2)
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
    tops, size = np.empty(length // _BLOCK), length // (length // _BLOCK)
    combined = np.zeros(length, np.float32)
    weights = noise = 0.0
    for lead in range(n_leads):
        for block in range(len(tops)):
            tops[block] = extremes(envelope[lead], block * size, (block + 1) * size)[1]
        level = median(tops) + 1e-3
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
    as (leads, candidates). A lead's noise is its running RMS between the beats, which changes so
    slowly that one value serves for each vector of samples."""
    n_leads, length = envelope.shape
    count = whole(length, LANES) // LANES
    between, size = between_beats(peaks, count * LANES), whole(count, LANES)
    row, combined = np.empty(len(between), np.float32), np.zeros(len(between), np.float32)
    power, share = np.empty(count, np.float32), np.zeros(size, np.float32)
    for i in range(count):
        power[i] = total(load(between, i * LANES)) / LANES
    _running_mean(power, share)
    running, weights = np.zeros(size, np.float32), np.empty((n_leads, size), np.float32)
    all_weights, all_noise = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for lead in range(n_leads):
        copy_excerpt(envelope[lead], 0, row)
        for i in range(count):
            values = load(row, i * LANES)
            power[i] = total(values * values * load(between, i * LANES)) / LANES
        _running_mean(power, running)
        scale = np.float32(1 / level[lead])
        for i in range(0, size, LANES):
            rms = scale * root(higher(load(running, i), 0) / (load(share, i) + 0.02))
            weight = exp2(higher(-_WEIGHT_POWER * log2(rms + _CLEANEST), -100))
            store(weights, (lead, i), weight)
            store(all_weights, i, load(all_weights, i) + weight)
            store(all_noise, i, load(all_noise, i) + weight * rms)
        for i in range(count):
            weighted = weights[lead, i] * scale * load(row, i * LANES)
            store(combined, i * LANES, load(combined, i * LANES) + weighted)
    for i in range(count):
        store(combined, i * LANES, load(combined, i * LANES) / all_weights[i])
    candidates = _local_maxima(combined[:length], envelope, floor_uv)
    heights, noise = np.empty(len(candidates)), np.empty(len(candidates))
    shares = np.empty((n_leads, len(candidates)), np.float32)
    for c in range(len(candidates)):
        i = candidates[c] // LANES
        heights[c], noise[c] = combined[candidates[c]], all_noise[i] / all_weights[i]
        for lead in range(n_leads):
            shares[lead, c] = weights[lead, i] / all_weights[i]
    return candidates, heights, noise, shares


@kernel
def _above_t_waves(broad: Signal, peaks: Indices, candidates: Indices, weights: Signal) -> Values:
    """Return each candidate's height in the broad band, less what a T wave would give."""
    count, wide = _T_POINTS, np.zeros(len(candidates))
    table = np.zeros((len(peaks), whole(count + 1, LANES)), np.float32)
    for lead in range(len(broad)):
        for beat in range(len(peaks)):
            for k in range(count):
                table[beat, k] = at(broad, lead, (peaks[beat] + _T_FROM + k * _T_STEP) / 2)
            table[beat, count] = at(broad, lead, peaks[beat] / 2)
        usual = column_medians(table)
        t_wave, level = extremes(usual, 0, count)[1], usual[count] + 1e-3
        for c in range(len(candidates)):
            excess = at(broad, lead, candidates[c] / 2) - _T_WAVE_SHARE * t_wave
            wide[c] += weights[lead, c] * max(0.0, excess / level)
    return wide


@part
def _top(values: Row, count: int) -> float:
    """Return the highest of the first values, raised to a parabola through its neighbours."""
    i = tallest(values, 0, count)
    if not 0 < i < count - 1:
        return float(values[i])
    rise, fall = values[i] - values[i - 1], values[i] - values[i + 1]
    return float(values[i] + (rise - fall) ** 2 / (8 * (rise + fall)))


@kernel
def _match_template(
    band: Signal, level: Values, peaks: Indices, candidates: Indices, weights: Signal
) -> Values:
    """Return each candidate's best correlation with the median QRS, over small shifts."""
    width, shifts, count = 2 * _MATCH_HALF + 1, 2 * _MATCH_SLACK + 1, len(candidates)
    nearby = np.empty(whole(width + LANES, LANES), np.float32)
    products, energies = np.zeros((count, LANES), np.float32), np.zeros((2, count))
    for lead in range(len(band)):
        row = band[lead]
        template = column_medians(excerpts(row, peaks, -_MATCH_HALF, whole(width, LANES)))
        template_energy = 0.0
        for k in range(width):
            template_energy += template[k] ** 2
        for c in range(count):
            copy_excerpt(row, candidates[c] - _MATCH_HALF - _MATCH_SLACK, nearby)
            product = power = splat(0)
            for k in range(width):
                product += template[k] * load(nearby, k)
            for k in range(width + shifts - 1, len(nearby)):
                nearby[k] = 0
            for k in range(0, len(nearby), LANES):
                power += load(nearby, k) * load(nearby, k)
            weight = weights[lead, c] / level[lead] ** 2
            store(products, (c, 0), load(products, (c, 0)) + weight * product)
            energies[0, c] += weight * total(power)
            energies[1, c] += weight * template_energy
    match = np.empty(count)
    for c in range(count):
        match[c] = _top(products[c], shifts) / math.sqrt(energies[0, c] * energies[1, c] + 1e-12)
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
        intervals[i] = (peaks[i + 1] - peaks[i]) / BAND_HZ
    rr_s = median(intervals)
    for i in range(len(intervals)):
        intervals[i] = abs(math.log(intervals[i] / rr_s))
    regularity = 1 / (1 + _IRREGULARITY_RELIEF * median(intervals))
    return choose_beats(candidates, heights, evidence, length, rr_s, regularity)
