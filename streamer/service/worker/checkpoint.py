"""The stored format of a checkpoint, which is the same on both backends.

A checkpoint is a MessagePack array. Its length tells its layout:

    2  [service's state as JSON, monitor]                       state.db format 1
    3  [service's state as JSON, monitor, display state]        version 0.1.0
    4  [_PLACEHOLDER, monitor, display state, `DeviceState`]

Each part has its own version, so the layout need not change when a part does.
"""

import json
from typing import Any, NamedTuple

import msgpack
from msgspec import field

from streamer import state
from streamer.protocol.events import to_json
from streamer.service.worker.archiving.state import ArchiveState
from streamer.service.worker.naming import Naming
from streamer.service.worker.other_alerts import OtherAlerts
from streamer.service.worker.pauses import Pause
from streamer.service.worker.stays import Stay

MAX_SHORT_SESSIONS = 20.0
"""How many sessions in a row may end before their first window. After that, one a second may."""

# Version 0.1.0 parses the first part before it checks the monitor's format. Given this, it gets as
# far as that check and stops cleanly. Anything else would crash its workers again and again.
_PLACEHOLDER = '{"latest":null}'
_RENAMED_JSON_KEYS = {"heard_at": "last_message_at", "profile": "profile_digest"}


class DeviceState(state.State, tag="device/3"):
    """What the service remembers about a device, beside its monitor and its display state.

    Fields that share a name with those of `DeviceSummary` are explained there.
    """

    latest: str | None = None
    """The last result of the present stay, as JSON."""
    is_online: bool = False
    last_frame: int = 0
    stay: int = 0
    last_message_at: float = 0.0
    result_at: float | None = None
    unseen: dict[str, Any] | None = None
    profile_digest: str = ""
    """The SHA-256 of the last profile's payload, or empty if there has been none."""
    session: str = ""
    session_at: float = 0.0
    """The Unix time at which `session` began."""
    sessions_left: float = MAX_SHORT_SESSIONS
    stays: list[Stay] = []
    """The latest stays, ending with the present one. It is empty until the device is loaded."""
    other_alerts: OtherAlerts = field(default_factory=OtherAlerts)
    archive: ArchiveState | None = None
    """None if the service has never had an archive."""
    naming: Naming = field(default_factory=Naming)
    pause: Pause | None = None
    silent_since: float | None = None
    """The Unix time of the last frame, from when a silence is reported until the next frame."""
    are_stays_listed: bool = False
    """False until the list of stays has been given `stays`."""


@state.upgrades("device/1")
@state.upgrades("device/2")
def _add_new_fields(old: state.Document) -> state.Document:
    return old | {"tag": "device/3"}


class Checkpoint(NamedTuple):
    """A checkpoint's parts. `monitor` and `display` are what their own `save` methods return."""

    device_state: DeviceState
    monitor: bytes
    display: bytes | None

    def encode(self) -> bytes:
        parts = [_PLACEHOLDER, self.monitor, self.display, state.encode(self.device_state)]
        return bytes(msgpack.packb(parts))

    @classmethod
    def decode(cls, encoded: bytes) -> "Checkpoint":
        """Read any layout. Raises `StateError`."""
        try:
            match msgpack.unpackb(encoded):
                case [str(), bytes(monitor), display, bytes(device_state)]:
                    return cls(state.decode(device_state, DeviceState), monitor, display)
                case [str(text), bytes(monitor), display]:
                    return cls(_from_json(text), monitor, display)
                case [str(text), bytes(monitor)]:
                    return cls(_from_json(text), monitor, None)
        except state.StateError:
            raise
        except (ValueError, TypeError, KeyError, AttributeError):
            pass
        raise state.StateError("this is not a checkpoint, or it is cut short")


def _from_json(text: str) -> DeviceState:
    fields = {_RENAMED_JSON_KEYS.get(key, key): value for key, value in json.loads(text).items()}
    fields["latest"] = fields["latest"] and to_json(fields["latest"])
    return state.from_document(_add_new_fields(fields), DeviceState)
