"""The `atrial_fibrillation` alert."""

from msgspec import field

from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import ATRIAL_FIBRILLATION
from streamer.state import State

_DEBOUNCER = Debouncer(raise_s=30.0, clear_s=20.0)


class AtrialFibrillationState(State, tag="atrial_fibrillation/1"):
    debouncer: DebouncerState = field(default_factory=DebouncerState)


class AtrialFibrillation(Detector[AtrialFibrillationState]):
    """Raises when windows of atrial fibrillation span 30 s, and clears after 20 s of windows with
    another rhythm."""

    kind = ATRIAL_FIBRILLATION
    state_type = AtrialFibrillationState

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def observe(self, observation: Observation) -> Report:
        counts, rhythm = self._state.debouncer, observation.rhythm
        is_af = rhythm.name == self.kind.name if rhythm.is_organised else None
        holds = _DEBOUNCER.update(counts, observation, is_af, 1)
        if holds is None:
            return None
        if not holds:
            return Recovery("The atrial fibrillation has ended.")
        rate_bpm = round(observation.analysis.heart_rate_bpm or 0, 1)
        return Finding(
            counts.age_s,
            f"Atrial fibrillation for {counts.age_s:.0f} s, at {rate_bpm:.0f} bpm. Review the ECG.",
            {"heart_rate_bpm": rate_bpm},
            values=(rate_bpm,),
        )
