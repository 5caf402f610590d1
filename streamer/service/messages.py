"""Messages on their way in and out, apart from any transport."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION

INBOUND_CHANNELS = ("profile", "commands", "frames")
"""In the order of subscription: a retained profile must come before its device's frames."""

FIRST_PROFILE = "first_profile"
"""The kind of an entry whose profile counts only if the device has never had one."""

WEBHOOK = "webhook"
"""The channel of an alert's second copy in the outbox, which does not go to the broker."""


class Inbound(NamedTuple):
    """`acknowledge` is None if the broker does not wait for it, and will not send this again.
    A redelivery has the same `number` as the first attempt."""

    device: str
    channel: str
    payload: bytes
    is_retained: bool = False
    is_redelivered: bool = False
    acknowledge: Callable[[], object] | None = None
    number: int = 0


class Entry(NamedTuple):
    """One step in a device's life. The same entries always give the same output.

    `kind` is an inbound channel, or something that the service decided by its clock or after a
    crash: `silence`, `timeout`, `forget` or `fault`. An `order` is a command that came over HTTP.
    `seq` orders entries; `at` is Unix time.
    """

    seq: int
    device: str
    kind: str
    at: float
    payload: bytes = b""
    is_retained: bool = False
    is_redelivered: bool = False


class Outbound(NamedTuple):
    """A message about a device. `cause` is the `seq` of the entry that brought it about."""

    device: str
    channel: str
    payload: str
    cause: int = 0

    @classmethod
    def of(cls, device: str, channel: str, kind: str, body: Mapping[str, Any]) -> "Outbound":
        """Build a message of type `kind`."""
        return cls(device, channel, to_json({"v": VERSION, "type": kind, "device": device, **body}))
