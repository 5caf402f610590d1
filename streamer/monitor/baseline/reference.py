"""The reference beat of leads that were learned together, and how far a later beat is from it.

A later beat is aligned with the reference and measured at the reference's boundaries. The beat's
own boundaries move with noise and with the leads that are present, which would move the ST level.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamer.dsp.beats.alignment import align
from streamer.dsp.beats.median_beat import BEAT_LENGTH, MedianBeat
from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel
from streamer.dsp.kernels.medians import median_of_present
from streamer.dsp.signal import Floats, Indices
from streamer.monitor.baseline.deviation import (
    QRS_TAIL,
    Deviation,
    compare_qrs,
    explained_uv,
    st_levels,
)
from streamer.monitor.baseline.normal_st import is_recovery, steady_windows
from streamer.state import FrozenState, State

# The constants were tuned as docs/evidence/change-figures.md describes.
# The ST segment shrinks as this power of the RR interval, within these limits.
_WARP, _WARP_RANGE = 0.5, (0.6, 1.25)
# Each beat a minute beyond this rise in rate explains this much ST change, in microvolts.
_USUAL_RISE_BPM, _ST_PER_BPM = 30.0, 1.0
# The time constants with which the reference follows the QRS, and the QRS's usual variation.
_QRS_FOLLOWS_S, _SPREAD_FOLLOWS_S, _LEAST_SPREAD_UV = 90.0, 300.0, 5.0
# The time constant, the top speed and the limits with which it follows a drifting ST level.
_DRIFT_FOLLOWS_S, _DRIFT_UV_PER_S, _MAX_FALL_UV, _MAX_RISE_UV = 600.0, 4 / 60, 250.0, 150.0


class WindowBeat(FrozenState, tag="window_beat/1", frozen=True, eq=False):
    """A window's median beat, and the row of each usable lead in it."""

    beat: MedianBeat
    rows: dict[str, int]

    def select(self, leads: Sequence[str]) -> Floats:
        """Return (leads, samples)."""
        return self.beat.signal.take([self.rows[lead] for lead in leads], axis=0)


class ReferenceState(State, tag="reference/1", kw_only=True, eq=False):
    """A reference beat. Each array has a row for each of `leads`.

    `onset` and `j_point` are samples of `signal`. `levels_uv` is the ST level above each of the
    two isoelectric levels, and `drift_uv` how far that has followed a slow drift. `qrs_spread_uv`
    is how much the QRS usually varies between windows.
    """

    leads: tuple[str, ...]
    signal: Floats
    onset: int
    j_point: int
    rate_bpm: float
    levels_uv: Floats
    drift_uv: Floats
    qrs_spread_uv: Floats


def learn_reference(beats: Sequence[WindowBeat]) -> ReferenceState:
    """Return the median of the steady beats, in the leads that two thirds of the beats have."""
    last, counts = beats[-1], Counter(lead for beat in beats for lead in beat.rows)
    common = tuple(lead for lead in last.rows if 3 * counts[lead] >= 2 * len(beats))
    leads = common or tuple(last.rows)
    stack, measures = _stack(beats, leads, last)
    onset, j_point = map(round, median_of_present(measures[:, :2]).tolist())
    levels = [st_levels(each, onset, j_point, 1.0)[:, 0] for each in stack]
    is_steady = steady_windows(leads, np.array(levels))
    # A lead that none of the steady beats has is learned from the other beats.
    is_kept = is_steady[:, None, None] | np.isnan(stack[is_steady]).all(axis=0)
    stack = np.where(is_kept, stack, np.nan)
    *boundaries, rate_bpm = median_of_present(measures[is_steady]).tolist()
    onset, j_point = map(round, boundaries)
    signal = median_of_present(stack)
    spreads = (stack - signal)[:, :, onset : j_point + QRS_TAIL].std(axis=2)
    return ReferenceState(
        leads=leads,
        signal=signal,
        onset=onset,
        j_point=j_point,
        rate_bpm=rate_bpm,
        levels_uv=st_levels(signal, onset, j_point, 1.0),
        drift_uv=np.zeros(len(leads)),
        qrs_spread_uv=median_of_present(spreads),
    )


def _stack(
    beats: Sequence[WindowBeat], leads: tuple[str, ...], template: WindowBeat
) -> tuple[Floats, Floats]:
    """Align the beats with a template. Return them as (beats, leads, samples), with NaN for an
    absent lead; and each one's QRS onset, J point and rate, as (beats, 3)."""
    signals, measures = [], []
    for each in beats:
        if shared := [lead for lead in leads if lead in each.rows]:
            signal, lag = align(each.select(shared), template.select(shared))
            signals.append(np.full((len(leads), BEAT_LENGTH), np.nan, np.float32))
            signals[-1][[leads.index(lead) for lead in shared]] = signal
            waves = each.beat.waves
            measures.append((waves.qrs_onset - lag, waves.j_point - lag, 60 / each.beat.rr_s))
    return np.array(signals), np.array(measures)


class Reference:
    """Compares beats with a reference beat, and adapts that. It works on the state it is given."""

    def __init__(self, state: ReferenceState) -> None:
        self._state = state

    @property
    def leads(self) -> tuple[str, ...]:
        return self._state.leads

    @property
    def beat(self) -> Floats:
        """(leads, samples). It follows the patient's beat while there is no episode."""
        return self._state.signal

    @property
    def state(self) -> ReferenceState:
        return self._state

    def compare(self, beat: WindowBeat) -> Deviation | None:
        """Return how a beat differs from the reference, or None if they share no lead."""
        state = self._state
        leads = tuple(lead for lead in state.leads if lead in beat.rows)
        if not leads:
            return None
        rows, rr_s = np.array([state.leads.index(lead) for lead in leads]), beat.beat.rr_s
        known, known_uv = state.signal.take(rows, axis=0), state.levels_uv.take(rows, axis=0)
        signal, _ = align(beat.select(leads), known)
        rise_bpm = 60 / rr_s - state.rate_bpm
        warp = min(max((rr_s * state.rate_bpm / 60) ** _WARP, _WARP_RANGE[0]), _WARP_RANGE[1])
        levels = st_levels(signal, state.onset, state.j_point, warp)
        changes = levels - known_uv
        sure, qrs_change, size = compare_qrs(signal, known, changes, state.onset, state.j_point)
        shift = explained_uv(sure, qrs_change, size, state.qrs_spread_uv.take(rows))
        suspect = sure - shift
        if has_recovered := is_recovery(leads, known_uv[:, 0], changes[:, 0]):
            suspect = np.zeros(len(leads))
        elif (by_rate := _ST_PER_BPM * (rise_bpm - _USUAL_RISE_BPM)) > 0:
            suspect -= np.clip(suspect, -by_rate, by_rate)
        return Deviation(
            leads=leads,
            rows=rows,
            change_uv=changes[:, 0].copy(),
            suspect_uv=suspect,
            shift_uv=shift,
            is_recovery=has_recovered,
            rate_change_bpm=rise_bpm,
            qrs_change_uv=qrs_change,
            levels_uv=levels,
            signal=signal,
        )

    def follow(self, deviation: Deviation, harmless_uv: Floats, step_s: float) -> None:
        """Adapt to a beat: quickly to its QRS and to the `harmless_uv` of its ST change, and slowly
        to the rest."""
        state, rows = self._state, deviation.rows
        state.rate_bpm += step_s / _DRIFT_FOLLOWS_S * deviation.rate_change_bpm
        qrs = deviation.signal, deviation.qrs_change_uv
        _follow_qrs(state.signal, state.qrs_spread_uv, rows, *qrs, step_s)
        st = deviation.levels_uv, deviation.change_uv, harmless_uv
        _follow_st(state.levels_uv, state.drift_uv, rows, *st, step_s)


@kernel
def _follow_qrs(
    known: Signal, spread_uv: Row, rows: Indices, seen: Signal, change_uv: Values, step_s: float
) -> None:
    for lead in range(len(rows)):
        row = rows[lead]
        for i in range(known.shape[1]):
            known[row, i] += np.float32(step_s / _QRS_FOLLOWS_S) * (seen[lead, i] - known[row, i])
        # The spread can only grow slowly, so that a sudden change does not come to look usual.
        excess = min(change_uv[lead] - spread_uv[row], spread_uv[row] + _LEAST_SPREAD_UV)
        spread_uv[row] += step_s / _SPREAD_FOLLOWS_S * excess


@kernel
def _follow_st(
    known_uv: Table,
    drift_uv: Values,
    rows: Indices,
    seen_uv: Table,
    change_uv: Values,
    shift_uv: Values,
    step_s: float,
) -> None:
    quickly, slowly, limit = (
        step_s / _QRS_FOLLOWS_S,
        step_s / _DRIFT_FOLLOWS_S,
        _DRIFT_UV_PER_S * step_s,
    )
    for lead in range(len(rows)):
        row = rows[lead]
        step = min(max(slowly * (change_uv[lead] - shift_uv[lead]), -limit), limit)
        drift = min(max(drift_uv[row] + step, -_MAX_FALL_UV), _MAX_RISE_UV)
        apart = known_uv[row, 1] - known_uv[row, 0]
        apart += slowly * (seen_uv[lead, 1] - seen_uv[lead, 0] - apart)
        known_uv[row, 0] += quickly * shift_uv[lead] + drift - drift_uv[row]
        known_uv[row, 1], drift_uv[row] = known_uv[row, 0] + apart, drift
