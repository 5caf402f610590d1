"""The `no_beats` alert."""

from streamer.dsp.quality.beat_validity import NO_BEATS_S
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import NO_BEATS
from streamer.state import State


class NoBeatsState(State, tag="no_beats/1"):
    """Empty: each window decides by itself."""


class NoBeats(Detector[NoBeatsState]):
    """Raises at once when beats stop on a connected lead, and clears when a window has a rate."""

    kind = NO_BEATS
    state_type = NoBeatsState

    def observe(self, observation: Observation) -> Report:
        pause = observation.rhythm.longest_pause
        if pause and pause.duration_s >= NO_BEATS_S:
            pause_s, end_s = round(pause.duration_s, 1), observation.end_s
            return Finding(
                end_s - pause.start_s,
                f"No heartbeat for {pause_s:.0f} s, and the electrodes appear connected. "
                "Check the patient now.",
                {"pause_s": pause_s},
                values=(pause_s,),
                ended_s_ago=end_s - pause.stop_s,
            )
        if rate := observation.analysis.heart_rate_bpm:
            return Recovery(f"Beats are back, at {round(rate)} bpm.")
        return None
