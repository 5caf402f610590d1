"""The whole clinical path for one device."""

from collections import deque

from streamer.dsp.reading import Reader
from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import WINDOW_S, Window
from streamer.inference.catalog import find_models
from streamer.monitor import results
from streamer.monitor.alerts import AlertBook, Finding, Moment, Recovery
from streamer.monitor.baseline import StBaseline
from streamer.monitor.rules import Observation, make_rules
from streamer.monitor.scoring import score_window
from streamer.monitor.session import Session
from streamer.monitor.settings import Settings
from streamer.protocol.control import Command, Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import SEVERITIES, Alert, Event, Result
from streamer.protocol.frames import Frame

_REMEMBERED_SESSIONS = 64


class Monitor:
    """Turns one device's frames into results and alerts.

    After construction it does no I/O and reads no clock, so the same frames always give the same
    events. Its memory does not grow with time. Use one monitor from one thread at a time.

    `timer`, if given, is called with the name of each stage and returns a context manager.
    """

    def __init__(
        self, device: str, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> None:
        self._device = device
        self._settings = settings or Settings()
        self._models = () if self._settings.model is None else find_models(self._settings.model)
        self._timer = timer
        self._alerts = AlertBook(device)
        self._session: Session | None = None
        self._finished: deque[str] = deque(maxlen=_REMEMBERED_SESSIONS)
        self._now = Moment("", 0.0, None)
        self._window_end_s: float | None = None
        self._patient: str | None = None
        self._duplicates = 0
        self._forget_patient()

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        """The alerts that are raised or acknowledged, in their latest state."""
        return self._alerts.open

    @property
    def patient(self) -> str | None:
        """The `patient` of the last profile that named one, until discharge."""
        return self._patient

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
        self._now = _moment(session, session.received_s)
        events += self._alerts.update(
            "device_silent", Recovery("Data is arriving again."), self._now
        )
        return events + self._drain(session, final=False)

    def finish(self) -> list[Event]:
        """End the session without waiting for missing frames, as if `last` had come in order."""
        return self._drain(self._session, final=True) if self._session else []

    def set_profile(self, profile: Profile) -> list[Event]:
        """Apply a profile. A new `patient` discharges the last one."""
        events: list[Event] = []
        if profile.patient is not None:
            if self._patient not in (None, profile.patient):
                events += self._discharge()
            self._patient = profile.patient
        self._alerts.muted = profile.muted
        return events + self._alerts.close(profile.muted, "Muted for this patient.", self._now)

    def execute(self, command: Command) -> list[Event]:
        """Carry out an operator's command. Raises `ProtocolError` if that cannot be done."""
        match command.command:
            case "acknowledge":
                return list(self._alerts.acknowledge(command.alert, command.by, self._now))
            case "discharge":
                return self._discharge()
            case "reset_baseline":
                self._baseline = StBaseline(self._settings.hop_s)
                return []
        raise ProtocolError("invalid_field", f"there is no command {quote(command.command)}")

    def report_silence(self, silent_s: float) -> list[Event]:
        """Raise `device_silent`. The caller keeps the clock; the next new frame clears it."""
        message = (
            f"No ECG has arrived for {silent_s:.0f} s, so the patient is not monitored. "
            "Check the device, its battery and its connection."
        )
        finding = Finding(0.0, message, {"silent_s": round(silent_s)})
        return list(self._alerts.update("device_silent", finding, self._now))

    def _discharge(self) -> list[Event]:
        if self._session:
            self._session.forget_signal()
        self._forget_patient()
        return list(self._alerts.close(tuple(SEVERITIES), "The patient was discharged.", self._now))

    def _forget_patient(self) -> None:
        self._patient = None
        self._alerts.muted = ()
        self._reader = Reader()
        self._baseline = StBaseline(self._settings.hop_s)
        self._rules = make_rules(self._settings)
        self._window_end_s = None

    def _drain(self, session: Session, final: bool) -> list[Event]:
        events: list[Event] = []
        for window in session.windows(final):
            events += self._analyse(session, window)
        self._now = _moment(session, session.received_s)
        if final or session.sequencer.is_complete:
            self._finished.append(session.name)
            self._session = self._window_end_s = None
        return events

    def _analyse(self, session: Session, window: Window) -> list[Event]:
        with self._timer("beats"):
            reading = self._reader.read(window)
        shape, every_feature = reading.morphology, self._settings.features
        verdict = score_window(shape, self._models, every_feature, self._timer) if shape else None
        model, score = (verdict.model, verdict.score) if verdict else (None, None)
        now = _moment(session, window.end_s)
        rate, st_uv = reading.heart_rate_bpm, results.describe_st(reading)
        events: list[Event] = [
            Result(
                device=self._device,
                session=session.name,
                start_s=window.start_s,
                end_s=window.end_s,
                time=now.time,
                quality=results.describe_quality(reading, verdict, session.highpass_hz),
                heart_rate_bpm=None if rate is None else round(rate, 1),
                beats=results.describe_beats(reading),
                st_uv=st_uv,
                st_change_uv=self._baseline.update(st_uv),
                score=score,
                positive=None if model is None or score is None else score >= model.threshold,
                model=model.name if model else None,
                explanation=verdict.explanation if verdict else (),
                cdg=results.describe_cdg(verdict),
                features=(verdict.features if verdict else {}) if every_feature else None,
            )
        ]
        step_s, lost_s = float(WINDOW_S), 0.0
        if self._window_end_s is not None:
            step_s = self._settings.hop_s
            lost_s = max(0.0, round(window.end_s - self._window_end_s - step_s, 3))
        seen = Observation(window.end_s, step_s, lost_s, reading, verdict)
        self._window_end_s = window.end_s
        for rule in self._rules:
            events += self._alerts.update(rule.kind, rule.observe(seen), now)
        return events


def _moment(session: Session, at_s: float) -> Moment:
    return Moment(session.name, round(at_s, 6), session.time_at(at_s))
