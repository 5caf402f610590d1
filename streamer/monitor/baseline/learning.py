"""A patient's own references: which leads have one, and learning one for those that do not."""

from streamer.dsp.window_analysis import WindowAnalysis
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.normal_st import has_settled
from streamer.monitor.baseline.reference import Reference, Sample

LEARNING_S = 60.0
SAMPLE_S = 5.0
"""While learning, one window is kept for each 5 s of signal, however short the hop."""

_TRIAL_S = 20.0  # shorter than it takes to raise an episode
_MAX_LEADS = 48


def sample_of(analysis: WindowAnalysis) -> Sample | None:
    """Return the window's median beat, if it has usable leads."""
    shape = analysis.morphology
    if shape is None:
        return None
    rows = {lead: i for i, lead in enumerate(shape.leads) if lead not in analysis.faults}
    return Sample(shape.beat, rows)


class Baseline:
    """Each lead has one reference, made from its first minute of good signal and kept by name."""

    def __init__(self) -> None:
        self._references: list[Reference] = []
        self._learned: list[Sample] = []
        self._learned_s = self._trial_s = 0.0

    @property
    def references(self) -> list[Reference]:
        return self._references

    def compare(self, sample: Sample) -> dict[Reference, Deviation]:
        found = {reference: reference.compare(sample) for reference in self._references}
        return {reference: seen for reference, seen in found.items() if seen}

    def reconsider(self, deviations: dict[Reference, Deviation], step_s: float) -> bool:
        """Drop a new reference that proves to have been learned at the end of an episode."""
        if not self._trial_s:
            return False
        self._trial_s = max(0.0, self._trial_s - step_s)
        seen = deviations.get(self._references[-1])
        if self._trial_s or not seen:
            return False
        levels_uv = seen.levels_uv[:, 0]
        if is_dropped := has_settled(seen.leads, levels_uv - seen.change_uv, levels_uv):
            del self._references[-1]
        return is_dropped

    def learn(self, sample: Sample, step_s: float) -> None:
        """Learn from the leads that have no reference."""
        known = {lead for reference in self._references for lead in reference.leads}
        rows = {lead: row for lead, row in sample.rows.items() if lead not in known}
        if not rows:
            return
        if self._learned and not rows.keys() & self._learned[0].rows.keys():
            self._learned, self._learned_s = [], 0.0
        if self._learned_s >= SAMPLE_S * len(self._learned):
            self._learned.append(Sample(sample.beat, rows))
        self._learned_s += step_s
        if self._learned_s >= LEARNING_S:
            self._references.append(Reference(self._learned))
            self._learned, self._learned_s, self._trial_s = [], 0.0, _TRIAL_S
            # Those in use go last, and the longest unused are let go.
            self._references.sort(key=lambda each: not sample.rows.keys().isdisjoint(each.leads))
            while sum(len(reference.leads) for reference in self._references) > _MAX_LEADS:
                del self._references[0]
