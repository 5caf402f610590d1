"""The `poor_signal` alert."""

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import POOR_SIGNAL
from streamer.protocol.events import Alert
from streamer.state import Document, State, upgrades

ADVICE = {
    "gap": "data is being lost on the way; check the gateway's connection",
    "missing": "the device is sending no samples; check the electrodes",
    "lead_off": "the device reports that electrodes are off; put them back on",
    "flat": "the trace is flat; check the patient, then the electrodes and cable",
    "saturated": "the signal is off the scale; check the electrodes",
    "amplitude": "the signal is too small or too large to be an ECG; check the device's units",
    "noise": "no clear beats can be seen in the noise; check the patient, then the electrodes",
    "too_few_beats": "too few normal beats can be seen; check the patient, then the electrodes",
    "reversed_arms": "the arm electrodes appear to be swapped; check their placement",
    "borderline_in_noise": "noise leaves the score in doubt; review the ECG and the electrodes",
}
"""For each fault that keeps a window from being judged, what to tell the staff."""

_CLEAR_S = 15.0
_WHOLLY_UNUSABLE_S = 20.0  # with a lead off, this long without the others is a new matter


class PoorSignalState(State, tag="poor_signal/2", kw_only=True):
    """Seconds of unusable and of usable windows. `age_s` is the time since the first unusable,
    and `unusable_s` that since the last window in which anything could be judged."""

    poor_s: float = 0.0
    good_s: float = 0.0
    age_s: float = 0.0
    unusable_s: float = 0.0


@upgrades("poor_signal/1")
def _add_unusable(old: Document) -> Document:
    return old | {"tag": "poor_signal/2"}


class PoorSignal(Detector[PoorSignalState]):
    """Raises when unusable windows add up to `Settings.poor_signal_s`; each usable one takes back
    twice its step. Clears after 15 s of usable windows. A lead that the device reports to be off
    counts even while the others are analysed."""

    kind = POOR_SIGNAL
    state_type = PoorSignalState

    def pending_ages_s(self) -> list[float]:
        return [self._state.age_s] if self._state.poor_s else []

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if only some leads were off, and now nothing can be judged."""
        return bool(alert.evidence.get("is_partial")) and not finding.evidence.get("is_partial")

    def observe(self, observation: Observation) -> Report:
        state, reasons = self._state, _reasons_unusable(observation)
        faults, elapsed_s = observation.analysis.faults, observation.elapsed_s
        state.unusable_s = state.unusable_s + elapsed_s if reasons else 0.0
        state.age_s += elapsed_s
        if not reasons and "lead_off" not in faults.values():
            state.good_s += observation.step_s
            state.poor_s = max(0.0, state.poor_s - 2 * observation.step_s)
            if state.good_s < _CLEAR_S:
                return None
            state.poor_s = 0.0
            return Recovery("The signal is usable again.", state.good_s)
        state.good_s = 0.0
        if not state.poor_s:
            state.age_s = WINDOW_S
        state.poor_s += elapsed_s
        if state.poor_s < self._configuration.settings.poor_signal_s:
            return None
        off = [lead for lead, fault in faults.items() if fault == "lead_off"]
        is_partial = bool(off) and state.unusable_s < _WHOLLY_UNUSABLE_S
        reasons = reasons or ("lead_off",)
        evidence = {"reasons": list(reasons), "bad_leads": list(faults)}
        if is_partial and len(off) < len(observation.window.leads):
            message = (
                f"The device reports that {', '.join(off)} has been off for {state.age_s:.0f} s. "
                "The other leads are still analysed. Put the electrode back on."
            )
            return Finding(state.age_s, message, evidence | {"is_partial": True})
        message = f"The ECG could not be judged for {state.age_s:.0f} s: {ADVICE[reasons[0]]}."
        return Finding(state.age_s, message, evidence)


def _reasons_unusable(observation: Observation) -> tuple[str, ...]:
    """Return what is wrong with the signal, including faults that only withhold the score."""
    unscored = observation.scored.reason if observation.scored else None
    if unscored == "no_model":
        # Some leads are good. It is the signal's fault only if a lead that models need is bad.
        faults = observation.analysis.faults
        return tuple(dict.fromkeys(faults[lead] for lead in ("I", "II") if lead in faults))
    if unscored == "borderline_in_noise":
        return (unscored,)  # otherwise an ischemic ECG could go unscored, and nobody be told
    # A rhythm is no technical fault, whether it is paced, ventricular or has stopped.
    reasons = observation.analysis.reasons
    return reasons and tuple(reason for reason in reasons if reason in ADVICE)
