"""The reference beat of leads that were learned together, and how far a later beat is from it.

A later beat is laid over the reference and measured at the reference's own boundaries. Its own
boundaries move with noise and with the leads that are present, and the ST level would move too.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamer.dsp.alignment import find_lag
from streamer.dsp.median_beat import BEAT_LENGTH, MedianBeat
from streamer.dsp.signal import Floats, Indices, median, samples
from streamer.monitor.normal_st import is_recovery, steady_windows

# Positions in samples. The constants were tuned as docs/change-figures.md describes.
_ISOELECTRIC = np.array([np.arange(-6, -1), np.arange(-1, 4)])  # before and at the QRS onset
_ST = np.arange(samples(0.06), samples(0.1))  # after the J point
_QRS_TAIL = samples(0.024)  # a late wave beyond the J point is a change of conduction
_WARP, _WARP_RANGE = 0.5, (0.6, 1.25)  # the ST segment shrinks as this power of the RR interval

_USUAL_QRS_SHARE = 0.15  # breathing changes the QRS by up to this much
_USUAL_QRS_SPREADS = 3.5  # or by this multiple of the lead's own usual change
_NEW_QRS_SHARE, _NEW_QRS_UV = 0.7, 200.0  # beyond both, conduction or the electrodes have changed
_ST_PER_QRS, _ST_PER_NEW_QRS = 0.5, 1.0  # the ST shift that a microvolt of QRS change explains
_USUAL_RISE_BPM, _ST_PER_BPM = 30.0, 1.0

_QRS_FOLLOWS_S, _SPREAD_FOLLOWS_S, _LEAST_SPREAD_UV = 90.0, 300.0, 5.0
_DRIFT_FOLLOWS_S, _DRIFT_UV_PER_S, _MAX_DRIFT_UV = 600.0, 4 / 60, 250.0


@dataclass(frozen=True, eq=False)
class Sample:
    """A window's median beat, and the rows of its usable leads."""

    beat: MedianBeat
    rows: dict[str, int]


@dataclass(frozen=True, eq=False, kw_only=True)
class Deviation:
    """One beat against a reference, for `leads`, which are the reference's `rows`.

    `change_uv` is the ST change, and `suspect_uv` what is left of it when everything that posture,
    conduction, rate and recovery explain is taken off. `shift_uv` is what the QRS explains.
    """

    leads: tuple[str, ...]
    rows: Indices
    change_uv: Floats
    suspect_uv: Floats
    shift_uv: Floats
    rate_change_bpm: float
    qrs_change_uv: Floats
    levels_uv: Floats
    signal: Floats


class Reference:
    """`leads` are those that two thirds of the samples have."""

    def __init__(self, learned: Sequence[Sample]) -> None:
        last, counts = learned[-1], Counter(lead for sample in learned for lead in sample.rows)
        common = tuple(lead for lead in last.rows if 3 * counts[lead] >= 2 * len(learned))
        self.leads = common or tuple(last.rows)
        stack, marks = self._lay_over(learned, last)
        self._onset, self._j_point = map(round, np.median(marks[:, :2], axis=0))
        levels = [self._levels(replace(last.beat, signal=each), 1.0)[:, 0] for each in stack]
        is_steady = steady_windows(self.leads, np.array(levels))
        # A lead that the steady windows lack has to take the others.
        is_kept = is_steady[:, None, None] | np.isnan(stack[is_steady]).all(axis=0)
        stack = np.where(is_kept, stack, np.nan)
        onset, j_point, rate_bpm = np.median(marks[is_steady], axis=0)
        self._onset, self._j_point, self._rate_bpm = round(onset), round(j_point), float(rate_bpm)
        self._signal: Floats = np.nanmedian(stack, axis=0)
        self._levels_uv = self._levels(replace(last.beat, signal=self._signal), 1.0)
        spreads = (stack - self._signal)[:, :, self._qrs_span()].std(axis=2)
        self._qrs_spread_uv: Floats = np.nanmedian(spreads, axis=0)
        self._drift_uv = np.zeros(len(self.leads))

    def compare(self, sample: Sample) -> Deviation | None:
        """Return None if the sample has none of the leads."""
        leads = tuple(lead for lead in self.leads if lead in sample.rows)
        if not leads:
            return None
        beat, rows = _select(sample, leads), self._rows(leads)
        lag = find_lag(beat.signal, self._signal[rows])
        beat = replace(beat, signal=beat.at(np.arange(BEAT_LENGTH) + lag))
        rise_bpm = 60 / beat.rr_s - self._rate_bpm
        warp = float(np.clip((beat.rr_s * self._rate_bpm / 60) ** _WARP, *_WARP_RANGE))
        levels = self._levels(beat, warp)
        changes = levels - self._levels_uv[rows]
        # A P wave that moves into the PR segment changes only one of the two.
        sure = np.clip(0, changes.min(axis=1), changes.max(axis=1))
        qrs_change = self._qrs_change_uv(beat.signal, rows, sure)
        reach = self._explained_uv(qrs_change, rows)
        shift = np.clip(sure, -reach, reach)
        suspect = sure - shift
        if is_recovery(leads, self._levels_uv[rows, 0], changes[:, 0]):
            suspect = np.zeros(len(leads))
        by_rate = _ST_PER_BPM * max(0.0, rise_bpm - _USUAL_RISE_BPM)
        return Deviation(
            leads=leads,
            rows=rows,
            change_uv=changes[:, 0],
            suspect_uv=suspect - np.clip(suspect, -by_rate, by_rate),
            shift_uv=shift,
            rate_change_bpm=rise_bpm,
            qrs_change_uv=qrs_change,
            levels_uv=levels,
            signal=beat.signal,
        )

    def follow(self, seen: Deviation, step_s: float) -> None:
        """Take on the QRS and the ST shift that it explains soon, and any other change slowly."""
        rows, soon, slowly = seen.rows, step_s / _QRS_FOLLOWS_S, step_s / _DRIFT_FOLLOWS_S
        self._signal[rows] += soon * (seen.signal - self._signal[rows])
        spread = self._qrs_spread_uv[rows]
        excess = np.minimum(seen.qrs_change_uv - spread, spread + _LEAST_SPREAD_UV)  # not a step's
        self._qrs_spread_uv[rows] += step_s / _SPREAD_FOLLOWS_S * excess
        self._rate_bpm += slowly * seen.rate_change_bpm
        limit, drift = _DRIFT_UV_PER_S * step_s, self._drift_uv[rows]
        step = np.clip(slowly * (seen.change_uv - seen.shift_uv), -limit, limit)
        self._drift_uv[rows] = np.clip(drift + step, -_MAX_DRIFT_UV, _MAX_DRIFT_UV)
        first = self._levels_uv[rows, 0] + soon * seen.shift_uv + self._drift_uv[rows] - drift
        apart = np.diff(self._levels_uv[rows])[:, 0]
        apart += slowly * (np.diff(seen.levels_uv)[:, 0] - apart)
        self._levels_uv[rows] = np.column_stack([first, first + apart])

    def _lay_over(self, learned: Sequence[Sample], model: Sample) -> tuple[Floats, Floats]:
        """Return (beats, leads, samples), NaN for an absent lead, and each beat's QRS onset,
        J point and rate."""
        signals, marks = [], []
        for sample in learned:
            if shared := [lead for lead in self.leads if lead in sample.rows]:
                beat = _select(sample, shared)
                lag = find_lag(beat.signal, _select(model, shared).signal)
                signals.append(np.full((len(self.leads), BEAT_LENGTH), np.nan, np.float32))
                signals[-1][self._rows(shared)] = beat.at(np.arange(BEAT_LENGTH) + lag)
                marks.append((beat.waves.qrs_onset - lag, beat.waves.j_point - lag, 60 / beat.rr_s))
        return np.array(signals), np.array(marks)

    def _rows(self, leads: Sequence[str]) -> Indices:
        return np.array([self.leads.index(lead) for lead in leads])

    def _levels(self, beat: MedianBeat, warp: float) -> Floats:
        """Return (leads, 2): the ST level above each of the two isoelectric levels."""
        st_uv = beat.at(self._j_point + warp * _ST).mean(axis=1, keepdims=True)
        return st_uv - beat.signal[:, self._onset + _ISOELECTRIC].mean(axis=2)

    def _qrs_span(self) -> Indices:
        return np.arange(self._onset, self._j_point + _QRS_TAIL)

    def _qrs_change_uv(self, signal: Floats, rows: Indices, st_change_uv: Floats) -> Floats:
        """Return each lead's RMS change of the QRS, less what an injury would add to its end."""
        span = self._qrs_span()
        injury = np.interp(span, ((self._onset + self._j_point) / 2, self._j_point), (0, 1))
        return ((signal - self._signal[rows])[:, span] - np.outer(st_change_uv, injury)).std(axis=1)

    def _explained_uv(self, qrs_change_uv: Floats, rows: Indices) -> Floats:
        """Return the ST change that the QRS explains. It is followed soon: only a step counts."""
        size = self._signal[rows][:, self._qrs_span()].std(axis=1)
        usual = np.maximum(_USUAL_QRS_SHARE * size, _USUAL_QRS_SPREADS * self._qrs_spread_uv[rows])
        sudden = np.sqrt(np.maximum(0, qrs_change_uv**2 - usual**2))
        least = max(_NEW_QRS_SHARE**2 * float((size**2).mean()), _NEW_QRS_UV**2)
        factor = _ST_PER_NEW_QRS if (sudden**2).mean() > least else _ST_PER_QRS
        # When the heart turns, a lead's ST can move although its own QRS hardly does.
        return factor * np.maximum(sudden, median(sudden))


def _select(sample: Sample, leads: Sequence[str]) -> MedianBeat:
    return replace(sample.beat, signal=sample.beat.signal[[sample.rows[lead] for lead in leads]])
