"""The typical beat of a window, built without its ectopic and noisy beats."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct, idct
from scipy.interpolate import CubicSpline

from streamer.dsp.delineation import Waves, delineate, find_qrs
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask, excerpts, median, samples

R_INDEX = samples(0.32)  # where the R peak lies in a median beat
BEAT_LENGTH = R_INDEX + samples(0.72)
MIN_BEATS = 3

_QRS_HALF = samples(0.08)
_SLACK = samples(0.048)
_ALIKE = 0.85  # correlation between two QRS complexes of one kind
_PREMATURE = 0.8  # of the usual interval
_NOISY = 2.5  # times the usual distance from the median beat
_NEVER_NOISY_UV = 30.0
_RESTLESS_UV = 45.0
_SLOW_SHARE = 0.8  # of the heart rate; a steady ECG has nothing below that rate
_PR_LEVEL = (-samples(0.024), -samples(0.004))  # relative to the QRS onset


@dataclass(frozen=True, eq=False)
class Beats:
    """R peaks, and which of them have the window's dominant QRS shape."""

    r: Indices
    dominant: Mask


@dataclass(frozen=True, eq=False)
class MedianBeat:
    """`signal` is (leads, `BEAT_LENGTH`), zero at the PR level. `members` are its R peaks.

    `scatter_uv` is, for each lead, the usual distance of a member from the median.
    """

    signal: Floats
    waves: Waves
    members: Indices
    rr_s: float
    scatter_uv: Floats

    def at(self, positions: Floats) -> Floats:
        """Return (leads, positions), interpolated at fractional sample positions."""
        clipped = np.clip(positions, 0, BEAT_LENGTH - 1.001)
        whole = clipped.astype(np.intp)
        part = clipped - whole
        return self.signal[:, whole] * (1 - part) + self.signal[:, whole + 1] * part

    def error_uv(self) -> Floats:
        """Return how far noise may have moved each lead's median."""
        return self.scatter_uv / math.sqrt(len(self.members))

    def st_level_uv(self) -> Floats:
        """Return each lead's level 80 ms after the J point, or 60 ms above 120 bpm."""
        delay_s = 0.06 if self.rr_s < 0.5 else 0.08
        level: Floats = self.at(self.waves.j_point + delay_s * FS_HZ + np.arange(-2, 3)).mean(1)
        return level


def sort_beats(signal: Floats, peaks: Indices) -> Beats:
    """Find the dominant QRS shape in (leads, samples), and move each peak to its R wave."""
    if not len(peaks):
        return Beats(peaks, np.zeros(0, np.bool_))
    nearby = excerpts(signal, peaks, -_QRS_HALF - _SLACK, _QRS_HALF + _SLACK + 1)
    nearby = nearby - nearby.mean(axis=2, keepdims=True)
    # A lead counts by how alike its beats are, so that one loud, noisy lead cannot decide.
    deviation = median(np.abs(nearby - median(nearby, axis=1)[:, None]).mean(axis=2), axis=1)
    weights = _trust(deviation)
    nearby *= weights[:, None, None]
    shapes = sliding_window_view(nearby, 2 * _QRS_HALF + 1, axis=2).transpose(1, 2, 0, 3)
    shapes = (shapes - shapes.mean(axis=3, keepdims=True)).reshape(*shapes.shape[:2], -1)
    shapes /= np.sqrt((shapes**2).sum(axis=2, keepdims=True)) + 1e-9
    correlations = shapes @ shapes[:, _SLACK].T  # (beat, shift, other beat)
    likeness = correlations.max(axis=1)

    # In bigeminy both shapes are as common, but the normal one ends the longer intervals.
    votes = (likeness > _ALIKE) * _lateness(peaks)[:, None] ** 2 + 0.1 * likeness
    typical = int(votes.sum(axis=0).argmax())
    aligned = peaks + correlations[:, :, typical].argmax(axis=1) - _SLACK
    dominant = likeness[:, typical] > _ALIKE
    dominant[typical] = True
    template = shapes[dominant, (aligned - peaks + _SLACK)[dominant]].mean(axis=0)
    match = shapes @ template / (np.linalg.norm(template) + 1e-9)
    dominant |= match.max(axis=1) > _ALIKE
    aligned = peaks + match.argmax(axis=1) - _SLACK

    size = (excerpts(signal, np.where(dominant, aligned, peaks), -_SLACK, _SLACK + 1)) ** 2
    size = np.einsum("l,lbk->bk", weights**2, size)
    size[dominant] = size[dominant].mean(axis=0)
    r = np.where(dominant, aligned, peaks) + size.argmax(axis=1) - _SLACK
    return Beats(np.clip(r, 0, signal.shape[1] - 1), dominant)


def build_median_beat(denoised: Floats, beats: Beats, inside: slice) -> MedianBeat | None:
    """Return the median of the normal beats in a window, or None if they are too few.

    `denoised` still has its wander. Moving medians bend the ST segment a little, so here the
    baseline is a spline through the PR segments.
    """
    if len(beats.r) < MIN_BEATS:
        return None
    rr_s = float(median(np.diff(beats.r) / FS_HZ))
    reach = samples(min(0.55 * rr_s**0.5, 0.7 * rr_s))
    knots = beats.r[beats.dominant & (beats.r >= samples(0.12))]
    is_whole = (beats.r >= max(inside.start, samples(0.12))) & (beats.r < inside.stop)
    is_whole &= beats.dominant & (beats.r + reach < denoised.shape[1])
    # Left out as well: beats that come early, and those whose T wave the next beat falls on.
    is_clear = np.append(np.diff(beats.r) > reach + samples(0.04), True)
    is_normal = is_whole & is_clear & (_lateness(beats.r) > _PREMATURE)
    members = beats.r[is_normal if is_normal.sum() >= MIN_BEATS else is_whole]
    if len(members) < MIN_BEATS:
        return None

    rough = excerpts(denoised, members, -R_INDEX, R_INDEX)
    onset, _ = find_qrs((rough - rough.mean(axis=2, keepdims=True)).mean(axis=1), R_INDEX)
    start, stop = (round(onset) - R_INDEX + edge for edge in _PR_LEVEL)

    def stack_beats(source: Floats) -> tuple[Floats, Floats, Floats]:
        level = source - _spline_baseline(source, np.unique(knots), start, stop)
        stack = excerpts(level, members, -R_INDEX, BEAT_LENGTH - R_INDEX)
        signal = median(stack, axis=1)
        deviations = (stack - signal[:, None])[:, :, R_INDEX + start : R_INDEX + reach]
        return stack, signal, np.sqrt((deviations**2).mean(axis=2))

    stack, signal, distances = stack_beats(denoised)
    if (usual_uv := float(median(distances.mean(axis=0)))) > _RESTLESS_UV:
        # One knot a beat cannot follow quick wander, which a filter can.
        second = stack_beats(_without_slow_waves(denoised, _SLOW_SHARE / rr_s))
        if median(second[2].mean(axis=0)) < usual_uv:
            stack, signal, distances = second
    overall = distances.mean(axis=0)
    is_quiet = overall <= max(_NOISY * float(median(overall)), _NEVER_NOISY_UV)
    if not is_quiet.all() and is_quiet.sum() >= MIN_BEATS:
        members, signal = members[is_quiet], median(stack[:, is_quiet], axis=1)
    scatter_uv = median(distances, axis=1)
    waves = delineate(signal * _trust(scatter_uv)[:, None], R_INDEX, rr_s)
    return MedianBeat(signal, waves, members, rr_s, scatter_uv)


def _trust(noise_uv: Floats) -> Floats:
    """Return each lead's weight: 1, unless it is much noisier than the quiet ones."""
    usual_uv = 2.5 * np.sort(noise_uv)[len(noise_uv) // 4] + 1e-3
    return usual_uv / np.maximum(noise_uv, usual_uv)


def _without_slow_waves(signal: Floats, below_hz: float) -> Floats:
    spectrum = dct(signal, axis=1)
    spectrum[:, : int(2 * below_hz * signal.shape[1] / FS_HZ)] = 0
    return idct(spectrum, axis=1)


def _lateness(r: Indices) -> Floats:
    """Return the interval before each beat over the usual one; 1 for the first beat."""
    intervals = np.diff(r).astype(np.float64)
    if not len(intervals):
        return np.ones(len(r))
    return np.minimum(1.5, np.append(1.0, intervals / max(1.0, float(median(intervals)))))


def _spline_baseline(denoised: Floats, r: Indices, start: int, stop: int) -> Floats:
    levels = excerpts(denoised, r, start, stop).mean(axis=2)
    knots = r + (start + stop - 1) / 2
    spline = CubicSpline(knots, levels, axis=1, bc_type="natural")
    # Beyond the outer knots a cubic runs away, so the baseline stays level there.
    baseline: Floats = spline(np.clip(np.arange(denoised.shape[1]), knots[0], knots[-1]))
    return baseline.astype(np.float32)
