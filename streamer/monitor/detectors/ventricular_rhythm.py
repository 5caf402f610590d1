"""The `ventricular_rhythm` alert."""

from msgspec import field

from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.monitor.rhythm import naming
from streamer.protocol.alert_kinds import VENTRICULAR_RHYTHM
from streamer.state import State

_DEBOUNCER = Debouncer(raise_s=30.0, clear_s=30.0)


class VentricularRhythmState(State, tag="ventricular_rhythm/1"):
    debouncer: DebouncerState = field(default_factory=DebouncerState)


class VentricularRhythm(Detector[VentricularRhythmState]):
    """Raises when, for 30 s, ventricular beats that are no tachycardia have left too few normal
    ones to measure. Without it, ischemia would go unwatched and nobody be told."""

    kind = VENTRICULAR_RHYTHM
    state_type = VentricularRhythmState

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def observe(self, observation: Observation) -> Report:
        counts, rhythm, analysis = self._state.debouncer, observation.rhythm, observation.analysis
        is_ventricular = (
            naming.VENTRICULAR_RHYTHM in analysis.reasons if rhythm.is_organised else None
        )
        holds = _DEBOUNCER.update(counts, observation, is_ventricular, 1)
        if holds is None:
            return None
        if not holds:
            return Recovery("Normal beats are back.")
        rate_bpm = round(analysis.heart_rate_bpm or 0, 1)
        return Finding(
            counts.age_s,
            f"For {counts.age_s:.0f} s most beats have been ventricular, at {rate_bpm:.0f} bpm, so "
            "ischemia cannot be judged. Check the patient and review the ECG.",
            {"heart_rate_bpm": rate_bpm},
            values=(rate_bpm,),
        )
