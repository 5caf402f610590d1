"""The `no_beats` alert."""

from streamer.monitor.alerts import Finding, Recovery, Report
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.protocol.alert_kinds import NO_BEATS
from streamer.state import State


class NoBeatsState(State, tag="no_beats/1"):
    """Empty: each window decides by itself."""


class NoBeats(Detector[NoBeatsState]):
    """Raises at once when beats stop on a connected lead, and clears when a window has a rate."""

    kind = NO_BEATS
    state_type = NoBeatsState

    def observe(self, observation: Observation) -> Report:
        analysis, end_s = observation.analysis, observation.end_s
        if analysis.pause_from_s is not None:
            later = analysis.r_s[analysis.r_s > analysis.pause_from_s + 1]
            pause_s = float(later[0] if len(later) else end_s) - analysis.pause_from_s
            return Finding(
                end_s - analysis.pause_from_s,
                f"No heartbeat for {pause_s:.0f} s, and the electrodes appear connected. "
                "Check the patient now.",
                {"pause_s": round(pause_s, 1)},
            )
        if rate := analysis.heart_rate_bpm:
            return Recovery(f"Beats are back, at {rate:.0f} bpm.")
        return None
