"""The whole clinical path for one device."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Self

from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import Window
from streamer.monitor.alerts import AlertTracker
from streamer.monitor.configuration import Configuration
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.observer import Observer
from streamer.monitor.patient_state import PatientState
from streamer.monitor.reports import Finding, Recovery, SignalTime
from streamer.monitor.results import make_result
from streamer.monitor.scoring import score_window
from streamer.monitor.session import Session
from streamer.monitor.settings import Settings
from streamer.monitor.state import saving
from streamer.monitor.state.envelope import damage_as_state_error
from streamer.protocol.alert_kinds import DEVICE_SILENT, POOR_SIGNAL, STATE_LOST
from streamer.protocol.control import Command, Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, Event
from streamer.protocol.frames import Frame

_REMEMBERED_SESSIONS = 64


class Monitor:
    """Turns one device's frames into results, alerts and heart-rate variability.

    After construction it does no I/O and reads no clock, so the same frames always give the same
    events. Its memory does not grow with time. Use one monitor from one thread at a time.

    `timer`, if given, is called with the name of each stage and returns a context manager.
    """

    def __init__(
        self, device: str, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> None:
        self._device = device
        self._configuration = Configuration.load(settings or Settings())
        self._timer = timer
        self._observers: list[Observer] = []
        self._alerts = AlertTracker(device)
        self._session: Session | None = None
        self._finished_sessions: deque[str] = deque(maxlen=_REMEMBERED_SESSIONS)
        self._last_time = SignalTime("", 0.0, None)
        self._duplicates = 0
        self._patient = PatientState(device, self._configuration)

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        """The alerts that are raised or acknowledged, in their latest state."""
        return self._alerts.open

    @property
    def patient(self) -> str | None:
        """The `patient` of the last profile that named one, until discharge."""
        return self._patient.patient

    @property
    def duplicates(self) -> int:
        """How many frames brought nothing new."""
        return self._duplicates

    @property
    def is_ending(self) -> bool:
        """Whether the frame marked `last` has come but an earlier one has not; see `finish`."""
        return self._session is not None and self._session.reorder_buffer.is_ending

    def push(self, frame: Frame) -> list[Event]:
        """Take a frame, and return the events that it causes.

        Raises `ProtocolError`, and changes nothing, for a frame that is too late, belongs to a
        finished session, or changes the rate or the leads within its session.
        """
        if frame.session in self._finished_sessions:
            raise ProtocolError(
                "finished_session", f"session {quote(frame.session)} has finished: start a new one"
            )
        events: list[Event] = []
        if self._session is None or self._session.name != frame.session:
            events += self.finish()
            self._session = Session.start(frame, self._configuration.settings.hop_s, self._timer)
        session = self._session
        if not session.add(frame):
            self._duplicates += 1
            return events
        if self._alerts.is_open(DEVICE_SILENT):
            recovery = Recovery("Data is arriving again.", ended_s_ago=0.0)
            events += self._announce(self._alerts.update(DEVICE_SILENT, recovery, self._now()))
        return events + self._analyse_complete_windows(session, final=False)

    def finish(self) -> list[Event]:
        """End the session without waiting for missing frames, as if `last` had come in order."""
        return self._analyse_complete_windows(self._session, final=True) if self._session else []

    def set_profile(self, profile: Profile) -> list[Event]:
        """Apply a profile. A new `patient` discharges the last one."""
        events: list[Event] = []
        if profile.patient is not None:
            if self.patient not in (None, profile.patient):
                events += self._discharge()
            self._patient.patient = profile.patient
        self._patient.profile = profile
        return events + self._announce(self._alerts.mute(profile.muted, self._now()))

    def execute(self, command: Command) -> list[Event]:
        """Carry out an operator's command. Raises `ProtocolError` if that cannot be done."""
        match command.command:
            case "acknowledge":
                return self._acknowledge(command)
            case "discharge":
                return self._discharge()
            case "reset_baseline":
                self._patient.reset_baseline()
                for observer in self._observers:
                    observer.on_baseline_reset()
                kinds = [*self._patient.baseline_kinds, STATE_LOST.name]
                return self._clear(kinds, "The baseline was reset.")
        raise ProtocolError("invalid_field", f"there is no command {quote(command.command)}")

    def report_silence(self, silent_s: float) -> list[Event]:
        """Raise `device_silent`. The caller keeps the clock; the next new frame clears it."""
        message = (
            f"No ECG has arrived for {silent_s:.0f} s, so the patient is not monitored. "
            "Check the device, its battery and its connection."
        )
        finding = Finding(0.0, message, {"silent_s": round(silent_s)})
        return self._announce(self._alerts.update(DEVICE_SILENT, finding, self._now()))

    def report_failure(self) -> list[Event]:
        """After an unexpected exception: drop the buffered signal, and raise `poor_signal`."""
        if self._session:
            self._session.forget_signal()
        message = "The analysis failed, so the patient is not monitored until it has new signal."
        finding = Finding(0.0, message, {"reasons": ["analysis_failed"], "bad_leads": []})
        return self._announce(self._alerts.update(POOR_SIGNAL, finding, self._now()))

    def report_state_lost(
        self,
        open_alerts: Iterable[Alert] = (),
        *,
        occurrence: int = 0,
        last_time: SignalTime | None = None,
    ) -> list[Event]:
        """Raise `state_lost` on a new monitor that replaces one which could not be restored.

        The lost monitor's `open_alerts` stay open under their ids. `occurrence` goes into the new
        alert's id: give a larger number for each loss, and the same one in a replay.
        `last_time` is the last known point of the signal, and becomes the alert's time.
        """
        self._last_time = last_time or self._last_time
        for alert in open_alerts:
            self._alerts.adopt(alert, is_orphaned=alert.kind in self._patient.baseline_kinds)
        cleared = self._alerts.clear([STATE_LOST.name], "A new alert replaces it.", self._now())
        message = (
            "This patient's saved state could not be read. Monitoring goes on, but the baseline is "
            "learned anew, so an ST change that is already there will be missed. Review the ECG, "
            "and reset the baseline once it is normal."
        )
        finding = Finding(0.0, message, {"open_alerts": [alert.id for alert in self.open_alerts]})
        raised = self._alerts.raise_alert(STATE_LOST, finding, self._now(), occurrence)
        return self._announce(cleared + raised)

    def attach(self, observer: Observer) -> None:
        """Tell `observer` of all that happens from now on. It is not saved with the monitor."""
        self._observers.append(observer)
        observer.on_patient(self._patient)

    def save(self) -> bytes:
        """Return the whole state. It holds patient data: the profile and some of the ECG."""
        return saving.to_bytes(
            saving.MonitorState(
                device=self._device,
                settings=asdict(self._configuration.settings),
                alerts=self._alerts.snapshot(),
                session=self._session.snapshot() if self._session else None,
                finished_sessions=list(self._finished_sessions),
                last_time=self._last_time,
                duplicates=self._duplicates,
                patient=self._patient.snapshot(),
            )
        )

    @classmethod
    def restore(
        cls, saved: bytes, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> Self:
        """Return a monitor that goes on exactly as the saved one would. Raises `StateError`.

        `settings` replace the saved ones; a new hop applies from the next session.
        """
        state = saving.from_bytes(saved)
        with damage_as_state_error():
            settings = settings or Settings(**state.settings)
        monitor = cls(state.device, settings, timer=timer)
        with damage_as_state_error():
            monitor._alerts.restore(state.alerts)
            monitor._session = Session.resume(state.session, timer) if state.session else None
            monitor._finished_sessions.extend(state.finished_sessions)
            monitor._last_time, monitor._duplicates = state.last_time, state.duplicates
            monitor._patient.restore(state.patient)
        return monitor

    def _now(self) -> SignalTime:
        """Return the end of the signal that has arrived."""
        session = self._session
        return session.signal_time(session.received_s) if session else self._last_time

    def _announce(self, events: Sequence[Event]) -> list[Event]:
        """Tell the observers of events that are not a window's own, and return those."""
        for observer in self._observers if events else ():
            observer.on_events(events)
        return list(events)

    def _clear(self, kinds: Iterable[str], message: str) -> list[Event]:
        return self._announce(self._alerts.clear(kinds, message, self._now()))

    def _acknowledge(self, command: Command) -> list[Event]:
        changed = self._alerts.acknowledge(command, self._now())
        # `state_lost` has no condition that could end. It stays until someone has seen it.
        seen = [alert.kind for alert in changed if alert.kind == STATE_LOST.name]
        return self._announce(changed) + self._clear(seen, "Someone has seen it.")

    def _discharge(self) -> list[Event]:
        if self._session:
            self._session.forget_signal()
        self._patient = PatientState(self._device, self._configuration)
        for observer in self._observers:
            observer.on_patient(self._patient)
        self._alerts.mute((), self._now())
        return self._announce(self._alerts.clear_all("The patient was discharged.", self._now()))

    def _analyse_complete_windows(self, session: Session, final: bool) -> list[Event]:
        events: list[Event] = []
        for window in session.windows(final):
            events += self._analyse(session, window)
        if final or session.reorder_buffer.is_complete:
            self._last_time = self._now()
            events += self._report_hrv(session, session.segments.close(session.received_s))
            self._finished_sessions.append(session.name)
            self._session = None
        return events

    def _analyse(self, session: Session, window: Window) -> list[Event]:
        patient, models = self._patient, self._configuration.window_models
        every_feature = self._configuration.settings.features

        # 1. Find the beats and the rhythm, and judge the signal's quality.
        with self._timer("beats"):
            analysis, rhythm = patient.rhythm.analyse(window, session.has_had_window)

        # 2. If the signal is good, compute its features and score it.
        scored = None
        if shape := analysis.morphology:
            scored = score_window(
                shape, analysis.faults, models, patient.explainer, every_feature, self._timer
            )

        # 3. Show the window to each detector, and collect its beats for heart-rate variability.
        observation = session.observe(window, analysis, rhythm, patient.profile, scored)
        observation.measurements.paper_scores = patient.paper_scorer.score(observation, self._timer)
        with self._timer("change"):
            reports = [(each, each.observe(observation)) for each in patient.detectors]
            segments = session.segments.add(observation)

        # 4. Write the result, raise and clear alerts, and tell the observers.
        result = make_result(self._device, session, observation, every_feature)
        now = session.signal_time(window.end_s)
        alerts = [
            alert
            for detector, report in reports
            for alert in self._alerts.update(detector.kind, report, now, detector.has_worsened)
        ]
        for observer in self._observers:
            observer.on_window(observation, result, alerts)
        return [result, *alerts, *self._report_hrv(session, segments)]

    def _report_hrv(self, session: Session, segments: list[Segment]) -> list[Event]:
        patient, network = self._patient, self._configuration.hrv_network
        events: list[Event] = []
        for segment in segments:
            events += patient.hrv.report(segment, session, patient.profile, network)
        return self._announce(events)
