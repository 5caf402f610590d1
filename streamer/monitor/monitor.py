"""The whole clinical path for one device."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Self

from streamer.dsp.kernels.compiler import load_kernels
from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import Window
from streamer.monitor import device_alerts
from streamer.monitor.alerts import AlertTracker
from streamer.monitor.configuration import Configuration
from streamer.monitor.hrv.segments import Segment
from streamer.monitor.link.faults import Cause, has_new_cause
from streamer.monitor.link.sessions import Sessions
from streamer.monitor.observer import Observer
from streamer.monitor.patient_state import PatientState
from streamer.monitor.reports import Finding, Report, SignalTime
from streamer.monitor.results import make_result
from streamer.monitor.session import Session
from streamer.monitor.settings import Settings
from streamer.monitor.state import saving
from streamer.monitor.state.envelope import damage_as_state_error
from streamer.monitor.window_steps import analyse_window
from streamer.protocol.alert_kinds import (
    DEVICE_SILENT,
    GATEWAY_FAULT,
    LOW_BATTERY,
    POOR_SIGNAL,
    STATE_LOST,
    AlertKind,
)
from streamer.protocol.control import Command, Limits, Profile
from streamer.protocol.errors import ProtocolError, quote
from streamer.protocol.events import Alert, Event
from streamer.protocol.frames import Frame

_CLEARED_WHEN_UNUSED = [kind.name for kind in (POOR_SIGNAL, GATEWAY_FAULT, LOW_BATTERY)]


class Monitor:
    """Turns one device's frames into results, alerts and heart-rate variability.

    After construction it does no I/O and reads no clock, so the same frames always give the same
    events. Its memory does not grow with time. Use one monitor from one thread at a time.

    `timer`, if given, is called with the name of each stage and returns a context manager.
    """

    def __init__(
        self, device: str, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> None:
        load_kernels()
        self._device = device
        self._configuration = Configuration.load(settings or Settings())
        self._timer = timer
        self._observers: list[Observer] = []
        self._alerts = AlertTracker(device)
        self._sessions = Sessions(self._configuration.settings.hop_s, timer)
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
    def profile(self) -> Profile:
        """The last profile, with the present `patient`."""
        return replace(self._patient.profile, patient=self.patient)

    @property
    def limits(self) -> Limits:
        """What `set_limits` has set, until discharge. It wins over the settings and the profile."""
        return self._patient.limits

    @property
    def now(self) -> SignalTime:
        """The end of the signal that has arrived."""
        return self._sessions.now

    @property
    def live_session(self) -> Session | None:
        return self._sessions.live

    @property
    def distrusts_other_frames(self) -> bool:
        """Whether the frames that `push` refuses or drops may be another patient's."""
        return self._sessions.faults.may_be_another_patient

    @property
    def is_discharged(self) -> bool:
        """Whether there has been a discharge, and no patient has been named since."""
        return self._patient.since_discharge_s is not None

    @property
    def duplicates(self) -> int:
        """How many frames brought nothing new."""
        return self._sessions.duplicates

    @property
    def is_ending(self) -> bool:
        """Whether the frame marked `last` has come but an earlier one has not; see `finish`."""
        return self._sessions.live is not None and self._sessions.live.reorder_buffer.is_ending

    @property
    def lag_s(self) -> float | None:
        """How old the newest signal was when it arrived, if `push` was told when that was."""
        return self._sessions.lag_s

    @property
    def battery_pc(self) -> float | None:
        """The last charge that a frame gave."""
        return self._sessions.battery_pc

    def push(self, frame: Frame, *, arrived_s: float | None = None) -> list[Event]:
        """Take a frame, and return the events that it causes. `arrived_s` is the Unix time at
        which it arrived. With that, alerts say if their signal is old.

        Raises `ProtocolError`, and leaves the analysis as it was, for a frame that is too late,
        belongs to a finished session, or changes the rate or the leads within its session.
        `backfill` is too late, unless it fills a gap that `resend_from` has kept open.
        """
        take = self._take if self._sessions.is_next(frame) else self._route
        return take(frame, arrived_s) + self._report_faults()

    def replay_as(self, name: str, first: Frame) -> None:
        """Prepare for stored frames of the session that was reported as `name`. They may all carry
        any one name of their own, which `first` shows."""
        live = self._sessions.live
        if live and not (live.name == name and live.fits(first)):
            self.finish()
        self._sessions.redirect(name, first)

    def joins(self, frame: Frame) -> bool:
        """Tell whether a frame of another session would go on from the present one."""
        return self._sessions.live is not None and self._sessions.live.place_for(frame) is not None

    def finish(self) -> list[Event]:
        """End the session without waiting for missing frames, as if `last` had come in order."""
        session = self._sessions.live
        return self._analyse_complete_windows(session, final=True) if session else []

    def set_profile(self, profile: Profile, *, is_partial: bool = False) -> list[Event]:
        """Apply a profile. A new `patient`, or any after a discharge, starts afresh.

        `is_partial` says that some of the profile was refused, which is a `gateway_fault`.
        """
        events: list[Event] = []
        if profile.patient is not None:
            if self.patient not in (None, profile.patient) or self.is_discharged:
                events += self._discharge()
            self._patient.patient, self._patient.since_discharge_s = profile.patient, None
        self._patient.profile = profile
        faults = self._sessions.faults
        (faults.add if is_partial else faults.remove)("refused_profile")
        events += self._announce(self._alerts.mute(profile.muted, self.now))
        return events + self._report_faults()

    def execute(self, command: Command) -> list[Event]:
        """Carry out an operator's command. Raises `ProtocolError` if that cannot be done."""
        match command.command:
            case "acknowledge":
                return self._acknowledge(command)
            case "admit":
                return self.set_profile(self._admitted(command))
            case "set_limits":
                settings = self._configuration.settings
                default_bpm = settings.min_rate_bpm, settings.max_rate_bpm
                self._patient.limits = self.limits.changed(command.limits or {}, *default_bpm)
                return []
            case "discharge":
                return self._discharge()
            case "reset_baseline":
                self._patient.reset_baseline()
                for observer in self._observers:
                    observer.on_baseline_reset()
                kinds = [*self._patient.baseline_kinds, STATE_LOST.name]
                return self._clear(kinds, "The baseline was reset.")
        raise ProtocolError("invalid_field", f"there is no command {quote(command.command)}")

    def pause_alerts(self, kinds: Container[str]) -> None:
        """Raise none of these kinds until the next call, a discharge or a restore. Open alerts
        stay. The caller keeps the clock."""
        self._alerts.paused = kinds

    def report_silence(self, silent_s: float) -> list[Event]:
        """Raise `device_silent`, unless the device is out of use since a discharge. The caller
        keeps the clock; the next new frame clears it."""
        live = self._sessions.live
        events: list[Event] = []
        if live and live.awaits_next_part:
            events = self.finish()
        elif live and live.reorder_buffer.is_promised:
            live.reorder_buffer.ignore_promise()
            events = self._analyse_complete_windows(live, final=False)
        if not self._patient.is_in_use:
            self._sessions.faults.reset()
            return events + self._clear(_CLEARED_WHEN_UNUSED, "The device is no longer in use.")
        events += self._update(DEVICE_SILENT, device_alerts.describe_silence(silent_s))
        return events + self._report_faults()

    def report_failure(self) -> list[Event]:
        """After an unexpected exception: drop the buffered signal, and raise `poor_signal`."""
        self._sessions.forget_signal()
        return self._update(POOR_SIGNAL, device_alerts.describe_failure())

    def report_refused_frame(self) -> list[Event]:
        """Note that a frame could not be decoded, or that `push` refused it."""
        self._sessions.faults.on_refused_frame()
        return self._report_faults()

    def report_gateway_fault(self, cause: Cause) -> list[Event]:
        """Raise `gateway_fault` for a cause that only the caller can see."""
        self._sessions.faults.add(cause)
        return self._report_faults()

    def assume_discharged(self, is_in_use: bool) -> None:
        """Tell a monitor of a discharge that its saved state does not record."""
        self._patient.assume_discharged(is_in_use)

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
        self._sessions.last_time = last_time or self._sessions.last_time
        for alert in open_alerts:
            self._alerts.adopt(alert, is_orphaned=alert.kind in self._patient.baseline_kinds)
        cleared = self._alerts.clear([STATE_LOST.name], "A new alert replaces it.", self.now)
        finding = device_alerts.describe_lost_state(self.open_alerts)
        raised = self._alerts.raise_alert(STATE_LOST, finding, self.now, occurrence)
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
                sessions=self._sessions.snapshot(),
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
            monitor._sessions.restore(state.sessions)
            monitor._patient.restore(state.patient)
        return monitor

    def _announce(self, events: Sequence[Event]) -> list[Event]:
        """Tell the observers of events that are not a window's own, and return those."""
        for observer in self._observers if events else ():
            observer.on_events(events)
        return list(events)

    def _clear(self, kinds: Iterable[str], message: str) -> list[Event]:
        return self._announce(self._alerts.clear(kinds, message, self.now))

    def _update(self, kind: AlertKind, report: Report) -> list[Event]:
        """Apply a report that does not come from a window."""
        if not (isinstance(report, Finding) or kind.name in self._alerts.open_kinds):
            return []
        has_worsened = has_new_cause if kind is GATEWAY_FAULT else None
        return self._announce(self._alerts.update(kind, report, self.now, has_worsened))

    def _report_faults(self) -> list[Event]:
        kinds = self._alerts.open_kinds
        report = self._sessions.faults.report(is_silent=DEVICE_SILENT.name in kinds)
        is_news = isinstance(report, Finding) or GATEWAY_FAULT.name in kinds
        return self._update(GATEWAY_FAULT, report) if is_news else []

    def _acknowledge(self, command: Command) -> list[Event]:
        changed = self._alerts.acknowledge(command, self.now)
        # `state_lost` has no condition that could end. It stays until someone has seen it.
        seen = [alert.kind for alert in changed if alert.kind == STATE_LOST.name]
        return self._announce(changed) + self._clear(seen, "Someone has seen it.")

    def _admitted(self, command: Command) -> Profile:
        """Of the last patient's profile, only the time zone holds for the next."""
        if command.patient is None:
            raise ProtocolError("invalid_field", "'admit' needs a 'patient'")
        known = self.profile
        if known.patient not in (None, command.patient) or self.is_discharged:
            known = Profile(utc_offset_min=known.utc_offset_min)
        age = known.age if command.age is None else command.age
        return replace(known, patient=command.patient, age=age, sex=command.sex or known.sex)

    def _announce_gap(self) -> None:
        if live := self._sessions.live:
            for observer in self._observers:
                observer.before_gap(live.name, live.analysed_s)

    def _discharge(self) -> list[Event]:
        self._announce_gap()
        self._sessions.forget_signal()
        self._sessions.faults.reset()
        self._patient = PatientState(self._device, self._configuration)
        self._patient.since_discharge_s = 0.0
        for observer in self._observers:
            observer.on_patient(self._patient)
        self._alerts.mute((), self.now)
        self._alerts.paused = ()
        return self._announce(self._alerts.clear_all("The patient was discharged.", self.now))

    def _route(self, frame: Frame, arrived_s: float | None) -> list[Event]:
        """Take a frame that may start a session, leave a gap or contradict earlier ones."""
        route = self._sessions.route(frame)
        events: list[Event] = []
        if route.is_new:
            self._announce_gap()
            events += self.finish()
            for observer in self._observers if route.frames[0].index else ():
                observer.before_gap(route.frames[0].session, 0.0)
            self._sessions.start(route.frames[0])
        for each in route.frames:
            if (live := self._sessions.live) and live.leaves_gap(each) and live.received:
                self._announce_gap()
            events += self._take(each, arrived_s)
        return events

    def _take(self, frame: Frame, arrived_s: float | None) -> list[Event]:
        session = self._sessions.live
        if session is None or not self._sessions.add(frame, arrived_s):
            return []
        for observer in self._observers:
            observer.on_frame(session, frame)
        was_silent = DEVICE_SILENT.name in self._alerts.open_kinds
        events = self._update(DEVICE_SILENT, device_alerts.DATA_IS_BACK) if was_silent else []
        events += self._analyse_complete_windows(session, final=False)
        if frame.battery_pc is not None and self.battery_pc is not None:
            events += self._update(LOW_BATTERY, device_alerts.judge_battery(self.battery_pc))
        return events

    def _analyse_complete_windows(self, session: Session, final: bool) -> list[Event]:
        events: list[Event] = []
        for window in session.windows(final):
            events += self._analyse(session, window)
        if has_ended := final or session.reorder_buffer.is_complete:
            events += self._report_hrv(session, session.segments.close(session.received_s))
        self._sessions.after_windows(has_ended)
        return events

    def _analyse(self, session: Session, window: Window) -> list[Event]:
        patient, every_feature = self._patient, self._configuration.settings.features
        observation, reports, segments = analyse_window(
            window, session, patient, self._configuration, self._timer
        )
        self._sessions.faults.on_window(observation.step_s)
        if patient.since_discharge_s is not None and observation.analysis.has_rate:
            patient.since_discharge_s += observation.step_s

        # Write the result, raise and clear alerts, and tell the observers.
        result = make_result(self._device, session, observation, every_feature)
        now = SignalTime(result.session, result.end_s, result.time)
        alerts = self._alerts.update_all(patient.detectors, reports, now, self.lag_s)
        for observer in self._observers:
            observer.on_window(observation, result, alerts)
        return [result, *alerts, *(self._report_hrv(session, segments) if segments else ())]

    def _report_hrv(self, session: Session, segments: list[Segment]) -> list[Event]:
        patient, network = self._patient, self._configuration.hrv_network
        events: list[Event] = []
        for segment in segments:
            events += patient.hrv.report(segment, session, patient.profile, network)
        return self._announce(events)
