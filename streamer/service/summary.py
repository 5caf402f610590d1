"""What the main process knows about a device. This is all that the web layer and the sinks see."""

import json
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, Self

import msgspec

from streamer.protocol.events import Alert

# The keys under which both backends store a summary's fields, and the fields' names.
_STORED_KEYS = {
    "is_online": "is_online",
    "is_ending": "is_ending",
    "is_spare": "is_evictable",
    "last_frame": "last_frame",
    "stay": "stay",
    "heard_at": "last_message_at",
    "open_kinds": "open_kinds",
    "patient": "patient",
    "result_at": "result_at",
    "unseen": "unseen",
    "has_work_left": "has_work_left",
    "ward": "ward",
    "has_stale_profile": "has_stale_profile",
    "needs_erasure": "needs_erasure",
    "paused_until": "paused_until",
}
# These are left out while they are unset: during an upgrade, version 0.1.0 could not read them.
_NEWER_KEYS = ("has_work_left", "ward", "has_stale_profile", "needs_erasure", "paused_until")
_stored_values = attrgetter(*_STORED_KEYS.values())


class DeviceSummary(msgspec.Struct, frozen=True):
    """A read-only summary of one device, as of its last committed work result."""

    device: str
    done: int = 0
    """The `seq` of the last entry whose output is committed."""
    version: int = 0
    """Rises whenever the status or the patient changes. It is 0 while there is neither."""
    status: str | None = None
    """The device's latest `status` message, as JSON."""
    is_online: bool = False
    is_ending: bool = False
    """The session's last frame has arrived, but an earlier frame is still missing."""
    is_evictable: bool = False
    """Forgetting the device would lose nothing about a patient."""
    last_frame: int = 0
    """The `seq` of the newest frame that was not a duplicate."""
    stay: int = 0
    """Identifies the present patient's stay: the `seq` of the last discharge, or 0."""
    last_message_at: float = 0.0
    """The Unix time of the last frame or profile."""
    open_kinds: tuple[str, ...] = ()
    """The kinds of the open alerts."""
    patient: str | None = None
    result_at: float | None = None
    """The Unix time at which the frame that completed the latest result arrived."""
    unseen: dict[str, Any] | None = None
    """The `id`, `kind` and `ended` time of an alert that ended unacknowledged: the last urgent one,
    or a `retrospective` one. `others` has the ids of any more."""
    has_work_left: bool = False
    """The checkpoint holds files for the archive, or late signal that is due to be analysed."""
    ward: str | None = None
    has_stale_profile: bool = False
    needs_erasure: bool = False
    """`Naming` explains these two."""
    paused_until: float | None = None

    def stored_fields(self) -> dict[str, Any]:
        """Return the fields that a store keeps beside `done` and `status`."""
        fields = dict(zip(_STORED_KEYS, _stored_values(self), strict=True))
        for key in _NEWER_KEYS:
            if not fields[key]:
                del fields[key]
        return fields

    @classmethod
    def from_stored(cls, device: str, done: int, fields: Any, status: str | None) -> Self:
        """Undo `stored_fields`. Raises `ValueError` if any part is damaged."""
        if not isinstance(fields, dict) or not fields.keys() <= _STORED_KEYS.keys():
            raise ValueError("the summary has unknown fields")
        values = {_STORED_KEYS[key]: value for key, value in fields.items()}
        summary = msgspec.convert(values | {"device": device, "done": done, "status": status}, cls)
        if status is not None:
            status.encode("ascii")
            msgspec.convert(json.loads(status), _Status)
        return summary

    def parsed_status(self) -> Mapping[str, Any]:
        """Return the `status` message, or the gist of an empty one if there is none yet."""
        if self.status is None:
            return {"online": False, "latest": None, "alerts": []}
        return json.loads(self.status)


class _Latest(msgspec.Struct):
    """The keys of a stored result that the service and the ward overview rely on."""

    session: str
    time: str | None
    end_s: float
    heart_rate_bpm: float | None
    quality: dict[str, Any]
    score: float | None
    positive: bool | None
    st_change_uv: dict[str, float | None]


class _Status(msgspec.Struct):
    """The shape that a stored `status` message must have."""

    online: bool
    latest: _Latest | None
    alerts: list[Alert]
