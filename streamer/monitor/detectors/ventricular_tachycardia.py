"""The `ventricular_tachycardia` alert."""

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import VENTRICULAR_TACHYCARDIA
from streamer.protocol.events import Alert
from streamer.state import State

SUSTAINED_S = 10.0
"""A run that has lasted this long is urgent."""

_CLEAR_S = 10.0
_SAME_RUN_S = 1.5  # a run goes on from the last one if it begins within this time of its end
_FASTER_BPM = 50.0


class VentricularTachycardiaState(State, tag="ventricular_tachycardia/1", kw_only=True):
    """The last run began `began_s_ago` and ended `ended_s_ago`; None before the first.
    `organised_s` is how long the windows have shown another rhythm. `is_newly_sustained` if the run
    reached 10 s in the last window."""

    began_s_ago: float = 0.0
    ended_s_ago: float | None = None
    organised_s: float = 0.0
    is_newly_sustained: bool = False


class VentricularTachycardia(Detector[VentricularTachycardiaState]):
    """Warns of a run of five ventricular beats above 100 bpm, and becomes urgent once a run has
    lasted 10 s. It clears after 10 s of windows with another organised rhythm."""

    kind = VENTRICULAR_TACHYCARDIA
    state_type = VentricularTachycardiaState

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if an urgent run is much faster, or is another than the acknowledged one."""
        if self._state.is_newly_sustained and alert.state == "acknowledged":
            return True
        before_bpm = alert.evidence.get("heart_rate_bpm")
        is_faster = isinstance(before_bpm, float) and any(
            bpm >= before_bpm + _FASTER_BPM for bpm in finding.values
        )
        return is_faster and finding.severity is None

    def observe(self, observation: Observation) -> Report:
        state, rhythm = self._state, observation.rhythm
        state.began_s_ago += observation.elapsed_s
        if state.ended_s_ago is not None:
            state.ended_s_ago += observation.elapsed_s
        if not rhythm.tachycardias:
            state.organised_s += observation.step_s * rhythm.is_organised
            return Recovery("The tachycardia has ended.") if state.organised_s >= _CLEAR_S else None

        longest_s, run, end_s = 0.0, rhythm.tachycardias[0], observation.end_s
        for each in rhythm.tachycardias:
            began_s_ago = end_s - each.start_s
            known_s = 0.0
            if state.ended_s_ago is not None and state.ended_s_ago <= began_s_ago + _SAME_RUN_S:
                known_s = state.began_s_ago - state.ended_s_ago
                began_s_ago = max(began_s_ago, state.began_s_ago)
            state.began_s_ago, state.ended_s_ago = began_s_ago, end_s - each.stop_s
            if (lasted_s := began_s_ago - state.ended_s_ago) >= longest_s:
                longest_s, run = lasted_s, each
                state.is_newly_sustained = known_s < SUSTAINED_S <= lasted_s
        state.organised_s = 0.0
        # Fibrillation has its own alert. Open or not, this one neither begins nor ends with it.
        if sum(each.duration_s for each in rhythm.fibrillations) > 0.8 * min(longest_s, WINDOW_S):
            return None
        is_sustained, rate_bpm = longest_s >= SUSTAINED_S, run.rate_bpm and round(run.rate_bpm, 1)
        return Finding(
            end_s - run.stop_s + longest_s,
            f"Ventricular tachycardia{f' at {rate_bpm:.0f} bpm' if rate_bpm else ''} for "
            f"{longest_s:.0f} s{' so far' * run.is_open}. Check the patient now.",
            {"heart_rate_bpm": rate_bpm, "beats": run.beats, "run_s": round(longest_s, 1)},
            values=(rate_bpm,) if rate_bpm else (),
            severity=None if is_sustained else "warning",
            ended_s_ago=state.ended_s_ago or 0.0,
        )
