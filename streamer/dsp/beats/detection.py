"""Finding beats in all leads together.

Each lead's QRS envelope is weighted by how clean the lead is at the moment. Peaks of the sum are
candidates, and dynamic programming picks the sequence with the most evidence, given the rhythm
and the P and T waves that each beat explains. A first pass finds the typical beat and the noise;
further passes use them. The constants were tuned as docs/evidence/validation.md describes.
"""

import math

import numpy as np
from msgspec import Struct

from streamer.dsp.beats.qrs_band import (
    BAND_HZ,
    BROAD_HZ,
    SHARP_HZ,
    at_band_rate,
    at_full_rate,
    band_envelope,
    halve,
)
from streamer.dsp.beats.selection import choose_beats
from streamer.dsp.kernels.compiler import Row, Signal, Values, as_signal, kernel, subkernel
from streamer.dsp.kernels.lead_weighting import NOISE_STEP, weigh_leads
from streamer.dsp.kernels.medians import column_medians, median, medians_at, ranked
from streamer.dsp.kernels.rows import (
    at,
    extremes,
    padded,
)
from streamer.dsp.kernels.template_matching import match_template
from streamer.dsp.signal import Floats, Indices

# Places and lengths are in samples at `BAND_HZ`. Heights are shares of the typical beat.
_QRS_REACH = int(0.108 * BAND_HZ)  # a QRS complex reaches this far on each side of its peak
_BLOCK = 2 * BAND_HZ  # long enough to hold a beat
SHORTEST_SIGNAL = 2 * _BLOCK  # in samples at `FS_HZ`
# A lead's weight is (its noise + _CLEANEST) ** -_WEIGHT_POWER.
_CLEANEST, _WEIGHT_POWER = 0.04, 1.1
# Each threshold is the hypotenuse of a share of the typical beat and a multiple of the noise.
_FIRST_THRESHOLD = (0.2, 3.4)
_THRESHOLD = (0.23, 2.05)
_QUIET_SHARE, _THINNING = 0.3, 5  # the quantile for the first noise, of one sample in so many
_TALLEST = 1.8  # height beyond this adds no evidence
# A correlation with the typical QRS from this value on adds evidence, up to this much.
_MATCH_FROM, _MATCH_BONUS = 0.68, 0.4
# A candidate gains this share of its extra height in the broad band, as a wide beat has. This
# share of the usual T wave is first taken off that height.
_BROAD_SHARE, _T_WAVE_SHARE = 0.3, 0.53
_T_FROM, _T_STEP, _T_POINTS = 0.16 * BAND_HZ, 0.02 * BAND_HZ, 14  # where the T wave is sought
_IRREGULARITY_RELIEF = 5.5  # how quickly an irregular rhythm lowers the cost of odd intervals


class Detection(Struct, frozen=True, eq=False):
    """The beats that were found. `peaks` are their indices in the signal. `halved` is that signal
    at `BAND_HZ`, and `envelope` its amplitude in the QRS band, in microvolts."""

    peaks: Indices
    halved: Floats
    envelope: Floats

    @property
    def places(self) -> Indices:
        """The beats' indices in `envelope`."""
        return at_band_rate(self.peaks)


def find_beats(signal: Floats, floor_uv: float) -> Detection:
    """Find beats in (leads, samples). A beat's envelope exceeds `floor_uv` in some lead."""
    if signal.shape[1] < SHORTEST_SIGNAL:
        raise ValueError(
            f"beats are found in at least {SHORTEST_SIGNAL} samples, not {signal.shape[1]}"
        )
    halved = halve(as_signal(signal))
    band, envelope = band_envelope(halved, SHARP_HZ, BAND_HZ)
    peaks = _first_pass(envelope, floor_uv)
    if len(peaks) >= 3:
        _, broad = band_envelope(halve(halved), BROAD_HZ, BAND_HZ / 2)
        for _ in range(2):
            before, peaks = peaks, _refine(peaks, band, envelope, broad, floor_uv)
            if len(peaks) == len(before) or len(peaks) < 3:
                break
    return Detection(at_full_rate(peaks), halved, envelope)


def _refine(
    peaks: Indices, band: Floats, envelope: Floats, broad: Floats, floor_uv: float
) -> Indices:
    """Find the beats again, using the height, shape and rhythm of the `peaks` found so far."""
    level = medians_at(envelope, peaks)
    candidates, heights, noise, weights = _find_candidates(envelope, level, peaks, floor_uv)
    wide = _above_t_waves(broad, peaks, candidates, weights)
    match = match_template(band, level, peaks, candidates, weights)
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
    """Return the peaks of `combined` at which some lead's envelope exceeds `floor_uv`."""
    maxima, found = np.empty(len(combined), np.intp), 0
    for i in range(len(combined) - 2):
        before, height, after = combined[i], combined[i + 1], combined[i + 2]
        if (height > before) & (height >= after) & (height > 0.05):
            for lead in range(len(envelope)):
                if envelope[lead, i + 1] > floor_uv:
                    maxima[found], found = i + 1, found + 1
                    break
    return maxima[:found]


@subkernel
def _evidence(height: float, noise: float, threshold: tuple[float, float]) -> float:
    """Return the log of a candidate's height over its threshold: positive if it looks real."""
    share, multiple = threshold
    return math.log(min(height, _TALLEST) / math.sqrt(share**2 + (multiple * noise) ** 2))


@kernel
def _first_pass(envelope: Signal, floor_uv: float) -> Indices:
    """Find beats without knowing the rhythm or their shape.

    A lead's typical beat is taken as the median of its highest value in each block, and its noise
    as the `_QUIET_SHARE` quantile of its envelope.
    """
    n_leads, length = envelope.shape
    tops, size = np.empty(length // _BLOCK), length // (length // _BLOCK)
    combined = np.zeros(length, np.float32)
    thinned = np.empty((length + _THINNING - 1) // _THINNING, np.float32)
    weights = noise = 0.0
    for lead in range(n_leads):
        for block in range(len(tops)):
            tops[block] = extremes(envelope[lead], block * size, (block + 1) * size)[1]
        level = median(tops) + 1e-3
        for i in range(len(thinned)):
            thinned[i] = envelope[lead, _THINNING * i]
        quiet_uv = ranked(thinned, int(_QUIET_SHARE * len(thinned)))
        weight = (quiet_uv / level + _CLEANEST) ** -_WEIGHT_POWER
        weights, noise = weights + weight, noise + weight * quiet_uv / level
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


@kernel
def _find_candidates(
    envelope: Signal, level: Values, peaks: Indices, floor_uv: float
) -> tuple[Indices, Values, Values, Signal]:
    """Return the peaks of the leads' weighted envelope, its height and its noise at each, and each
    lead's share of the weight there, as (leads, candidates).

    `level` is each lead's typical beat, and is raised a little so that it is never zero. A lead's
    noise is its running RMS between the `peaks`.
    """
    n_leads, length = envelope.shape
    for lead in range(n_leads):
        level[lead] += 1e-3
    between = between_beats(peaks, padded(length))
    combined, weights, all_weights, all_noise = weigh_leads(
        envelope, level, between, _CLEANEST, _WEIGHT_POWER
    )
    candidates = _local_maxima(combined, envelope, floor_uv)
    heights, noise = np.empty(len(candidates)), np.empty(len(candidates))
    shares = np.empty((n_leads, len(candidates)), np.float32)
    for c in range(len(candidates)):
        i = candidates[c] // NOISE_STEP
        heights[c], noise[c] = combined[candidates[c]], all_noise[i] / all_weights[i]
        for lead in range(n_leads):
            shares[lead, c] = weights[lead, i] / all_weights[i]
    return candidates, heights, noise, shares


@kernel
def _above_t_waves(broad: Signal, peaks: Indices, candidates: Indices, weights: Signal) -> Values:
    """Return each candidate's height in the broad band, less what a T wave would give."""
    count, wide = _T_POINTS, np.zeros(len(candidates))
    table = np.zeros((len(peaks), padded(count + 1)), np.float32)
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
    """Turn each candidate's measures into evidence, and choose the beats among them."""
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
