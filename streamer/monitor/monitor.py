"""The whole clinical path for one device."""

from collections import deque
from dataclasses import asdict
from typing import Self

from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import Window
from streamer.inference.catalog import find_models, find_network
from streamer.monitor import results, snapshot
from streamer.monitor.alerts import AlertBook, Finding, Moment, Recovery
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.patient_state import Wearer
from streamer.monitor.rules import Observation
from streamer.monitor.scoring import score_window
from streamer.monitor.session import Session
from streamer.monitor.settings import Settings
from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.control import Command, Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, Event, Result
from streamer.protocol.frames import Frame

_CHANGE_KINDS = ("st_episode", "serial_change")
_SAVED = ("_alerts", "_session", "_finished", "_now", "_duplicates", "_wearer")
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
        self._settings = settings = settings or Settings()
        serial, hrv = settings.serial_model, settings.hrv_model
        self._models = () if settings.model is None else find_models(settings.model)
        self._serial = None if serial is None else find_network(serial, "serial")
        self._hrv = None if hrv is None else find_network(hrv, "hrv")
        self._timer = timer
        self._alerts = AlertBook(device)
        self._session: Session | None = None
        self._finished: deque[str] = deque(maxlen=_REMEMBERED_SESSIONS)
        self._now = Moment("", 0.0, None)  # while there is no session
        self._duplicates = 0
        self._wearer = Wearer(device, settings)

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        """The alerts that are raised or acknowledged, in their latest state."""
        return self._alerts.open

    @property
    def patient(self) -> str | None:
        """The `patient` of the last profile that named one, until discharge."""
        return self._wearer.patient

    @property
    def duplicates(self) -> int:
        """How many frames brought nothing new."""
        return self._duplicates

    @property
    def is_ending(self) -> bool:
        """Whether the frame marked `last` has come but an earlier one has not; see `finish`."""
        return self._session is not None and self._session.sequencer.awaits_stragglers

    def push(self, frame: Frame) -> list[Event]:
        """Take a frame, and return what it brings about.

        Raises `ProtocolError`, and changes nothing, for a frame that is too late, belongs to a
        finished session, or changes the rate or the leads within its session.
        """
        if frame.session in self._finished:
            raise ProtocolError(
                "finished_session", f"session {quote(frame.session)} has finished: start a new one"
            )
        events: list[Event] = []
        if self._session is None or self._session.name != frame.session:
            events += self.finish()
            self._session = Session(frame, self._settings.hop_s, self._timer)
        session = self._session
        if not session.add(frame):
            self._duplicates += 1
            return events
        if self._alerts.is_open("device_silent"):
            recovery = Recovery("Data is arriving again.")
            events += self._alerts.update("device_silent", recovery, self._present())
        return events + self._drain(session, final=False)

    def finish(self) -> list[Event]:
        """End the session without waiting for missing frames, as if `last` had come in order."""
        return self._drain(self._session, final=True) if self._session else []

    def set_profile(self, profile: Profile) -> list[Event]:
        """Apply a profile. A new `patient` discharges the last one."""
        events: list[Event] = []
        if profile.patient is not None:
            if self.patient not in (None, profile.patient):
                events += self._discharge()
            self._wearer.patient = profile.patient
        self._wearer.profile = profile
        self._alerts.muted = profile.muted
        return events + self._close(profile.muted, "Muted for this patient.")

    def execute(self, command: Command) -> list[Event]:
        """Carry out an operator's command. Raises `ProtocolError` if that cannot be done."""
        match command.command:
            case "acknowledge":
                return list(self._alerts.acknowledge(command, self._present()))
            case "discharge":
                return self._discharge()
            case "reset_baseline":
                self._wearer.reset_baseline()
                return self._close(_CHANGE_KINDS, "The baseline was reset.")
        raise ProtocolError("invalid_field", f"there is no command {quote(command.command)}")

    def report_silence(self, silent_s: float) -> list[Event]:
        """Raise `device_silent`. The caller keeps the clock; the next new frame clears it."""
        message = (
            f"No ECG has arrived for {silent_s:.0f} s, so the patient is not monitored. "
            "Check the device, its battery and its connection."
        )
        finding = Finding(0.0, message, {"silent_s": round(silent_s)})
        return list(self._alerts.update("device_silent", finding, self._present()))

    def report_failure(self) -> list[Event]:
        """After an unexpected exception: drop the buffered signal, and raise `poor_signal`."""
        if self._session:
            self._session.forget_signal()
        message = "The analysis failed, so the patient is not monitored until it has new signal."
        finding = Finding(0.0, message, {"reasons": ["analysis_failed"], "bad_leads": []})
        return list(self._alerts.update("poor_signal", finding, self._present()))

    def save(self) -> bytes:
        """Return the whole state. It holds patient data: the profile and some of the ECG."""
        header = {"device": self._device, "settings": asdict(self._settings)}
        return snapshot.pack(header, {name: getattr(self, name) for name in _SAVED}, self._given())

    @classmethod
    def restore(
        cls, saved: bytes, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> Self:
        """Return a monitor that goes on exactly as the saved one would. Raises `StateError`.

        `settings` replace the saved ones; a new hop applies from the next session.
        """
        header, state = snapshot.unpack(saved)
        monitor = cls(header["device"], settings or Settings(**header["settings"]), timer=timer)
        vars(monitor).update(snapshot.revive(state, monitor._given()))
        return monitor

    def _given(self) -> dict[str, object]:
        return {"settings": self._settings, "timer": self._timer}

    def _present(self) -> Moment:
        return _moment(self._session, self._session.received_s) if self._session else self._now

    def _close(self, kinds: tuple[str, ...], message: str) -> list[Event]:
        return list(self._alerts.close(kinds, message, self._present()))

    def _discharge(self) -> list[Event]:
        if self._session:
            self._session.forget_signal()
        self._wearer = Wearer(self._device, self._settings)
        self._alerts.muted = ()
        return self._close(tuple(ALERT_KINDS), "The patient was discharged.")

    def _drain(self, session: Session, final: bool) -> list[Event]:
        events: list[Event] = []
        for window in session.windows(final):
            events += self._analyse(session, window)
        if final or session.sequencer.is_complete:
            self._now = self._present()
            events += self._report(session, session.segments.close(session.received_s))
            self._finished.append(session.name)
            self._session = None
        return events

    def _analyse(self, session: Session, window: Window) -> list[Event]:
        wearer, every_feature = self._wearer, self._settings.features
        with self._timer("beats"):
            analysis = wearer.reader.analyse(window)
        verdict = None
        if shape := analysis.morphology:
            verdict = score_window(
                shape, self._models, wearer.explainer, every_feature, self._timer
            )
        seen = Observation(window.end_s, session.hop_s, *session.step_to(window), analysis, verdict)
        with self._timer("change"):
            st_change_uv, st_news = wearer.st.observe(seen, wearer.st_thresholds)
            score, serial_news = wearer.serial.observe(seen, self._serial, wearer.st.in_episode)
            segments = session.segments.add(window.start_s, window.end_s, analysis)
        news = {"st_episode": st_news, **{rule.kind: rule.observe(seen) for rule in wearer.rules}}
        result = results.describe(self._device, session, seen, st_change_uv, score, every_feature)
        now, alerts = _moment(session, window.end_s), []
        for kind, each in (news | {"serial_change": serial_news}).items():
            alerts += self._alerts.update(kind, each, now)
        self._observed(session, window, seen, result, alerts)
        return [result, *alerts, *self._report(session, segments)]

    def _observed(
        self, session: Session, window: Window, seen: Observation, result: Result, news: list[Alert]
    ) -> None:
        """Lets a subclass look at each window before it is let go."""

    def _report(self, session: Session, segments: list[Segment]) -> list[Event]:
        day, profile = self._wearer.variability, self._wearer.profile
        return [
            event for each in segments for event in day.report(each, session, profile, self._hrv)
        ]


def _moment(session: Session, at_s: float) -> Moment:
    return Moment(session.name, round(at_s, 6), session.time_at(at_s))
