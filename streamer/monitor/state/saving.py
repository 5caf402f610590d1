"""The bytes of `Monitor.save()`."""

from typing import Any

from streamer.monitor.alerts import AlertTrackerState
from streamer.monitor.link.sessions import SessionsState
from streamer.monitor.patient_state import SavedPatientState
from streamer.monitor.state import envelope, migrations
from streamer.state import Document, State, decode, encode, upgrades

FORMAT = 3
"""The format of the whole. A change to one component raises the version in its own tag instead."""


class MonitorState(State, tag="monitor/2", kw_only=True):
    """`settings` holds the fields of `Settings`."""

    device: str
    settings: dict[str, Any]
    alerts: AlertTrackerState
    sessions: SessionsState
    patient: SavedPatientState


@upgrades("monitor/1")
def _group_sessions(old: Document) -> Document:
    sessions = {
        "tag": "sessions/1",
        "live": old.pop("session"),
        "last_time": old.pop("last_time"),
        "duplicates": old.pop("duplicates"),
        "history": {"tag": "session_history/1", "finished": old.pop("finished_sessions")},
    }
    return old | {"tag": "monitor/2", "sessions": sessions}


def to_bytes(state: MonitorState) -> bytes:
    return envelope.wrap(FORMAT, encode(state))


def from_bytes(saved: bytes) -> MonitorState:
    """Read any format up to `FORMAT`. Raises `StateError`."""
    version, document = envelope.read(saved, FORMAT)
    body = envelope.checked_body(document)
    if version < FORMAT:
        with envelope.damage_as_state_error():
            body = encode(migrations.convert_monitor(body, version))
    return decode(body, MonitorState)
