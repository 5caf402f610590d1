"""The device processor: it applies one device's log entries to that device's monitor."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

from msgspec import structs

from streamer.archive.buffer import ArchiveBuffer
from streamer.dsp.timing import StageTimer
from streamer.monitor.monitor import Monitor
from streamer.monitor.session import Session
from streamer.protocol.alert_kinds import DEVICE_SILENT, GATEWAY_FAULT, LOW_BATTERY
from streamer.protocol.control import Limits
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Result, encode_event, to_json
from streamer.protocol.symptoms import decode_symptom
from streamer.service.messages import Entry, EntryKind, Outbound
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.device_archive import DeviceArchive
from streamer.service.worker.archiving.planner import MOST_MARKS, Situation
from streamer.service.worker.archiving.requests import DeviceSnapshot
from streamer.service.worker.archiving.state import ArchiveState
from streamer.service.worker.checkpoint import MAX_SHORT_SESSIONS, Checkpoint, DeviceState
from streamer.service.worker.commands import Commands
from streamer.service.worker.frame_router import Applied, FrameRouter
from streamer.service.worker.message_json import message_json
from streamer.service.worker.other_alerts import OtherAlerts, is_dealt_with, of_earlier_stay
from streamer.service.worker.patients import Patients
from streamer.service.worker.pausing import Pausing
from streamer.service.worker.stays import Stay, is_erased
from streamer.service.worker.symptoms import SymptomContext, mark_symptom
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View, as_json
from streamer.views.recorder import ViewRecorder

_NO_LIMITS = Limits()
_NEED_NO_WEARER = {kind.name for kind in (DEVICE_SILENT, GATEWAY_FAULT, LOW_BATTERY)}


class SerialisedEvent(NamedTuple):
    """An event and its JSON. A newly raised alert also has its evidence."""

    event: Event
    text: str
    evidence: View | None


class Milestones(NamedTuple):
    """The facts about a device whose change calls for a checkpoint or a new status."""

    stay: int
    patient: str | None
    is_online: bool
    api_commands: int
    n_unseen: int
    has_session: bool
    has_backfill: bool
    ward: str | None
    needs_erasure: bool
    has_stale_profile: bool
    alert_settings: tuple[object, ...]


class DeviceProcessor:
    """One device inside a worker: its monitor, its views, and the service's own state about it.

    `archive` is None until `use_archive` is called.
    """

    def __init__(
        self,
        device: str,
        monitor: Monitor,
        recorder: ViewRecorder,
        state: DeviceState,
        timer: StageTimer,
    ) -> None:
        self.archive: DeviceArchive | None = None
        self._device = device
        self._monitor = monitor
        self._recorder = recorder
        self._state = state
        self._router = FrameRouter(monitor, state, timer)
        self._alerts_json: tuple[tuple[Alert, ...], str] = (), ""
        if not state.stays:
            state.stays = [Stay(number=state.stay, began_at=0.0, profile=monitor.profile)]
        self.patients = Patients(device, monitor, recorder, state)
        self._pausing = Pausing(monitor, recorder, state)
        self.commands = Commands(monitor, recorder, state, self.patients, self._pausing)

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        return (*self._monitor.open_alerts, *self.other_alerts.open)

    @property
    def other_alerts(self) -> OtherAlerts:
        return self._state.other_alerts

    @property
    def display(self) -> DisplayState:
        return self._recorder.display

    @property
    def live_session(self) -> Session | None:
        return self._monitor.live_session

    @property
    def is_vacant(self) -> bool:
        """Whether there has been a discharge, and nobody has been named since."""
        return self._monitor.is_discharged

    @property
    def is_online(self) -> bool:
        return self._state.is_online

    @property
    def stay(self) -> int:
        return self._state.stay

    @property
    def stays(self) -> list[Stay]:
        return self._state.stays

    def milestones(self) -> Milestones:
        """This runs twice for each work item, and keywords would double its cost."""
        state, monitor = self._state, self._monitor
        stay, pause = state.stays[-1], state.pause
        paused = pause and (pause.until, pause.kinds)
        return Milestones(
            state.stay,
            monitor.patient,
            state.is_online,
            self.commands.count,
            len(state.other_alerts.unseen) + bool(state.unseen),
            monitor.live_session is not None,
            self._has_backfill,
            stay.ward,
            state.naming.needs_erasure,
            state.naming.has_stale_profile,
            (monitor.limits, stay.profile.muted, stay.profile.st_threshold_uv, paused),
        )

    def has_signal_ended(self, before: Milestones) -> bool:
        """Tell whether the session has ended, the device fallen silent, or the wearer changed."""
        return (
            (before.has_session and self._monitor.live_session is None)
            or (before.is_online and not self._state.is_online)
            or before.stay != self._state.stay
        )

    def use_archive(self, is_there: bool) -> None:
        """Call this once, after loading. What an earlier archive has left is kept in any case."""
        state = self._state
        if is_there:
            state.archive = state.archive or ArchiveState()
            self.archive = DeviceArchive(self._device, self._monitor, state.archive, state.stays)
            self._router.archiver = self.archive.archiver
        elif state.archive:
            state.archive.results_since = state.archive.saved_monitor = None

    def situation(self, now: float) -> Situation:
        live, alerts = self._monitor.live_session, self.other_alerts.retrospective
        held = [each.id for each in self._state.pause.symptoms] if self._state.pause else ()
        return Situation(now, live, self._state.is_online, alerts, held)

    def snapshot(self) -> DeviceSnapshot:
        return self.archive.snapshot() if self.archive else DeviceSnapshot(stays=self._state.stays)

    def take_receipts(self) -> list[Outbound]:
        return self._router.take_receipts(self._device)

    def end_pause(self, entry: Entry) -> list[Event]:
        """Call this before applying an entry. The timer's entry counts even if clocks differ."""
        if (pause := self._state.pause) is None:
            return []
        is_timer = entry.kind == EntryKind.PAUSE_END and json.loads(entry.payload) == pause.until
        return self._pausing.resume(entry.at) if is_timer or entry.at >= pause.until else []

    def apply(self, entry: Entry) -> Applied:
        """Apply an entry. Raises `ProtocolError` if it is refused; call `report_refusal` then."""
        if self.archive:
            self.archive.archiver.now = entry.at
        match entry.kind:
            case EntryKind.FRAME:
                return self._apply_frame(entry)
            case EntryKind.EVENT:
                return self._apply_symptom(entry)
            case EntryKind.PROFILE:
                return self.patients.apply_profile(entry)
            case EntryKind.FIRST_PROFILE:
                is_late = self._state.profile_digest
                return Applied([]) if is_late else self.patients.apply_profile(entry)
            case EntryKind.ERASE:
                return self._erase(entry)
            case EntryKind.MQTT_COMMAND | EntryKind.API_COMMAND:
                events = self.commands.apply(entry)
            case EntryKind.PAUSE_END:
                events = []
            case EntryKind.SILENCE | EntryKind.SESSION_TIMEOUT:
                events = self._apply_silence(entry)
            case EntryKind.FORGET:
                events = [] if self._is_busy else self.patients.discharge(entry)
            case _:  # the entry is skipped, or its kind is damaged
                events = self._monitor.report_failure()
        return Applied(events)

    def report_refusal(self, entry: Entry) -> list[Event]:
        """Return the alerts that a refused entry calls for."""
        if entry.kind in (EntryKind.PROFILE, EntryKind.FIRST_PROFILE):
            return self._monitor.report_gateway_fault("refused_profile")
        is_live = entry.kind == EntryKind.FRAME and not self._router.was_backfill
        return self._monitor.report_refused_frame() if is_live else []

    def recover(self, alerts_before: tuple[Alert, ...]) -> list[Event]:
        """After an exception, return the alert changes that it swallowed, and a technical alert."""
        alerts = self.open_alerts
        ended = [alert for alert in alerts_before if alert.id not in {each.id for each in alerts}]
        cleared = [replace(alert, state="cleared", message="It has ended.") for alert in ended]
        changed = [alert for alert in alerts if alert not in alerts_before]
        return [*cleared, *changed, *self._monitor.report_failure()]

    def record(self, events: list[Event], entry: Entry | None) -> list[SerialisedEvent]:
        """Remember what the status needs of an entry's events, and serialise them."""
        state, evidence = self._state, self._recorder.take_alert_evidence()
        serialised = []
        for event in events:
            text = encode_event(event).decode()
            if entry and self.archive and not isinstance(event, Alert):
                self.archive.archiver.add_result(state.stay, event, text, entry.at)
            if entry and isinstance(event, Result):
                state.latest, state.result_at = text, entry.at
                state.sessions_left = MAX_SHORT_SESSIONS
            elif entry and isinstance(event, Alert) and _has_ended_unseen(event, entry):
                state.unseen = {"id": event.id, "kind": event.kind, "ended": entry.at}
            own_evidence = evidence.pop(event.id, None) if isinstance(event, Alert) else None
            serialised.append(SerialisedEvent(event, text, own_evidence))
        return serialised

    def checkpoint(self) -> bytes:
        return Checkpoint(self._state, self._monitor.save(), self._recorder.save()).encode()

    def summary(self, has_work_left: bool = False) -> DeviceSummary:
        state, patient = self._state, self._monitor.patient
        kinds = tuple([alert.kind for alert in self.open_alerts])
        is_needed = self._is_busy or has_work_left or state.naming.has_stale_profile
        is_unused = not is_needed and set(kinds) <= _NEED_NO_WEARER
        has_no_patient = state.latest is None and patient is None
        return DeviceSummary(
            device=self._device,
            is_online=state.is_online,
            is_ending=self._monitor.is_ending,
            is_evictable=has_no_patient and is_unused and not state.other_alerts.unseen,
            last_frame=state.last_frame,
            stay=state.stay,
            last_message_at=state.last_message_at,
            open_kinds=kinds,
            patient=patient,
            result_at=state.result_at if state.latest else None,
            unseen=state.other_alerts.most_pressing_unseen(state.unseen),
            has_work_left=has_work_left,
            paused_until=state.pause.until if state.pause else None,
            ward=state.stays[-1].ward,
            needs_erasure=state.naming.needs_erasure,
            has_stale_profile=state.naming.has_stale_profile,
        )

    def status(self) -> str:
        """Return the `status` message. The parts that are JSON already are spliced in."""
        lag_s, battery_pc = self._monitor.lag_s, self._monitor.battery_pc
        link: dict[str, Any] = {
            "online": self._state.is_online,
            "lag_s": None if lag_s is None else round(lag_s),
            "battery_pc": battery_pc,
            **self._alert_settings(),
        }
        if self.archive and self._has_backfill:
            waiting_s, filled_s = self.archive.planner.waiting_s, self.archive.state.filled_s
            link["backfill"] = {"waiting_s": round(waiting_s, 1), "filled_s": round(filled_s, 1)}
        head = message_json(self._device, "status", link)
        if self._alerts_json[0] != (alerts := self.open_alerts):
            self._alerts_json = alerts, ",".join(to_json(alert.to_dict()) for alert in alerts)
        latest = self._state.latest or "null"
        return f'{head[:-1]},"latest":{latest},"alerts":[{self._alerts_json[1]}]}}'

    def view(self) -> str:
        """Return what the patient's page shows, as JSON."""
        return as_json(self._recorder.view() | {"stay": self._state.stay})

    @property
    def _is_busy(self) -> bool:
        """Whether the device is sending, or has signal that is not archived or not analysed."""
        if self._state.is_online or self.archive is None:
            return self._state.is_online
        return bool(self.archive.planner.waiting_s or not self.archive.buffer.is_empty)

    @property
    def _has_backfill(self) -> bool:
        archive = self._state.archive
        return archive is not None and bool(archive.late or archive.filled_s)

    def _alert_settings(self) -> dict[str, Any]:
        """Return the keys of the status that say how this patient's alerts are not the usual."""
        limits, pause, profile = self._monitor.limits, self._state.pause, self.stays[-1].profile
        settings: dict[str, Any] = {"muted": profile.muted} if profile.muted else {}
        if limits != _NO_LIMITS or profile.st_threshold_uv:
            threshold_uv = limits.st_threshold_uv or profile.st_threshold_uv
            settings["limits"] = vars(limits) | {"st_threshold_uv": threshold_uv}
        return settings | ({"paused_until": pause.until, "paused": pause.kinds} if pause else {})

    def _apply_frame(self, entry: Entry) -> Applied:
        if (state := self._state).silent_since is not None:
            self.display.timeline.note_silence(entry.at - state.silent_since)
        applied, others = self._router.apply(entry), self.other_alerts
        state.silent_since = None if state.is_online else state.silent_since
        if not (applied.events and others.open):
            return applied
        is_followed = self.archive.planner.is_following if self.archive else None
        cleared = others.on_live_events(applied.events, is_followed, entry.at)
        self._recorder.on_events(cleared)
        return structs.replace(applied, events=[*applied.events, *cleared])

    def _apply_symptom(self, entry: Entry) -> Applied:
        symptom, state = decode_symptom(entry.payload), self._state
        if entry.is_retained:
            raise ProtocolError("retained_command", "a retained event does not count again")
        live = self._monitor.live_session if state.is_online else None
        archive = self.archive.state if self.archive else None
        newest = self._monitor.now if state.is_online else None
        context = SymptomContext(self._device, entry.at, live, newest, archive, state.stays)
        mark = mark_symptom(symptom, context)
        alert, state.last_message_at = mark.alert, entry.at
        is_muted = alert.kind in self._monitor.profile.muted
        if is_erased(state.stays, mark.stay):
            return Applied([])
        if is_muted or not state.other_alerts.is_new_symptom(alert.id):
            return Applied([])
        if archive:
            archive.marks = [*archive.marks, mark][-MOST_MARKS:]
        if mark.stay != state.stay:
            mark.alert = alert = of_earlier_stay(alert, mark.stay)
            cleared = replace(alert, state="cleared", message="That patient has left.")
            return Applied([alert, cleared], stay=mark.stay)
        return Applied(self._pausing.raise_symptom(alert))

    def _apply_silence(self, entry: Entry) -> list[Event]:
        """The entry names the last frame that the timer knew of. A newer frame cancels it."""
        last_frame, silent_s = json.loads(entry.payload)
        is_expected = self._state.is_online or self._monitor.patient is not None
        if last_frame != self._state.last_frame or not is_expected:
            return []
        events = self._monitor.finish() if self._monitor.is_ending else []
        if entry.kind == EntryKind.SESSION_TIMEOUT:
            return events
        self._state.is_online = False
        self._state.silent_since = self._state.silent_since or entry.at - silent_s
        events += self._monitor.report_silence(silent_s)
        if self._monitor.is_discharged and not self.open_alerts:
            self._state.latest = None  # so that the ward shows the device as not in use
        return events

    def _erase(self, entry: Entry) -> Applied:
        events, stays = self.patients.erase(entry)
        if state := self._state.archive:  # it may be left over from a run with an archive
            buffer = (
                self.archive.buffer if self.archive else ArchiveBuffer(self._device, state.buffer)
            )
            buffer.erase(stays)
            state.erase(stays)
        return Applied(events, erased_stays=stays)


def _has_ended_unseen(alert: Alert, entry: Entry) -> bool:
    """Tell whether an urgent alert has ended by itself, with nobody having acknowledged it."""
    has_ended = alert.state == "cleared" and entry.kind == EntryKind.FRAME
    is_live = has_ended and not alert.retrospective
    return is_live and alert.severity == "urgent" and not is_dealt_with(alert)
