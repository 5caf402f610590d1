"""Learning a reference beat for each of a patient's leads."""

from streamer.dsp.window_analysis import WindowAnalysis
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.normal_st import has_settled
from streamer.monitor.baseline.reference import (
    Reference,
    ReferenceState,
    WindowBeat,
    learn_reference,
)
from streamer.state import State

LEARNING_S = 60.0
SAMPLE_S = 5.0
"""While learning, one window is kept for each 5 s of signal, however short the hop."""

_PROBATION_S = 20.0  # a new reference can be dropped for this long: too short to raise an episode
_MAX_LEADS = 48


def window_beat(analysis: WindowAnalysis) -> WindowBeat | None:
    """Return the window's median beat, if it has usable leads."""
    shape = analysis.morphology
    if shape is None:
        return None
    rows = {lead: i for i, lead in enumerate(shape.leads) if lead not in analysis.faults}
    return WindowBeat(shape.beat, rows)


class BaselineState(State, tag="baseline/1", kw_only=True):
    """`learned` holds the beats for the next reference, from `learned_s` of signal.

    `probation_s` is how much longer the newest reference may still be dropped.
    """

    references: list[ReferenceState] = []
    learned: list[WindowBeat] = []
    learned_s: float = 0.0
    probation_s: float = 0.0


class Baseline:
    """A patient's reference beats. Each lead, known by its name, is in one of them, which was
    made from its first minute of good signal. It works on the state that it is given."""

    def __init__(self, state: BaselineState) -> None:
        self._state = state

    @property
    def references(self) -> list[Reference]:
        return [Reference(state) for state in self._state.references]

    def compare(self, beat: WindowBeat) -> dict[Reference, Deviation]:
        """Return the beat's deviation from each reference with which it shares a lead."""
        deviations = {reference: reference.compare(beat) for reference in self.references}
        return {reference: each for reference, each in deviations.items() if each}

    def drop_if_unsteady(self, deviations: dict[Reference, Deviation], step_s: float) -> bool:
        """Drop the newest reference if the ST level has settled elsewhere by the end of its
        probation: it was then learned at the end of an episode. Tell whether it was dropped."""
        state = self._state
        if not state.probation_s:
            return False
        state.probation_s = max(0.0, state.probation_s - step_s)
        newest = state.references[-1].leads
        deviation = next((d for r, d in deviations.items() if r.leads == newest), None)
        if state.probation_s or not deviation:
            return False
        levels_uv = deviation.levels_uv[:, 0]
        if is_dropped := has_settled(deviation.leads, levels_uv - deviation.change_uv, levels_uv):
            del state.references[-1]
        return is_dropped

    def learn(self, beat: WindowBeat, step_s: float) -> None:
        """Learn from the leads that have no reference yet."""
        state, references = self._state, self._state.references
        known = {lead for reference in references for lead in reference.leads}
        rows = {lead: row for lead, row in beat.rows.items() if lead not in known}
        if not rows:
            return
        if state.learned and not rows.keys() & state.learned[0].rows.keys():
            state.learned, state.learned_s = [], 0.0
        if state.learned_s >= SAMPLE_S * len(state.learned):
            state.learned.append(WindowBeat(beat.beat, rows))
        state.learned_s += step_s
        if state.learned_s >= LEARNING_S:
            references.append(learn_reference(state.learned))
            state.learned, state.learned_s, state.probation_s = [], 0.0, _PROBATION_S
            # Put the references in use last. With too many leads, drop the longest unused.
            references.sort(key=lambda each: not beat.rows.keys().isdisjoint(each.leads))
            while sum(len(reference.leads) for reference in references) > _MAX_LEADS:
                del references[0]
