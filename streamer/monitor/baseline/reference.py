"""The reference beat of leads that were learned together, and how far a later beat is from it.

A later beat is laid over the reference and measured at the reference's own boundaries. Its own
boundaries move with noise and with the leads that are present, and the ST level would move too.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamer.dsp.beats.alignment import find_lag
from streamer.dsp.beats.median_beat import BEAT_LENGTH, MedianBeat
from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel
from streamer.dsp.kernels.medians import median_of_present
from streamer.dsp.kernels.rows import interpolate
from streamer.dsp.signal import Floats, Indices
from streamer.monitor.baseline.deviation import (
    QRS_TAIL,
    Deviation,
    compare_qrs,
    explained_uv,
    st_levels,
)
from streamer.monitor.baseline.normal_st import is_recovery, steady_windows

# The constants were tuned as docs/evidence/change-figures.md describes.
_WARP, _WARP_RANGE = 0.5, (0.6, 1.25)  # the ST segment shrinks as this power of the RR interval
_USUAL_RISE_BPM, _ST_PER_BPM = 30.0, 1.0
_QRS_FOLLOWS_S, _SPREAD_FOLLOWS_S, _LEAST_SPREAD_UV = 90.0, 300.0, 5.0
_DRIFT_FOLLOWS_S, _DRIFT_UV_PER_S, _MAX_DRIFT_UV = 600.0, 4 / 60, 250.0

_SAMPLES = np.arange(BEAT_LENGTH, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Sample:
    """A window's median beat, and the rows of its usable leads."""

    beat: MedianBeat
    rows: dict[str, int]


class Reference:
    """`leads` are those that two thirds of the samples have."""

    def __init__(self, learned: Sequence[Sample]) -> None:
        last, counts = learned[-1], Counter(lead for sample in learned for lead in sample.rows)
        common = tuple(lead for lead in last.rows if 3 * counts[lead] >= 2 * len(learned))
        self.leads = common or tuple(last.rows)
        stack, marks = self._lay_over(learned, last)
        self._onset, self._j_point = map(round, median_of_present(marks[:, :2]).tolist())
        levels = [self._levels(each)[:, 0] for each in stack]
        is_steady = steady_windows(self.leads, np.array(levels))
        # A lead that the steady windows lack has to take the others.
        is_kept = is_steady[:, None, None] | np.isnan(stack[is_steady]).all(axis=0)
        stack = np.where(is_kept, stack, np.nan)
        onset, j_point, rate_bpm = median_of_present(marks[is_steady]).tolist()
        self._onset, self._j_point, self._rate_bpm = round(onset), round(j_point), rate_bpm
        self._signal = median_of_present(stack)
        self._levels_uv = self._levels(self._signal)
        spreads = (stack - self._signal)[:, :, self._onset : self._j_point + QRS_TAIL].std(axis=2)
        self._qrs_spread_uv: Floats = median_of_present(spreads)
        self._drift_uv = np.zeros(len(self.leads))

    @property
    def beat(self) -> Floats:
        """(leads, samples). It follows the patient's beat while there is no episode."""
        return self._signal

    def compare(self, sample: Sample) -> Deviation | None:
        """Return None if the sample has none of the leads."""
        leads = tuple(lead for lead in self.leads if lead in sample.rows)
        if not leads:
            return None
        rows, rr_s = self._rows(leads), sample.beat.rr_s
        known, known_uv = self._signal.take(rows, axis=0), self._levels_uv.take(rows, axis=0)
        signal, _ = _aligned(_select(sample, leads), known)
        rise_bpm = 60 / rr_s - self._rate_bpm
        warp = min(max((rr_s * self._rate_bpm / 60) ** _WARP, _WARP_RANGE[0]), _WARP_RANGE[1])
        levels = self._levels(signal, warp)
        changes = levels - known_uv
        sure, qrs_change, size = compare_qrs(signal, known, changes, self._onset, self._j_point)
        shift = explained_uv(sure, qrs_change, size, self._qrs_spread_uv.take(rows))
        suspect = sure - shift
        if is_recovery(leads, known_uv[:, 0], changes[:, 0]):
            suspect = np.zeros(len(leads))
        elif (by_rate := _ST_PER_BPM * (rise_bpm - _USUAL_RISE_BPM)) > 0:
            suspect -= np.clip(suspect, -by_rate, by_rate)
        return Deviation(
            leads=leads,
            rows=rows,
            change_uv=changes[:, 0].copy(),
            suspect_uv=suspect,
            shift_uv=shift,
            rate_change_bpm=rise_bpm,
            qrs_change_uv=qrs_change,
            levels_uv=levels,
            signal=signal,
        )

    def follow(self, seen: Deviation, step_s: float) -> None:
        """Take on the QRS and the ST shift that it explains soon, and any other change slowly."""
        self._rate_bpm += step_s / _DRIFT_FOLLOWS_S * seen.rate_change_bpm
        rows, change_uv, shift_uv = seen.rows, seen.change_uv, seen.shift_uv
        _follow_qrs(
            self._signal, self._qrs_spread_uv, rows, seen.signal, seen.qrs_change_uv, step_s
        )
        _follow_st(
            self._levels_uv, self._drift_uv, rows, seen.levels_uv, change_uv, shift_uv, step_s
        )

    def _lay_over(self, learned: Sequence[Sample], model: Sample) -> tuple[Floats, Floats]:
        """Return (beats, leads, samples), NaN for an absent lead, and each beat's QRS onset,
        J point and rate."""
        signals, marks = [], []
        for sample in learned:
            if shared := [lead for lead in self.leads if lead in sample.rows]:
                beat = sample.beat
                signal, lag = _aligned(_select(sample, shared), _select(model, shared))
                signals.append(np.full((len(self.leads), BEAT_LENGTH), np.nan, np.float32))
                signals[-1][self._rows(shared)] = signal
                marks.append((beat.waves.qrs_onset - lag, beat.waves.j_point - lag, 60 / beat.rr_s))
        return np.array(signals), np.array(marks)

    def _rows(self, leads: Sequence[str]) -> Indices:
        return np.array([self.leads.index(lead) for lead in leads])

    def _levels(self, beat: Floats, warp: float = 1.0) -> Floats:
        return st_levels(beat, self._onset, self._j_point, warp)


def _select(sample: Sample, leads: Sequence[str]) -> Floats:
    return sample.beat.signal.take([sample.rows[lead] for lead in leads], axis=0)


def _aligned(beat: Floats, template: Floats) -> tuple[Floats, float]:
    """Return the beat laid over the template, and how far it had to move."""
    lag = find_lag(beat, template)
    return interpolate(beat, _SAMPLES + lag), lag


@kernel
def _follow_qrs(
    known: Signal, spread_uv: Row, rows: Indices, seen: Signal, change_uv: Values, step_s: float
) -> None:
    for lead in range(len(rows)):
        row = rows[lead]
        for i in range(known.shape[1]):
            known[row, i] += np.float32(step_s / _QRS_FOLLOWS_S) * (seen[lead, i] - known[row, i])
        # The spread follows the usual change, and not a step.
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
    soon, slowly, limit = (
        step_s / _QRS_FOLLOWS_S,
        step_s / _DRIFT_FOLLOWS_S,
        _DRIFT_UV_PER_S * step_s,
    )
    for lead in range(len(rows)):
        row = rows[lead]
        step = min(max(slowly * (change_uv[lead] - shift_uv[lead]), -limit), limit)
        drift = min(max(drift_uv[row] + step, -_MAX_DRIFT_UV), _MAX_DRIFT_UV)
        apart = known_uv[row, 1] - known_uv[row, 0]
        apart += slowly * (seen_uv[lead, 1] - seen_uv[lead, 0] - apart)
        known_uv[row, 0] += soon * shift_uv[lead] + drift - drift_uv[row]
        known_uv[row, 1], drift_uv[row] = known_uv[row, 0] + apart, drift
