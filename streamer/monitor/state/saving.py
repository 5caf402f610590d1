"""The bytes of `Monitor.save()`."""

from typing import Any

from streamer.monitor.alerts import AlertTrackerState
from streamer.monitor.patient_state import SavedPatientState
from streamer.monitor.reports import SignalTime
from streamer.monitor.session import SessionState
from streamer.monitor.state import envelope, migrations
from streamer.state import State, decode, encode

FORMAT = 3
"""The format of the whole. A change to one component raises the version in its own tag instead."""


class MonitorState(State, tag="monitor/1", kw_only=True):
    """`settings` holds the fields of `Settings`. `last_time` is where the last session ended."""

    device: str
    settings: dict[str, Any]
    alerts: AlertTrackerState
    session: SessionState | None
    finished_sessions: list[str]
    last_time: SignalTime
    duplicates: int
    patient: SavedPatientState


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
