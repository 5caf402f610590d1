"""Messages on their way in and out, apart from any transport."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION

INBOUND_CHANNELS = ("profile", "commands", "frames")
"""In the order of subscription: a retained profile must come before its device's frames."""


@dataclass(frozen=True)
class Inbound:
    """`arrived` is on the monotonic clock."""

    device: str
    channel: str
    payload: bytes
    arrived: float
    is_retained: bool = False


@dataclass(frozen=True)
class Outbound:
    """A message about a device."""

    device: str
    channel: str
    payload: str

    @classmethod
    def of(cls, device: str, channel: str, kind: str, body: Mapping[str, Any]) -> "Outbound":
        """Build a message of type `kind`."""
        return cls(device, channel, to_json({"v": VERSION, "type": kind, "device": device, **body}))
