"""The typical beat of a window, built without its ectopic and noisy beats."""

import math

import numpy as np

from streamer.dsp.beats.clustering import Beats, intervals, lead_weights, relative_intervals
from streamer.dsp.beats.delineation import Waves, delineate, find_qrs
from streamer.dsp.filters.slow_waves import without_slow_waves
from streamer.dsp.filters.spline import subtract_spline
from streamer.dsp.kernels.compiler import Signal, Values, as_signal, kernel
from streamer.dsp.kernels.medians import column_medians, median
from streamer.dsp.kernels.rows import at, copy_excerpt, excerpts, interpolate, padded
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask, samples
from streamer.state import FrozenState

R_INDEX = samples(0.32)  # where the R peak lies in a median beat
BEAT_LENGTH = R_INDEX + samples(0.72)
MIN_BEATS = 3
_PR_LEVEL = (-samples(0.024), -samples(0.004))  # relative to the QRS onset

_PREMATURE = 0.8  # a beat after less than this share of the usual interval is premature
_MOSTLY = 0.7  # with no more than this share of dominant beats, ectopic ones set the intervals
_NOISY = 2.5  # a beat at this multiple of the usual distance from the median is noisy
_NEVER_NOISY_UV = 30.0  # a beat this near the median is always kept
_WANDERING_UV = 45.0  # beats this far from their median may still hold baseline wander
_SLOW_SHARE = 0.8  # of the heart rate; a steady ECG has nothing below that rate
# A beat needs this much signal before its R peak, and this much between its T wave and the next R.
_BEFORE_R, _BEFORE_NEXT = samples(0.12), samples(0.04)


class MedianBeat(FrozenState, tag="median_beat/1", frozen=True, eq=False):
    """The median of a window's normal beats, whose R peaks are `members`.

    `signal` is (leads, `BEAT_LENGTH`), and zero at the PR level. `scatter_uv` is, for each lead,
    the usual distance of a member from the median.
    """

    signal: Floats
    waves: Waves
    members: Indices
    rr_s: float
    scatter_uv: Floats

    def at(self, positions: Floats) -> Floats:
        """Return (leads, positions), interpolated at fractional sample positions."""
        return interpolate(as_signal(self.signal), positions)

    @property
    def scatter_per_error(self) -> float:
        """Divided by this, `scatter_uv` says how far noise may have moved each lead's median."""
        return math.sqrt(len(self.members))

    @property
    def st_point(self) -> float:
        """Where the ST level is read: 80 ms after the J point, or 60 ms above 120 bpm."""
        return self.waves.j_point + (0.06 if self.rr_s < 0.5 else 0.08) * FS_HZ

    def st_level_uv(self) -> Floats:
        return _st_levels(self.signal, self.st_point)


def build_median_beat(
    denoised: Floats, beats: Beats, inside: slice, is_normal: Mask
) -> MedianBeat | None:
    """Return the median of the normal beats in a window, or None if they are too few.

    `denoised` still has its wander. Moving medians bend the ST segment a little, so here the
    baseline is a spline through the PR segments.
    """
    if len(beats.r) < MIN_BEATS:
        return None
    rr_s = _usual_interval_s(beats.timing, beats.dominant)
    reach = samples(min(0.55 * max(0.0, rr_s) ** 0.5, 0.7 * rr_s))
    stop = min(inside.stop, denoised.shape[1] - reach)
    members = _choose_members(
        beats.r, beats.measurable, is_normal, max(inside.start, _BEFORE_R), stop, reach
    )
    if len(members) < MIN_BEATS:
        return None
    last = _last_own_sample(beats.r, beats.dominant, members)
    reach = min(reach, last - R_INDEX)
    knots = _knots(beats.r, beats.dominant)
    onset, _ = find_qrs(_mean_beat(denoised, members), R_INDEX)
    start, stop = pr_span(onset)

    def stack_beats(level: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        subtract_spline(level, knots, start, stop)
        signal = _median_beat(level, members)
        return level, signal, *_distances(level, members, signal, R_INDEX + start, R_INDEX + reach)

    level, signal, overall, scatter_uv = stack_beats(denoised.copy())
    if (usual_uv := median(overall)) > _WANDERING_UV:
        # A spline with one knot for each beat cannot follow quick wander. A high-pass filter can.
        second = stack_beats(without_slow_waves(denoised, _SLOW_SHARE / rr_s))
        if median(second[2]) < usual_uv:
            level, signal, overall, scatter_uv = second
            usual_uv = median(overall)
    if max(overall.tolist()) > (limit_uv := max(_NOISY * usual_uv, _NEVER_NOISY_UV)):
        quiet = members[overall <= limit_uv]
        if len(quiet) >= MIN_BEATS:
            members, signal = quiet, _median_beat(level, quiet)
    waves = delineate(_end_and_weigh(signal, last, lead_weights(scatter_uv)), R_INDEX, rr_s)
    return MedianBeat(signal, waves, members, rr_s, scatter_uv)


def pr_span(qrs_onset: float) -> tuple[int, int]:
    """Return the samples over which the PR level is taken, counted from the R peak."""
    onset = round(qrs_onset) - R_INDEX
    return onset + _PR_LEVEL[0], onset + _PR_LEVEL[1]


@kernel
def _st_levels(beat: Signal, st_point: float) -> Values:
    """Return each lead's mean over five samples, to a tenth of a microvolt, and never as -0."""
    levels = np.empty(len(beat))
    for lead in range(len(beat)):
        sum_uv = 0.0
        for i in range(-2, 3):
            sum_uv += at(beat, lead, st_point + i)
        levels[lead] = round(10 * sum_uv / 5) / 10
    return levels


@kernel
def _usual_interval_s(r: Indices, dominant: Mask) -> float:
    """In bigeminy short and long intervals alternate, and only their mean is the usual one."""
    found, usual = intervals(r), 0
    for i in range(len(r)):
        usual += dominant[i]
    pairs = usual <= _MOSTLY * len(r)
    for i in range(len(found) - pairs):
        found[i] = (found[i] + found[i + pairs]) / 2 / FS_HZ
    return median(found[: len(found) - pairs])


@kernel
def _last_own_sample(r: Indices, dominant: Mask, members: Indices) -> int:
    """Return where the median beat must end, if an ectopic beat follows most of its members."""
    room, after = np.empty(len(members)), 0
    for i in range(len(members)):
        while after + 1 < len(r) and r[after] <= members[i]:
            after += 1
        room[i] = BEAT_LENGTH if dominant[after] else r[after] - members[i] - _BEFORE_R
    return min(BEAT_LENGTH - 1, R_INDEX + max(_BEFORE_R, round(median(room))))


@kernel
def _knots(r: Indices, dominant: Mask) -> Indices:
    """Return the dominant beats that have a PR segment, in order and each once."""
    knots, count = np.empty(len(r), np.intp), 0
    for i in range(len(r)):
        place = count
        while place and knots[place - 1] > r[i]:
            place -= 1
        if dominant[i] and r[i] >= _BEFORE_R and not (place and knots[place - 1] == r[i]):
            for k in range(count, place, -1):
                knots[k] = knots[k - 1]
            knots[place], count = r[i], count + 1
    return knots[:count]


@kernel
def _end_and_weigh(beat: Signal, last: int, weights: Values) -> Signal:
    """Make `beat` level from sample `last` on, and return a copy with each lead weighted."""
    weighted = np.empty(beat.shape, np.float32)
    for lead in range(len(beat)):
        for i in range(last + 1, BEAT_LENGTH):
            beat[lead, i] = beat[lead, last]
        for i in range(BEAT_LENGTH):
            weighted[lead, i] = beat[lead, i] * np.float32(weights[lead])
    return weighted


@kernel
def _choose_members(
    r: Indices, dominant: Mask, is_normal: Mask, start: int, stop: int, reach: int
) -> Indices:
    """Return the dominant beats from `start` to `stop`. If enough remain, leave out those that
    are not normal or come early, and those whose T wave the next beat falls on."""
    late, members, count = relative_intervals(r), np.empty(len(r), np.intp), 0
    for is_strict in (True, False):
        count = 0
        for i in range(len(r)):
            is_clear = i + 1 == len(r) or r[i + 1] - r[i] > reach + _BEFORE_NEXT
            is_best = is_normal[i] and is_clear and late[i] > _PREMATURE
            if dominant[i] and start <= r[i] < stop and (is_best or not is_strict):
                members[count], count = r[i], count + 1
        if count >= MIN_BEATS:
            break
    return members[:count]


@kernel
def _mean_beat(signal: Signal, members: Indices) -> Signal:
    """Return (leads, 2 * `R_INDEX`), with each beat's first sample taken as zero."""
    beat = np.zeros((len(signal), 2 * R_INDEX), np.float32)
    for lead in range(len(signal)):
        table = excerpts(signal[lead], members, -R_INDEX, 2 * R_INDEX)
        for member in range(len(members)):
            for i in range(2 * R_INDEX):
                beat[lead, i] += (table[member, i] - table[member, 0]) * np.float32(
                    1 / len(members)
                )
    return beat


@kernel
def _median_beat(signal: Signal, members: Indices) -> Signal:
    beat = np.empty((len(signal), BEAT_LENGTH), np.float32)
    for lead in range(len(signal)):
        table = excerpts(signal[lead], members, -R_INDEX, padded(BEAT_LENGTH))
        copy_excerpt(column_medians(table), 0, beat[lead])
    return beat


@kernel
def _distances(
    signal: Signal, members: Indices, beat: Signal, start: int, stop: int
) -> tuple[Values, Values]:
    """Measure each member's RMS distance from `beat`, from sample `start` to `stop`. Return each
    member's mean over the leads, and each lead's median over the members."""
    overall, scatter_uv = np.zeros(len(members)), np.empty(len(signal))
    distances = np.empty(len(members))
    for lead in range(len(signal)):
        wanted = beat[lead, start:stop]
        table = excerpts(signal[lead], members, start - R_INDEX, len(wanted))
        for member in range(len(members)):
            squares = np.float32(0)
            for i in range(len(wanted)):
                squares += (table[member, i] - wanted[i]) * (table[member, i] - wanted[i])
            distances[member] = math.sqrt(squares / len(wanted))
            overall[member] += distances[member] / len(signal)
        scatter_uv[lead] = median(distances)
    return overall, scatter_uv
