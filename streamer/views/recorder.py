"""Recording what people look at, by observing a monitor."""

from collections.abc import Sequence

from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S
from streamer.monitor.monitor import Monitor
from streamer.monitor.observation import Observation
from streamer.monitor.observer import Observer
from streamer.monitor.patient_state import PatientState
from streamer.protocol.control import is_male
from streamer.protocol.events import Alert, Event, Result
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.strips import take_strip
from streamer.views.window_snapshot import take_snapshot

# A window can raise an alert whose onset lies a little before it, as a pause's does.
_OWN_ONSET_S = WINDOW_S + LOOK_AHEAD_S
_SEXES = {True: "male", False: "female", None: None}


class ViewRecorder(Observer):
    """Keeps the display state of a monitor's patient, and the evidence for each new alert.

    `saved` is what an earlier recorder's `save` returned. If that cannot be read, this raises
    `StateError` and leaves the monitor as it was.
    """

    def __init__(
        self, monitor: Monitor, saved: bytes | None = None, *, timer: StageTimer = untimed
    ) -> None:
        restored = None if saved is None else DisplayState.restore(saved)
        self._monitor = monitor
        self._timer = timer
        self._evidence: dict[str, View] = {}
        monitor.attach(self)
        self.display: DisplayState = restored or self.display

    def save(self) -> bytes:
        return self.display.save()

    def view(self) -> View:
        """Return all that the patient's page shows."""
        self.display.follow_baselines(self._patient.references)  # they may have been reset
        return self.display.latest() | self.display.course() | self._profile()

    def take_alert_evidence(self) -> dict[str, View]:
        """Return the evidence for each alert raised since the last call, by the alert's id."""
        evidence, self._evidence = self._evidence, {}
        return evidence

    def on_symptom(self, alert: Alert) -> None:
        """Its evidence is the latest strip, but only if that shows the mark or leads up to it."""
        self.display.timeline.add(alert)
        evidence, strip = self.display.last_signal(), self.display.strip
        after_s = alert.at_s - strip.start_s if strip and strip.session == alert.session else -1
        shown = evidence["strips"].pop("before", None)
        if 0 <= after_s <= WINDOW_S + _OWN_ONSET_S:
            evidence["strips"]["onset" if after_s <= WINDOW_S else "before"] = shown
        evidence["onset_clock_s"] = self.display.timeline.onset_of(alert)
        self._keep_evidence(alert, evidence)

    def on_patient(self, patient: PatientState) -> None:
        self._patient, self.display = patient, DisplayState()

    def on_baseline_reset(self) -> None:
        self.display.timeline.mark_reset()

    def on_events(self, events: Sequence[Event]) -> None:
        for event in events:
            self.display.timeline.add(event)
            if isinstance(event, Alert) and event.state == "raised":
                self._keep_evidence(event, self.display.last_signal())

    def on_window(self, observation: Observation, result: Result, alerts: Sequence[Alert]) -> None:
        display = self.display
        with self._timer("views"):
            clock_s = display.timeline.advance(result, observation.unix_s)
            self.on_events(alerts)  # first, so that the alerts are recorded even if the rest fails
            display.strip = strip = take_strip(observation, result, clock_s)
            display.window = take_snapshot(observation, result)
            display.trend.add(clock_s, result)
            display.rhythm.add(result)
            display.follow_baselines(self._patient.references)

            raised = [alert for alert in alerts if alert.state == "raised"]
            ages_s = self._pending_ages_s(raised)
            all_ages_s = [age_s for of_kind in ages_s.values() for age_s in of_kind]
            in_this_window = display.onsets.advance(strip, observation.elapsed_s, all_ages_s)
            for alert in raised:
                # Take the detector's nearest age. The alert's own times cannot reach back into an
                # earlier session, so they may understate it.
                lasted_s = alert.at_s - alert.onset_s
                age_s = min(ages_s.get(alert.kind) or [0.0], key=lambda each: abs(each - lasted_s))
                onset = display.onsets.find(age_s)
                if onset is None and lasted_s <= _OWN_ONSET_S:
                    onset = in_this_window
                self._keep_evidence(alert, display.alert_evidence(alert, onset))

    def _pending_ages_s(self, raised: Sequence[Alert]) -> dict[str, list[float]]:
        """Return, by kind, how long ago each condition began whose onset may still be needed."""
        not_needed = {alert.kind for alert in self._monitor.open_alerts if alert not in raised}
        not_needed.update(self._patient.profile.muted)
        return {
            detector.kind.name: detector.pending_ages_s()
            for detector in self._patient.detectors
            if detector.kind.name not in not_needed
        }

    def _keep_evidence(self, alert: Alert, evidence: View) -> None:
        self._evidence[alert.id] = evidence | self._profile() | {"alert": alert.to_dict()}

    def _profile(self) -> View:
        profile = self._patient.profile
        sex = _SEXES[is_male(profile.sex)] or profile.sex
        return {"profile": vars(profile) | {"patient": self._patient.patient, "sex": sex}}
