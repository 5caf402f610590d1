"""Which beats of a window have its dominant QRS shape, and where their R waves are."""

import math

import numpy as np
from msgspec import Struct

from streamer.dsp.kernels.compiler import Row, Signal, Stack, Values, kernel
from streamer.dsp.kernels.convolution import STRIDE
from streamer.dsp.kernels.medians import column_medians, median, select
from streamer.dsp.kernels.rows import (
    argmax,
    copy_excerpt,
    excerpts,
    mean,
)
from streamer.dsp.kernels.template_matching import best_matches
from streamer.dsp.signal import Floats, Indices, Mask, samples

_QRS_HALF = samples(0.08)  # shapes are compared this far on each side of a beat
_SLACK = samples(0.048)  # and may be shifted by this much to fit
_ALIKE = 0.85  # correlation between two QRS complexes of one kind
# The middle beat is taken as typical if it correlates above _SAME with more than _MOST of the
# beats. Only otherwise are all pairs compared.
_SAME, _MOST = 0.9, 0.75

_WIDTH, _SHIFTS = 2 * _QRS_HALF + 1, 2 * _SLACK + 1
_SPAN = _WIDTH + _SHIFTS - 1
_PADDED = _WIDTH + STRIDE - 1  # `best_matches` tries `STRIDE` shifts at once
assert _SHIFTS <= STRIDE and _PADDED % 8 == 0


class Beats(Struct, frozen=True, eq=False):
    """R peaks, and which of them have the window's dominant QRS shape.

    The other two are None unless signal was lost. `is_whole` then marks the beats that arrived from
    P wave to T wave. `steady_r` is `r` as it would be if each interval that may hide a beat had the
    usual length, so that its differences can be taken for RR intervals.
    """

    r: Indices
    dominant: Mask
    is_whole: Mask | None = None
    steady_r: Indices | None = None

    @property
    def timing(self) -> Indices:
        return self.r if self.steady_r is None else self.steady_r

    @property
    def measurable(self) -> Mask:
        """The dominant beats that are whole."""
        return self.dominant if self.is_whole is None else self.dominant & self.is_whole


def cluster_beats(signal: Floats, peaks: Indices) -> Beats:
    """Find the dominant QRS shape in (leads, samples), and move each peak to its R wave."""
    if not len(peaks):
        return Beats(peaks, np.zeros(0, np.bool_))
    nearby, weights = _cut_complexes(signal, peaks)
    dominant, shifts = _find_dominant(nearby, relative_intervals(peaks))
    return Beats(_find_r_waves(signal, weights, peaks, shifts, dominant), dominant)


@kernel
def lead_weights(noise_uv: Values) -> Values:
    """Return each lead's weight: 1, unless it is much noisier than the quiet ones."""
    weights = np.empty(len(noise_uv))
    for lead in range(len(weights)):
        weights[lead] = noise_uv[lead]
    usual_uv = 2.5 * select(weights, len(weights) // 4) + 1e-3
    for lead in range(len(weights)):
        weights[lead] = usual_uv / max(noise_uv[lead], usual_uv)
    return weights


@kernel
def intervals(r: Indices) -> Values:
    """Return the RR intervals in samples. There must be at least one beat."""
    found = np.empty(len(r) - 1)
    for i in range(len(found)):
        found[i] = r[i + 1] - r[i]
    return found


@kernel
def relative_intervals(r: Indices) -> Values:
    """Return the interval before each beat as a share of the usual one; 1 for the first beat."""
    ratios, usual = np.empty(len(r)), max(1.0, median(intervals(r))) if len(r) > 1 else 1.0
    for i in range(len(r)):
        ratios[i] = min(1.5, (r[i] - r[i - 1]) / usual) if i else 1.0
    return ratios


@kernel
def _cut_complexes(signal: Signal, peaks: Indices) -> tuple[Stack, Values]:
    """Return (leads, beats, samples) around the peaks, centred and weighted, and the weights.

    A lead's weight depends on how alike its beats are,
    so that one large, noisy lead cannot decide.
    """
    nearby = np.empty((len(signal), len(peaks), _PADDED), np.float32)
    deviations, distances = np.empty(len(signal)), np.empty(len(peaks))
    for lead in range(len(signal)):
        table = excerpts(signal[lead], peaks, -_QRS_HALF - _SLACK, _PADDED)
        for beat in range(len(peaks)):
            level = np.float32(mean(table[beat], 0, _SPAN))
            for k in range(_PADDED):
                table[beat, k] = nearby[lead, beat, k] = table[beat, k] - level
        typical = column_medians(table)
        for beat in range(len(peaks)):
            distance = np.float32(0)
            for k in range(_SPAN):
                distance += abs(nearby[lead, beat, k] - typical[k])
            distances[beat] = distance / _SPAN
        deviations[lead] = median(distances)
    weights = lead_weights(deviations)
    for lead in range(len(signal)):
        for beat in range(len(peaks)):
            for k in range(_PADDED):
                nearby[lead, beat, k] *= np.float32(weights[lead])
    return nearby, weights


@kernel
def _inverse_norms(nearby: Stack) -> Signal:
    """Return (beats, shifts): 1 over the norm of each shape, after removing each lead's mean."""
    norms = np.empty((nearby.shape[1], _SHIFTS), np.float32)
    for beat in range(len(norms)):
        energies = np.zeros(_SHIFTS)
        for lead in range(len(nearby)):
            plain = squares = 0.0
            for k in range(_WIDTH - 1):
                value = float(nearby[lead, beat, k])
                plain, squares = plain + value, squares + value * value
            for shift in range(_SHIFTS):
                new, old = nearby[lead, beat, shift + _WIDTH - 1], float(nearby[lead, beat, shift])
                energies[shift] += squares + float(new) ** 2 - (plain + new) ** 2 * (1 / _WIDTH)
                plain, squares = plain + (new - old), squares + (new - old) * (new + old)
        for shift in range(_SHIFTS):
            norms[beat, shift] = 1 / (math.sqrt(max(0.0, energies[shift])) + 1e-9)
    return norms


@kernel
def _add_shape(nearby: Stack, beat: int, shift: int, inverse_norms: Signal, sums: Signal) -> None:
    """Add a beat's shape, with a mean of 0 in each lead and a norm of 1, to (leads, samples)."""
    for lead in range(len(nearby)):
        shape = nearby[lead, beat, shift:]
        level = np.float32(mean(shape, 0, _WIDTH))
        for k in range(_WIDTH):
            sums[lead, k] += inverse_norms[beat, shift] * (shape[k] - level)


@kernel
def _compare_with(nearby: Stack, inverse_norms: Signal, beat: int) -> tuple[Row, Values]:
    """Return each beat's best correlation with one of them, and the shift that gives it."""
    shape = np.zeros((len(nearby), _WIDTH), np.float32)
    _add_shape(nearby, beat, _SLACK, inverse_norms, shape)
    return best_matches(nearby, inverse_norms, shape)


@kernel
def _most_typical(nearby: Stack, inverse_norms: Signal, late: Values) -> int:
    """Return the beat that the most other beats resemble.

    In bigeminy both shapes are equally common. So a beat counts more the longer the interval
    before it: premature beats come after the short ones.
    """
    support = np.zeros(len(late))
    for other in range(len(late)):
        likeness, _ = _compare_with(nearby, inverse_norms, other)
        for beat in range(len(late)):
            support[other] += (likeness[beat] > _ALIKE) * late[beat] ** 2 + 0.1 * likeness[beat]
    return argmax(support, 0, len(support))


@kernel
def _round_together(shifts: Values, dominant: Mask) -> Indices:
    """Round the dominant beats' shifts to whole samples, keeping them as well aligned as possible.

    They are rounded around their mean fraction, and not around zero.
    """
    sine = cosine = 0.0
    for beat in range(len(shifts)):
        sine += dominant[beat] * math.sin(math.tau * shifts[beat])
        cosine += dominant[beat] * math.cos(math.tau * shifts[beat])
    fraction, moves = math.atan2(sine, cosine) / math.tau, np.empty(len(shifts), np.intp)
    for beat in range(len(shifts)):
        moves[beat] = round(shifts[beat] - fraction) - _SLACK if dominant[beat] else 0
    return moves


@kernel
def _find_dominant(nearby: Stack, late: Values) -> tuple[Mask, Indices]:
    """Return which beats have the most common shape, and how far each must move to fit it."""
    count, norms, typical = len(late), _inverse_norms(nearby), len(late) // 2
    likeness, shifts = _compare_with(nearby, norms, typical)
    same = 0
    for beat in range(count):
        same += likeness[beat] > _SAME
    if same <= _MOST * count:
        typical = _most_typical(nearby, norms, late)
        likeness, shifts = _compare_with(nearby, norms, typical)

    dominant, template = np.empty(count, np.bool_), np.zeros((len(nearby), _WIDTH), np.float32)
    for beat in range(count):
        dominant[beat] = likeness[beat] > _ALIKE or beat == typical
        if dominant[beat]:
            _add_shape(nearby, beat, round(shifts[beat]), norms, template)
    energy = 0.0
    for lead in range(len(nearby)):
        for k in range(_WIDTH):
            energy += template[lead, k] ** 2
    match, shifts = best_matches(nearby, norms, template)
    for beat in range(count):
        dominant[beat] |= match[beat] > _ALIKE * (math.sqrt(energy) + 1e-9)
    return dominant, _round_together(shifts, dominant)


@kernel
def _find_r_waves(
    signal: Signal, weights: Values, peaks: Indices, moves: Indices, dominant: Mask
) -> Indices:
    """Return each beat's R wave, where it is largest. The dominant beats share one offset."""
    sizes, nearby = np.zeros((len(peaks) + 1, _SHIFTS)), np.empty(STRIDE, np.float32)
    r = np.empty(len(peaks), np.intp)
    for beat in range(len(peaks)):
        r[beat], row = peaks[beat] + moves[beat] - _SLACK, len(r) if dominant[beat] else beat
        for lead in range(len(signal)):
            copy_excerpt(signal[lead], r[beat], nearby)
            for k in range(_SHIFTS):
                sizes[row, k] += (weights[lead] * nearby[k]) ** 2
    for beat in range(len(r)):
        top = argmax(sizes[len(r) if dominant[beat] else beat], 0, _SHIFTS)
        r[beat] = min(max(r[beat] + top, 0), signal.shape[1] - 1)
    return r
