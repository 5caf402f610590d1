"""The device processor: it applies one device's log entries to that device's monitor."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamer.dsp.timing import StageTimer
from streamer.monitor.monitor import Monitor
from streamer.protocol.alert_kinds import DEVICE_SILENT, GATEWAY_FAULT, LOW_BATTERY
from streamer.protocol.control import Command, decode_command, read_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Result, format_time, to_json
from streamer.protocol.fields import ignored
from streamer.protocol.frames import Frame, read_frame
from streamer.service.messages import Entry, EntryKind, Outbound
from streamer.service.summary import DeviceSummary
from streamer.service.worker.checkpoint import MAX_SHORT_SESSIONS, Checkpoint, DeviceState
from streamer.views.encoding import View, as_json
from streamer.views.recorder import ViewRecorder

LOST_PROFILE = "lost"
"""The `profile_digest` of a device that has lost its checkpoint, and has had no profile since."""

_OF_THE_DEVICE = {kind.name for kind in (DEVICE_SILENT, GATEWAY_FAULT, LOW_BATTERY)}


class Applied(NamedTuple):
    """An entry's events, or None for a duplicate frame. `errors` name its ignored parts."""

    events: list[Event] | None
    errors: Sequence[ProtocolError] = ()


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


class DeviceProcessor:
    """One device inside a worker: its monitor, its views, and the service's own state about it."""

    def __init__(
        self,
        device: str,
        monitor: Monitor,
        recorder: ViewRecorder,
        state: DeviceState,
        timer: StageTimer,
    ) -> None:
        self._device = device
        self._monitor = monitor
        self._recorder = recorder
        self._state = state
        self._timer = timer
        self._api_commands = 0
        self._alerts_json: tuple[tuple[Alert, ...], str] = (), ""

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        return self._monitor.open_alerts

    @property
    def stay(self) -> int:
        return self._state.stay

    def milestones(self) -> Milestones:
        state = self._state
        return Milestones(state.stay, self._monitor.patient, state.is_online, self._api_commands)

    def apply(self, entry: Entry) -> Applied:
        """Apply an entry. Raises `ProtocolError` if it is refused; call `report_refusal` then."""
        match entry.kind:
            case EntryKind.FRAME:
                return self._apply_frame(entry)
            case EntryKind.PROFILE:
                return self._apply_profile(entry)
            case EntryKind.FIRST_PROFILE:
                return Applied([]) if self._state.profile_digest else self._apply_profile(entry)
            case EntryKind.MQTT_COMMAND:
                events = self._apply_mqtt_command(entry)
            case EntryKind.API_COMMAND:
                events = self._apply_api_command(entry)
            case EntryKind.SILENCE | EntryKind.SESSION_TIMEOUT:
                events = self._apply_silence(entry)
            case EntryKind.FORGET:
                events = [] if self._state.is_online else self._execute(Command("discharge"), entry)
            case _:  # the entry is skipped, or its kind is damaged
                events = self._monitor.report_failure()
        return Applied(events)

    def report_refusal(self, entry: Entry) -> list[Event]:
        """Return the alerts that a refused entry calls for."""
        if entry.kind in (EntryKind.PROFILE, EntryKind.FIRST_PROFILE):
            return self._monitor.report_gateway_fault("refused_profile")
        return self._monitor.report_refused_frame() if entry.kind == EntryKind.FRAME else []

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
            text = to_json(event.to_dict())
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

    def summary(self) -> DeviceSummary:
        state, kinds = self._state, tuple(alert.kind for alert in self.open_alerts)
        has_no_patient = state.latest is None and self._monitor.patient is None
        is_only_silent = not state.is_online and set(kinds) <= _OF_THE_DEVICE
        return DeviceSummary(
            device=self._device,
            is_online=state.is_online,
            is_ending=self._monitor.is_ending,
            is_evictable=has_no_patient and is_only_silent,
            last_frame=state.last_frame,
            stay=state.stay,
            last_message_at=state.last_message_at,
            open_kinds=kinds,
            patient=self._monitor.patient,
            result_at=state.result_at if state.latest else None,
            unseen=state.unseen,
        )

    def status(self) -> str:
        """Return the `status` message. The parts that are JSON already are spliced in."""
        lag_s, battery_pc = self._monitor.lag_s, self._monitor.battery_pc
        link = {"lag_s": None if lag_s is None else round(lag_s), "battery_pc": battery_pc}
        head = Outbound.of(
            self._device, "status", "status", {"online": self._state.is_online} | link
        )
        if self._alerts_json[0] != (alerts := self.open_alerts):
            self._alerts_json = alerts, ",".join(to_json(alert.to_dict()) for alert in alerts)
        latest = self._state.latest or "null"
        return f'{head.payload[:-1]},"latest":{latest},"alerts":[{self._alerts_json[1]}]}}'

    def view(self) -> str:
        """Return what the patient's page shows, as JSON."""
        return as_json(self._recorder.view() | {"stay": self._state.stay})

    def _apply_frame(self, entry: Entry) -> Applied:
        with self._timer("decode"):
            frame, errors = read_frame(entry.payload)
        state, duplicates = self._state, self._monitor.duplicates
        is_new_session = frame.session != state.session and not self._monitor.joins(frame)
        # New sessions draw on a token bucket, which refills by one a second and with each result.
        left = min(MAX_SHORT_SESSIONS, state.sessions_left + max(0.0, entry.at - state.session_at))
        if is_new_session and left < 1:
            raise ProtocolError(
                "too_many_sessions",
                "sessions keep ending before their first window: keep 'session' the same while "
                "'index' counts on",
            )
        events = self._monitor.push(frame, arrived_s=entry.at)
        state.session = frame.session
        if is_new_session:
            state.session_at, state.sessions_left = entry.at, left - 1
        if self._monitor.duplicates > duplicates and not events:
            return Applied(self._check_repeat(frame, entry) or None)
        state.is_online, state.last_frame, state.last_message_at = True, entry.seq, entry.at
        return Applied(events, errors)

    def _check_repeat(self, frame: Frame, entry: Entry) -> list[Event]:
        """A gateway that starts the last wearer's session again is sending nothing of the next."""
        is_first_of_stay = self._state.last_frame < self._state.stay
        if is_first_of_stay and frame.index == 0 and not entry.is_redelivered:
            return self._monitor.report_gateway_fault("reused_positions")
        return []

    def _apply_profile(self, entry: Entry) -> Applied:
        state, monitor = self._state, self._monitor
        patient, is_discharged = monitor.patient, monitor.is_discharged
        digest = hashlib.sha256(entry.payload).hexdigest()
        # The broker repeats a retained profile at each subscription, which must not undo a
        # discharge. If the last digest is lost, a discharged device takes it for such a repeat.
        is_repeat = state.profile_digest == digest or (
            state.profile_digest == LOST_PROFILE and is_discharged
        )
        if entry.is_retained and is_repeat:
            state.profile_digest = digest
            return Applied([])
        profile, invalid, unknown = read_profile(entry.payload)
        events = monitor.set_profile(profile, is_partial=bool(invalid))
        state.profile_digest, state.last_message_at = digest, entry.at
        if patient != monitor.patient and (patient is not None or is_discharged):
            self._begin_stay(entry)
        return Applied(events, [ignored(error) for error in (*invalid, *unknown)])

    def _apply_mqtt_command(self, entry: Entry) -> list[Event]:
        command = decode_command(entry.payload)
        if entry.is_retained:
            # It would be carried out again at every reconnection, perhaps on another patient.
            raise ProtocolError("retained_command", "a retained command is not carried out again")
        return self._execute(command, entry)

    def _apply_api_command(self, entry: Entry) -> list[Event]:
        """Carry out the command, unless the patient for whom it was meant has left."""
        self._api_commands += 1
        if json.loads(entry.payload)["stay"] != self._state.stay:
            return []
        command = replace(decode_command(entry.payload), at=format_time(entry.at * 1e6))
        return self._execute(command, entry)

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
        events += self._monitor.report_silence(silent_s)
        if self._monitor.is_discharged and not self.open_alerts:
            self._state.latest = None  # so that the ward shows the device as not in use
        return events

    def _execute(self, command: Command, entry: Entry) -> list[Event]:
        events = self._monitor.execute(command)
        if command.command == "discharge":
            self._begin_stay(entry)
            self._state.is_online = False
        return events

    def _begin_stay(self, entry: Entry) -> None:
        self._state.latest, self._state.unseen, self._state.stay = None, None, entry.seq


def _has_ended_unseen(alert: Alert, entry: Entry) -> bool:
    """Tell whether an urgent alert has ended by itself, with nobody having acknowledged it."""
    has_ended = alert.state == "cleared" and entry.kind == EntryKind.FRAME
    is_dealt_with = "acknowledged_by" in alert.evidence or "superseded_by" in alert.evidence
    return has_ended and alert.severity == "urgent" and not is_dealt_with
