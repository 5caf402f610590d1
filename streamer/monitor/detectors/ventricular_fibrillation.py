"""The `ventricular_fibrillation` alert."""

from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import VENTRICULAR_FIBRILLATION
from streamer.state import State

_CLEAR_S = 10.0


class VentricularFibrillationState(State, tag="ventricular_fibrillation/1"):
    """`organised_s` is how long the windows have shown beats that are not a ventricular run."""

    organised_s: float = 0.0


class VentricularFibrillation(Detector[VentricularFibrillationState]):
    """Raises at once for 4 s of fibrillation or flutter. Only 10 s of windows with an organised
    rhythm clear it: noise or a standstill may be fibrillation that has become fine."""

    kind = VENTRICULAR_FIBRILLATION
    state_type = VentricularFibrillationState

    def observe(self, observation: Observation) -> Report:
        state, rhythm = self._state, observation.rhythm
        if rhythm.fibrillations:
            state.organised_s, span, end_s = 0.0, rhythm.fibrillations[-1], observation.end_s
            return Finding(
                end_s - span.start_s,
                f"Ventricular fibrillation or flutter for {span.duration_s:.0f} s. "
                "Check the patient now.",
                {"fibrillation_s": round(span.duration_s, 1)},
                ended_s_ago=end_s - span.stop_s,
            )
        if rhythm.is_organised:
            state.organised_s += observation.step_s
        if state.organised_s < _CLEAR_S:
            return None
        return Recovery("The fibrillation has ended, and the heart is beating.")
