"""The `pause` alert."""

from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import PAUSE
from streamer.state import State

_CLEAR_S = 10.0


class PauseState(State, tag="pause/1"):
    """`steady_s` is how long the windows have had a rate and no pause."""

    steady_s: float = 0.0


class Pause(Detector[PauseState]):
    """Raises at once for 3 s without a ventricular beat, and clears after 10 s of windows without
    one. So pauses that follow each other closely share an alert."""

    kind = PAUSE
    state_type = PauseState

    def observe(self, observation: Observation) -> Report:
        state, pause = self._state, observation.rhythm.longest_pause
        if pause:
            state.steady_s, pause_s, end_s = 0.0, round(pause.duration_s, 1), observation.end_s
            return Finding(
                end_s - pause.start_s,
                f"No heartbeat for {pause_s:.1f} s{' so far' * pause.is_open}. "
                "Check the patient and review the ECG.",
                {"pause_s": pause_s},
                values=(pause_s,),
                ended_s_ago=end_s - observation.rhythm.pauses[-1].stop_s,
            )
        if observation.analysis.has_rate:
            state.steady_s += observation.step_s
        return Recovery("The pauses have stopped.") if state.steady_s >= _CLEAR_S else None
