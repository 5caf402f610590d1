"""One device's monitor, and what the service remembers beside it."""

import hashlib
import json
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import msgpack

from streamer.dsp.timing import StageTimer
from streamer.monitor.settings import Settings
from streamer.protocol.control import decode_command, decode_profile
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Result, format_time, to_json
from streamer.protocol.frames import Frame
from streamer.service.messages import Entry, Outbound
from streamer.service.worker.work import Standing
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View, as_json
from streamer.views.watched import WatchedMonitor

_BARREN_SESSIONS = 20.0  # in a row without a window; after that, one a second


@dataclass
class _Notes:
    """These fields are stored in checkpoints. `profile` is a digest of the last one.
    `latest` is the last result as JSON text, which a checkpoint holds as an object."""

    latest: str | None = None
    is_online: bool = False
    last_frame: int = 0
    stay: int = 0
    heard_at: float = 0.0
    profile: str = ""
    session: str = ""
    session_at: float = 0.0
    sessions_left: float = _BARREN_SESSIONS
    result_at: float | None = None
    unseen: dict[str, Any] | None = None


class Filed(NamedTuple):
    """An event and its JSON. An alert that is raised has an exhibit."""

    event: Event
    text: str
    exhibit: View | None


class Bed:
    """Each method applies one entry, and raises `ProtocolError` if that is refused."""

    def __init__(self, monitor: WatchedMonitor, notes: _Notes | None = None) -> None:
        self._monitor = monitor
        self._notes = notes or _Notes()
        self._alerts_json: tuple[tuple[Alert, ...], str] = (), ""

    @classmethod
    def restore(cls, checkpoint: bytes, settings: Settings, timer: StageTimer) -> Self:
        """A checkpoint of format 1 has no album."""
        notes, saved, *album = msgpack.unpackb(checkpoint)
        values = json.loads(notes)
        values["latest"] = values["latest"] and to_json(values["latest"])
        monitor = WatchedMonitor.restore(saved, settings, timer=timer)
        if album:
            monitor.album = DisplayState.restore(album[0])
        return cls(monitor, _Notes(**values))

    def save(self) -> bytes:
        values = asdict(self._notes) | {"latest": json.loads(self._notes.latest or "null")}
        parts = [json.dumps(values), self._monitor.save(), self._monitor.album.save()]
        return bytes(msgpack.packb(parts))

    @property
    def open_alerts(self) -> tuple[Alert, ...]:
        return self._monitor.open_alerts

    @property
    def stay(self) -> int:
        return self._notes.stay

    @property
    def is_online(self) -> bool:
        return self._notes.is_online

    @property
    def patient(self) -> str | None:
        return self._monitor.patient

    @property
    def has_had_profile(self) -> bool:
        return bool(self._notes.profile)

    def standing(self) -> Standing:
        notes, kinds = self._notes, tuple(alert.kind for alert in self.open_alerts)
        is_empty = notes.latest is None and self._monitor.patient is None
        return Standing(
            is_online=notes.is_online,
            is_ending=self._monitor.is_ending,
            is_spare=is_empty and not notes.is_online and set(kinds) <= {"device_silent"},
            last_frame=notes.last_frame,
            stay=notes.stay,
            heard_at=notes.heard_at,
            open_kinds=kinds,
            patient=self._monitor.patient,
            result_at=notes.result_at if notes.latest else None,
            unseen=notes.unseen,
        )

    def status(self, device: str) -> str:
        """Return the `status` message. What is JSON already is not serialised again."""
        head = Outbound.of(device, "status", "status", {"online": self._notes.is_online}).payload
        if self._alerts_json[0] != (alerts := self.open_alerts):
            self._alerts_json = alerts, ",".join(to_json(alert.to_dict()) for alert in alerts)
        latest = self._notes.latest or "null"
        return f'{head[:-1]},"latest":{latest},"alerts":[{self._alerts_json[1]}]}}'

    def view(self) -> str:
        return as_json(self._monitor.view() | {"stay": self._notes.stay})

    def file(self, events: list[Event], entry: Entry) -> list[Filed]:
        """Take note of an entry's events."""
        notes, exhibits = self._notes, self._monitor.file(events)
        filed = []
        for event in events:
            text = to_json(event.to_dict())
            if isinstance(event, Result):
                notes.latest, notes.result_at = text, entry.at
                notes.sessions_left = _BARREN_SESSIONS
            elif isinstance(event, Alert) and entry.kind == "frames" and _has_ended_unseen(event):
                notes.unseen = {"id": event.id, "kind": event.kind, "ended": entry.at}
            exhibit = exhibits.pop(event.id, None) if isinstance(event, Alert) else None
            filed.append(Filed(event, text, exhibit))
        return filed

    def push(self, frame: Frame, entry: Entry) -> list[Event] | None:
        """Return None for a frame that brings nothing new."""
        notes, duplicates = self._notes, self._monitor.duplicates
        is_new_session = frame.session != notes.session
        left = min(_BARREN_SESSIONS, notes.sessions_left + max(0.0, entry.at - notes.session_at))
        if is_new_session and left < 1:
            raise ProtocolError(
                "too_many_sessions",
                "sessions keep ending before their first window: keep 'session' the same while "
                "'index' counts on",
            )
        events = self._monitor.push(frame)
        if is_new_session:
            notes.session, notes.session_at, notes.sessions_left = frame.session, entry.at, left - 1
        if self._monitor.duplicates > duplicates and not events:
            return None
        notes.is_online, notes.last_frame, notes.heard_at = True, entry.seq, entry.at
        return events

    def set_profile(self, entry: Entry) -> list[Event]:
        digest = hashlib.sha256(entry.payload).hexdigest()
        # The broker repeats it at each subscription, which must not undo a discharge.
        if entry.is_retained and digest == self._notes.profile:
            return []
        patient = self._monitor.patient
        events = self._monitor.set_profile(decode_profile(entry.payload))
        self._notes.profile, self._notes.heard_at = digest, entry.at
        if patient not in (None, self._monitor.patient):
            self._begin_stay(entry)
        return events

    def obey(self, entry: Entry, at: str | None = None) -> list[Event]:
        command = decode_command(entry.payload)
        if entry.is_retained:
            # It would be carried out again at every reconnection, perhaps on another patient.
            raise ProtocolError("retained_command", "a retained command is not carried out again")
        events = self._monitor.execute(replace(command, at=at))
        if command.command == "discharge":
            self._begin_stay(entry)
            self._notes.is_online = False
        return events

    def take_order(self, entry: Entry) -> list[Event]:
        """Obey, unless the patient for whom the order was meant has left in the meantime."""
        if json.loads(entry.payload)["stay"] != self._notes.stay:
            return []
        return self.obey(entry, format_time(entry.at * 1e6))

    def notice_quiet(self, entry: Entry) -> list[Event]:
        """Apply a `silence` or a `timeout`, unless a frame has come since the one that it names."""
        last_frame, silent_s = json.loads(entry.payload)
        if last_frame != self._notes.last_frame or not self._notes.is_online:
            return []
        events = self._monitor.finish() if self._monitor.is_ending else []
        if entry.kind == "timeout":
            return events
        self._notes.is_online = False
        return events + self._monitor.report_silence(silent_s)

    def recover(self, before: tuple[Alert, ...]) -> list[Event]:
        """After a failure, return its alert, and the changes of alerts that it swallowed."""
        now = self.open_alerts
        ended = [alert for alert in before if alert.id not in {each.id for each in now}]
        cleared = [replace(alert, state="cleared", message="It has ended.") for alert in ended]
        return [*cleared, *(a for a in now if a not in before), *self._monitor.report_failure()]

    def _begin_stay(self, entry: Entry) -> None:
        self._notes.latest, self._notes.unseen, self._notes.stay = None, None, entry.seq


def _has_ended_unseen(alert: Alert) -> bool:
    is_seen = "acknowledged_by" in alert.evidence
    return (alert.severity, alert.state, is_seen) == ("urgent", "cleared", False)
