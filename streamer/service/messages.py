"""The messages that enter and leave the service, independent of any transport."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION

INBOUND_CHANNELS = ("profile", "commands", "frames", "events")
"""In the order of subscription: a retained profile must arrive before its device's frames."""

DURABLE_CHANNELS = ("results", "alerts", "hrv", "late_results")
"""The outbound channels whose messages are stored until they are delivered. The others, `status`,
`errors` and `receipts`, are kept only in memory."""


Table = Literal["history", "alerts", "notes", "audit", "stays"]
"""`history` holds results and HRV messages, `alerts` every change of an alert, and `notes` what
people have said of one. The audit trail and the list of stays are never pruned."""


class EntryKind:
    """The kinds of log entry. Their spelling is part of the stored format."""

    FRAME = "frames"
    PROFILE = "profile"
    EVENT = "events"
    MQTT_COMMAND = "commands"
    API_COMMAND = "order"
    """A command that came over HTTP. It names the stay for which it is meant."""
    FIRST_PROFILE = "first_profile"
    """A retained profile from before a cluster's log existed. Any other profile overrides it."""
    SILENCE = "silence"
    """The device has sent nothing for `--silent-after` seconds."""
    SESSION_TIMEOUT = "timeout"
    """A session's last frame has arrived, and the wait for earlier frames is over."""
    PAUSE_END = "resume"
    """A pause of the alerts has run out."""
    FORGET = "forget"
    """Discharge the device and delete its state."""
    ERASE = "erase"
    """Delete what the device's state holds of a patient, who is discharged if still there."""
    SKIPPED = "fault"
    """Stands in for an entry that is damaged, or that crashes the worker."""


class Inbound(NamedTuple):
    """A message as it came from the broker.

    `acknowledge` is None at QoS 0, where the broker never sends a message again. `packet_id` is
    MQTT's, and a redelivery has the same one as the first attempt.
    """

    device: str
    channel: str
    payload: bytes
    is_retained: bool = False
    is_redelivered: bool = False
    acknowledge: Callable[[], object] | None = None
    packet_id: int = 0


class Entry(NamedTuple):
    """One entry of the log: an inbound message, or a decision that the service took by its clock.

    The same entries always give the same output, which is what makes a replay safe. `seq` orders
    the entries, `kind` is an `EntryKind`, and `at` is Unix time.
    """

    seq: int
    device: str
    kind: str
    at: float
    payload: bytes = b""
    is_retained: bool = False
    is_redelivered: bool = False


class Outbound(NamedTuple):
    """A message about a device, on its way out. `payload` is JSON.

    `cause` is the `seq` of the entry that led to it, or 0 if none did. `stay` identifies the
    patient's stay. For a result, `arrived` is the monotonic time at which its last frame came in.
    """

    device: str
    channel: str
    payload: str
    cause: int = 0
    stay: int = 0
    arrived: float | None = None

    @classmethod
    def of(cls, device: str, channel: str, kind: str, body: Mapping[str, Any]) -> "Outbound":
        """Build a message whose `type` is `kind`."""
        return cls(device, channel, to_json({"v": VERSION, "type": kind, "device": device, **body}))


class RoutedMessage(NamedTuple):
    """One sink's copy of a message, as a store keeps it until it is delivered.

    `route` names the sink and the channel. Only the outbox interprets it. `stay` is None if the
    message was stored without one.
    """

    device: str
    route: str
    payload: str
    stay: int | None = None

    @classmethod
    def from_stored(cls, device: str, stored_route: str, payload: str) -> "RoutedMessage":
        route, _, stay = stored_route.partition("@")
        return cls(device, route, payload, int(stay) if stay.isdecimal() else None)

    @property
    def stored_route(self) -> str:
        return self.route if self.stay is None else f"{self.route}@{self.stay}"

    def or_of_stay(self, stay: int) -> "RoutedMessage":
        return self._replace(stay=stay) if self.stay is None else self


class HistoryRow(NamedTuple):
    """A stored row of a `Table`. `id` orders the rows, `at` is Unix time, and `message` is JSON."""

    id: int
    at: float
    stay: int
    message: str


class NewRow(NamedTuple):
    """A row for the notes, the audit trail or the list of stays. `cause` is as in `Outbound`."""

    table: Table
    device: str
    stay: int
    message: str
    cause: int = 0
