"""Finding beats in all leads together.

Each lead's QRS envelope counts by how clean that lead is at the moment. Peaks of the sum are
candidates, and dynamic programming picks the sequence with the most evidence, given the rhythm
and the P and T waves that each beat explains. A first pass finds the typical beat and the noise;
further passes use them. The constants were tuned as docs/validation.md describes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

from streamer.dsp.qrs_band import BROAD_HZ, SHARP_HZ, band_envelope
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask, excerpts, kernel, median, samples

_REFRACTORY_S = 0.2
_QRS_REACH = samples(0.108)
_NOISE_SPAN = samples(1.3)
_CLEANEST = 0.04  # noise below this share of a beat earns a lead no more weight
_WEIGHT_POWER = 1.1
# Thresholds are the hypotenuse of a share of the typical beat and a multiple of the noise.
_FIRST_THRESHOLD = (0.2, 3.4)
_THRESHOLD = (0.23, 2.05)
_TALLEST = 1.8  # height beyond this is no more evidence
_MATCH_FROM, _MATCH_BONUS = 0.68, 0.4
_BROAD_SHARE, _T_WAVE_SHARE = 0.3, 0.53
_EARLY_COST, _LATE_COST, _LATE_LIMIT = 0.7, 0.77, 1.1
_IRREGULARITY_RELIEF = 5.5
_T_MASK, _T_MASK_S, _P_MASK, _P_MASK_S, _MASK_COST = 0.48, 0.45, 0.38, 0.25, 2.8
_HOPELESS = -2.5


@dataclass(frozen=True, eq=False)
class Detection:
    """`envelope` is (leads, samples): the amplitude in the QRS band, in microvolts."""

    peaks: Indices
    envelope: Floats


def find_beats(signal: Floats, floor_uv: float) -> Detection:
    """Find beats in (leads, samples). A beat's envelope exceeds `floor_uv` in some lead."""
    band, envelope = band_envelope(signal, SHARP_HZ)
    audible = envelope.max(axis=0) > floor_uv
    peaks = _first_pass(envelope, audible)
    if len(peaks) >= 3:
        _, broad = band_envelope(signal, BROAD_HZ)
        for _ in range(2):
            before, peaks = peaks, _refine(peaks, band, envelope, broad, audible)
            if len(peaks) == len(before) or len(peaks) < 3:
                break
    return Detection(peaks, envelope)


def _first_pass(envelope: Floats, audible: Mask) -> Indices:
    n_leads, length = envelope.shape
    blocks = max(1, length // samples(2.0))
    tallest = envelope[:, : length - length % blocks].reshape(n_leads, blocks, -1).max(axis=2)
    relative = envelope / (median(tallest, axis=1)[:, None] + 1e-3)
    thinned = np.sort(relative[:, ::4], axis=1)
    noise = thinned[:, int(0.3 * thinned.shape[1])]
    weights = _weigh(noise)
    combined = (weights[:, None] * relative).sum(axis=0)
    candidates = _local_maxima(combined, audible)
    heights = combined[candidates]
    evidence = _evidence(heights, float(weights @ noise), _FIRST_THRESHOLD)
    return _choose(candidates, heights, evidence, length, rr_s=1.0, regularity=0.0)


def _refine(
    peaks: Indices, band: Floats, envelope: Floats, broad: Floats, audible: Mask
) -> Indices:
    length = envelope.shape[1]
    level = median(envelope[:, peaks], axis=1)[:, None] + 1e-3
    relative = envelope / level
    noise = _noise_between(relative, peaks)
    weights = _weigh(noise)
    combined = (weights * relative).sum(axis=0)
    candidates = _local_maxima(combined, audible)
    weights = weights[:, candidates]

    heights = combined[candidates]
    wide = (weights * _above_t_waves(broad, peaks, candidates)).sum(axis=0)
    heights += _BROAD_SHARE * np.maximum(0, wide - heights)
    match = _match_template(band / level, peaks, candidates, weights)
    evidence = _evidence(heights, (weights * noise[:, candidates]).sum(axis=0), _THRESHOLD)
    evidence += _MATCH_BONUS * np.maximum(0, match - _MATCH_FROM) / (1 - _MATCH_FROM)

    intervals_s = np.diff(peaks) / FS_HZ
    rr_s = float(median(intervals_s))
    regularity = 1 / (1 + _IRREGULARITY_RELIEF * float(median(np.abs(np.log(intervals_s / rr_s)))))
    return _choose(candidates, heights, evidence, length, rr_s, regularity)


def _weigh(noise: Floats) -> Floats:
    weights = (noise + _CLEANEST) ** -_WEIGHT_POWER
    return weights / weights.sum(axis=0)


def _local_maxima(combined: Floats, audible: Mask) -> Indices:
    middle = combined[1:-1]
    is_peak = (middle > combined[:-2]) & (middle >= combined[2:]) & (middle > 0.05)
    return np.flatnonzero(is_peak & audible[1:-1]) + 1


def _evidence(heights: Floats, noise: Floats | float, threshold: tuple[float, float]) -> Floats:
    share, multiple = threshold
    evidence: Floats = np.log(np.minimum(heights, _TALLEST) / np.hypot(share, multiple * noise))
    return evidence


def _noise_between(relative: Floats, peaks: Indices) -> Floats:
    """Return the running root mean square of each envelope, leaving out the beats."""
    between = np.ones(relative.shape[1], np.float32)
    for peak in peaks:
        between[max(0, peak - _QRS_REACH) : peak + _QRS_REACH + 1] = 0
    power = uniform_filter1d(relative**2 * between, _NOISE_SPAN)
    noise: Floats = np.sqrt(np.maximum(0, power) / (uniform_filter1d(between, _NOISE_SPAN) + 0.02))
    return noise


def _above_t_waves(broad: Floats, peaks: Indices, candidates: Indices) -> Floats:
    """Return each candidate's height in the broad band, less what a T wave would give."""
    level = median(broad[:, peaks], axis=1)[:, None] + 1e-3
    t_wave = median(excerpts(broad, peaks, samples(0.16), samples(0.44))[:, :, ::5], axis=1)
    excess = broad[:, candidates] - _T_WAVE_SHARE * t_wave.max(axis=1)[:, None]
    return np.maximum(0, excess / level)


def _match_template(band: Floats, peaks: Indices, candidates: Indices, weights: Floats) -> Floats:
    """Return each candidate's best correlation with the median QRS, over small shifts."""
    half, slack = samples(0.072), samples(0.02)
    template = median(excerpts(band, peaks, -half, half + 1), axis=1)
    nearby = excerpts(band, candidates, -half - slack, half + slack + 1)
    shifted = sliding_window_view(nearby, 2 * half + 1, axis=2)
    products = (weights[:, :, None] * np.einsum("lcsk,lk->lcs", shifted, template)).sum(axis=0)
    energies = (weights * (nearby**2).sum(axis=2)).sum(axis=0) * ((template**2).sum(1) @ weights)
    match: Floats = products.max(axis=1) / np.sqrt(energies + 1e-12)
    return match


def _choose(
    candidates: Indices,
    heights: Floats,
    evidence: Floats,
    length: int,
    rr_s: float,
    regularity: float,
) -> Indices:
    kept = evidence > _HOPELESS
    if not (evidence > 0).any():
        return candidates[:0]
    arrays = (candidates[kept] / FS_HZ, heights[kept], evidence[kept])
    times_s, heights, evidence = (array.astype(np.float64) for array in arrays)
    path = _best_path(times_s, heights, evidence, length / FS_HZ, rr_s, regularity)
    return candidates[kept][path]


@kernel
def _best_path(
    times_s: Floats, heights: Floats, evidence: Floats, end_s: float, rr_s: float, regularity: float
) -> Indices:
    """Maximise the sum of the chosen candidates' evidence, less a cost for each interval.

    An interval costs its squared log ratio to the usual one, capped for long ones so that a pause
    is not filled with noise. A candidate also pays for being small where the T wave of the beat
    before it, or the P wave of the beat after it, would be.
    """
    n = len(times_s)
    best = np.empty(n)
    previous = np.full(n, -1)
    late = _LATE_COST * regularity
    last, highest = 0, -np.inf
    for i in range(n):
        best[i] = -late * min(_LATE_LIMIT, np.log(max(1.0, times_s[i] / rr_s)) ** 2)
        for j in range(i):
            interval_s = times_s[i] - times_s[j]
            if interval_s < _REFRACTORY_S:
                break
            ratio = np.log(interval_s / rr_s)
            early = _EARLY_COST * regularity * ratio**2
            cost = early if ratio < 0 else late * min(_LATE_LIMIT, ratio**2)
            fading = min(1.0, (_T_MASK_S + 0.1 - interval_s) / 0.1)
            if fading > 0:
                cost += _MASK_COST * fading * max(0.0, np.log(_T_MASK * heights[j] / heights[i]))
            if interval_s < _P_MASK_S:
                cost += _MASK_COST * max(0.0, np.log(_P_MASK * heights[i] / heights[j]))
            if best[j] - cost > best[i]:
                best[i], previous[i] = best[j] - cost, j
        best[i] += evidence[i]
        total = best[i] - late * min(
            _LATE_LIMIT, np.log(max(1.0, (end_s - times_s[i]) / rr_s)) ** 2
        )
        if total > highest:
            last, highest = i, total
    path = np.empty(n, np.intp)
    first = n
    while last >= 0:
        first -= 1
        path[first] = last
        last = previous[last]
    return path[first:]
