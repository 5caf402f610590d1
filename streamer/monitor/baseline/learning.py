"""Learning a reference beat for each of a patient's leads."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamer.dsp.beats.median_beat import BEAT_LENGTH, R_INDEX
from streamer.dsp.kernels.medians import median_of_present
from streamer.dsp.kernels.row_alignment import ABSENT, align_rows
from streamer.dsp.signal import Floats, Indices
from streamer.monitor.baseline.deviation import QRS_TAIL, Deviation, st_levels
from streamer.monitor.baseline.normal_st import has_settled, steady_windows
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.baseline.window_beat import WindowBeat
from streamer.state import State

LEARNING_S = 60.0
SAMPLE_S = 5.0
"""While learning, one window is kept for each 5 s of signal, however short the hop."""

_PROBATION_S = 20.0  # a new reference can be dropped for this long: too short to raise an episode
_MAX_LEADS = 48


class Baseline(State, tag="baseline/1", kw_only=True):
    """A patient's reference beats. Each lead, known by its name, is in one of them, which was
    made from its first minute of good signal.

    `learned` holds the beats for the next reference, from `learned_s` of signal. `probation_s` is
    how much longer the newest reference may still be dropped.
    """

    references: list[Reference] = []
    learned: list[WindowBeat] = []
    learned_s: float = 0.0
    probation_s: float = 0.0

    def compare(self, beat: WindowBeat) -> dict[Reference, Deviation]:
        """Return the beat's deviation from each reference with which it shares a lead."""
        deviations = {}
        for reference in self.references:
            if deviation := reference.compare(beat):
                deviations[reference] = deviation
        return deviations

    def drop_if_unsteady(self, deviations: dict[Reference, Deviation], step_s: float) -> bool:
        """Count down the newest reference's probation. Drop it if the ST level has settled
        elsewhere by the end: it was then learned at the end of an episode. Tell whether it was."""
        self.probation_s = max(0.0, self.probation_s - step_s)
        newest = deviations.get(self.references[-1])
        if self.probation_s or not newest:
            return False
        if is_dropped := has_settled(newest.leads, newest.levels_uv, newest.change_uv):
            del self.references[-1]
        return is_dropped

    def learn(self, beat: WindowBeat, step_s: float) -> None:
        """Learn from the leads that have no reference yet."""
        references, new = self.references, beat
        if references:
            known = {lead for reference in references for lead in reference.leads}
            new = beat.only([lead for lead in beat.rows if lead not in known])
        if not new.rows:
            return
        if self.learned and new.rows.keys().isdisjoint(self.learned[0].rows):
            self.learned, self.learned_s = [], 0.0
        if self.learned_s >= SAMPLE_S * len(self.learned):
            self.learned.append(new)
        self.learned_s += step_s
        if self.learned_s >= LEARNING_S:
            references.append(learn_reference(self.learned))
            self.learned, self.learned_s, self.probation_s = [], 0.0, _PROBATION_S
            # Put the references in use last. With too many leads, drop the longest unused.
            references.sort(key=lambda each: not beat.rows.keys().isdisjoint(each.leads))
            while sum(len(reference.leads) for reference in references) > _MAX_LEADS:
                del references[0]


def learn_reference(beats: Sequence[WindowBeat]) -> Reference:
    """Return the median of the steady beats, in the leads that two thirds of the beats have."""
    leads = _common_leads(beats)
    stack, measures = _stack(beats, leads)
    onset, j_point, rate_bpm = _typical(measures)
    levels = st_levels(stack.reshape(-1, BEAT_LENGTH), onset, j_point, 1.0)
    is_steady = steady_windows(leads, levels[:, 0].reshape(-1, len(leads)))
    if is_steady is not None:
        # A lead that none of the steady beats has is learned from the other beats.
        is_kept = is_steady[:, None, None] | np.isnan(stack[is_steady]).all(axis=0)
        stack = np.where(is_kept, stack, np.nan)
        onset, j_point, rate_bpm = _typical(measures[is_steady])
    signal, qrs = median_of_present(stack), slice(onset, j_point + QRS_TAIL)
    return Reference(
        leads=leads,
        signal=signal,
        onset=onset,
        j_point=j_point,
        rate_bpm=rate_bpm,
        levels_uv=st_levels(signal, onset, j_point, 1.0),
        drift_uv=np.zeros(len(leads)),
        qrs_spread_uv=median_of_present((stack[:, :, qrs] - signal[:, qrs]).std(axis=2)),
    )


def _common_leads(beats: Sequence[WindowBeat]) -> tuple[str, ...]:
    last = beats[-1].rows
    if all(each.rows == last for each in beats):
        return tuple(last)
    counts = Counter(lead for each in beats for lead in each.rows)
    return tuple(lead for lead in last if 3 * counts[lead] >= 2 * len(beats)) or tuple(last)


def _stack(beats: Sequence[WindowBeat], leads: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Align the beats with the last. Return them as (beats, leads, samples), with NaN for an
    absent lead; and each one's QRS onset, J point and rate, as (beats, 3)."""
    last, signals, measures = beats[-1], [], []
    last_rows = _rows_of(leads, last)
    for each in beats:
        if not each.rows.keys().isdisjoint(leads):
            rows = last_rows if each.rows == last.rows else _rows_of(leads, each)
            signal, lag = align_rows(each.beat.signal, rows, last.beat.signal, last_rows, R_INDEX)
            signals.append(signal)
            waves = each.beat.waves
            measures.append((waves.qrs_onset - lag, waves.j_point - lag, 60 / each.beat.rr_s))
    return np.array(signals), np.array(measures)


def _rows_of(leads: tuple[str, ...], beat: WindowBeat) -> Indices:
    return np.array([beat.rows.get(lead, ABSENT) for lead in leads])


def _typical(measures: Floats) -> tuple[int, int, float]:
    onset, j_point, rate_bpm = median_of_present(measures).tolist()
    return round(onset), round(j_point), rate_bpm
