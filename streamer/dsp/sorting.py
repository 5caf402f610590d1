"""Which beats of a window have its dominant QRS shape, and where their R waves are."""

import math
from dataclasses import dataclass

import numpy as np

from streamer.dsp.compiled import Signal, Stack, Values, kernel
from streamer.dsp.ranks import column_medians, median, select
from streamer.dsp.rows import STRIDE, add_two_correlations, copy_excerpt, excerpts, mean, tallest
from streamer.dsp.signal import Floats, Indices, Mask, samples

_QRS_HALF = samples(0.08)
_SLACK = samples(0.048)
_ALIKE = 0.85  # correlation between two QRS complexes of one kind

_WIDTH, _SHIFTS = 2 * _QRS_HALF + 1, 2 * _SLACK + 1
_SPAN = _WIDTH + _SHIFTS - 1
_PADDED = _WIDTH + STRIDE - 1  # all shifts are tried in one stride
assert _SHIFTS <= STRIDE and _PADDED % 8 == 0


@dataclass(frozen=True, eq=False)
class Beats:
    """R peaks, and which of them have the window's dominant QRS shape."""

    r: Indices
    dominant: Mask


def sort_beats(signal: Floats, peaks: Indices) -> Beats:
    """Find the dominant QRS shape in (leads, samples), and move each peak to its R wave."""
    if not len(peaks):
        return Beats(peaks, np.zeros(0, np.bool_))
    nearby, weights = _cut_complexes(signal, peaks)
    dominant, shifts = _find_dominant(nearby, lateness(peaks))
    return Beats(_find_r_waves(signal, weights, peaks, shifts, dominant), dominant)


@kernel
def trust(noise_uv: Values) -> Values:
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
    """Return the samples from each of at least one beat to the next."""
    found = np.empty(len(r) - 1)
    for i in range(len(found)):
        found[i] = r[i + 1] - r[i]
    return found


@kernel
def lateness(r: Indices) -> Values:
    """Return the interval before each beat over the usual one; 1 for the first beat."""
    ratios, usual = np.empty(len(r)), max(1.0, median(intervals(r))) if len(r) > 1 else 1.0
    for i in range(len(r)):
        ratios[i] = min(1.5, (r[i] - r[i - 1]) / usual) if i else 1.0
    return ratios


@kernel
def _cut_complexes(signal: Signal, peaks: Indices) -> tuple[Stack, Values]:
    """Return (leads, beats, samples) around the peaks, centred and weighted, and the weights.

    A lead counts by how alike its beats are, so that one loud, noisy lead cannot decide.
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
    weights = trust(deviations)
    for lead in range(len(signal)):
        for beat in range(len(peaks)):
            for k in range(_PADDED):
                nearby[lead, beat, k] *= np.float32(weights[lead])
    return nearby, weights


@kernel
def _inverse_norms(nearby: Stack) -> Signal:
    """Return (beats, shifts): 1 over the norm of each shape, whose leads each lose their mean."""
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
def _add_shape(nearby: Stack, beat: int, shift: int, scale: float, sums: Stack, row: int) -> None:
    for lead in range(len(nearby)):
        shape = nearby[lead, beat, shift:]
        level = np.float32(mean(shape, 0, _WIDTH))
        for k in range(_WIDTH):
            sums[lead, row, k] += np.float32(scale) * (shape[k] - level)


@kernel
def _best_matches(nearby: Stack, inverse_norms: Signal, templates: Stack) -> tuple[Signal, Signal]:
    """Return two (beats, templates): the highest product with a unit shape, and its shift.

    `templates` is (leads, an even number, samples), and each has a mean of zero.
    """
    n_beats, n_templates = nearby.shape[1], templates.shape[1]
    best = np.empty((n_beats, n_templates), np.float32)
    shifts = np.zeros((n_beats, n_templates), np.float32)
    products = np.empty((2, STRIDE), np.float32)
    for beat in range(n_beats):
        for pair in range(0, n_templates, 2):
            for shift in range(STRIDE):
                products[0, shift] = products[1, shift] = 0
            for lead in range(len(nearby)):
                add_two_correlations(nearby[lead, beat], templates[lead, pair : pair + 2], products)
            for j in range(2):
                top, top_at = np.float32(-np.inf), 0
                for shift in range(_SHIFTS):
                    match = products[j, shift] * inverse_norms[beat, shift]
                    top, top_at = (match, shift) if match > top else (top, top_at)
                best[beat, pair + j], shifts[beat, pair + j] = top, top_at
    return best, shifts


@kernel
def _find_dominant(nearby: Stack, late: Values) -> tuple[Mask, Indices]:
    """Return which beats have the shape that most resemble, and how far each must move to fit."""
    n_leads, count, norms = len(nearby), nearby.shape[1], _inverse_norms(nearby)
    shapes = np.zeros((n_leads, count + count % 2, _WIDTH), np.float32)
    for beat in range(count):
        _add_shape(nearby, beat, _SLACK, norms[beat, _SLACK], shapes, beat)
    likeness, shifts = _best_matches(nearby, norms, shapes)
    # In bigeminy both shapes are as common, but the normal one ends the longer intervals.
    votes = np.zeros(count)
    for beat in range(count):
        for other in range(count):
            alike = likeness[beat, other]
            votes[other] += (alike > _ALIKE) * late[beat] ** 2 + 0.1 * alike
    typical = tallest(votes, 0, count)

    dominant, template = np.empty(count, np.bool_), np.zeros((n_leads, 2, _WIDTH), np.float32)
    for beat in range(count):
        dominant[beat] = likeness[beat, typical] > _ALIKE or beat == typical
        if dominant[beat]:
            shift = int(shifts[beat, typical])
            _add_shape(nearby, beat, shift, norms[beat, shift], template, 0)
    energy = 0.0
    for lead in range(n_leads):
        for k in range(_WIDTH):
            energy += template[lead, 0, k] ** 2
    match, shifts = _best_matches(nearby, norms, template)
    moves = np.empty(count, np.intp)
    for beat in range(count):
        dominant[beat] |= match[beat, 0] > _ALIKE * (math.sqrt(energy) + 1e-9)
        moves[beat] = int(shifts[beat, 0]) - _SLACK if dominant[beat] else 0
    return dominant, moves


@kernel
def _find_r_waves(
    signal: Signal, weights: Values, peaks: Indices, moves: Indices, dominant: Mask
) -> Indices:
    """The R wave is where a beat is largest. The dominant beats decide that together."""
    sizes, nearby = np.zeros((len(peaks) + 1, _SHIFTS)), np.empty(STRIDE, np.float32)
    r = np.empty(len(peaks), np.intp)
    for beat in range(len(peaks)):
        r[beat], row = peaks[beat] + moves[beat] - _SLACK, len(r) if dominant[beat] else beat
        for lead in range(len(signal)):
            copy_excerpt(signal[lead], r[beat], nearby)
            for k in range(_SHIFTS):
                sizes[row, k] += (weights[lead] * nearby[k]) ** 2
    for beat in range(len(r)):
        top = tallest(sizes[len(r) if dominant[beat] else beat], 0, _SHIFTS)
        r[beat] = min(max(r[beat] + top, 0), signal.shape[1] - 1)
    return r
