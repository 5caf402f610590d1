"""What the service needs from its storage. SQLite and JetStream each implement all of it.

Every method may raise `StorageError`. Damage to a single item never does: the store keeps the
item's bytes, reports it through `OnDamage`, and carries on without it.
"""

import json
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from streamer.service.messages import Entry, HistoryRow, NewRow, RoutedMessage, Table
from streamer.service.metrics import DamagedItem
from streamer.service.stay_list import StayList
from streamer.service.worker.work import WorkResult
from streamer.views.encoding import View, unpack

OnDamage = Callable[[DamagedItem, str], None]
"""Takes the kind of item that is damaged, and a sentence that says what became of it."""


class Log(Protocol):
    """The entries that have arrived since each device's checkpoint."""

    def read(self, seqs: Mapping[str, Sequence[int]], /) -> Awaitable[dict[int, Entry]]:
        """Return the given entries of each device. A damaged or missing one is `SKIPPED`."""

    def skip(self, device: str, seq: int, /) -> Awaitable[None]:
        """Mark a poison entry as `SKIPPED`, for every later read."""


class Checkpoints(Protocol):
    """Each device's saved state."""

    def read(self, devices: Sequence[str], /) -> Awaitable[dict[str, bytes]]:
        """Return these devices' checkpoints, leaving out devices that have never had one.

        A checkpoint that is missing or fails its checksum is returned as `UNREADABLE`.
        """

    def set_aside(self, device: str, /) -> Awaitable[None]:
        """Keep a copy of the device's checkpoint, which the next commit will replace."""


class AlertHistory(NamedTuple):
    """Every change of one alert, oldest first, and its evidence if that is still kept."""

    changes: list[HistoryRow]
    evidence: View | None


class History(Protocol):
    """The tables, and the alerts' evidence."""

    def read(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None, /
    ) -> Awaitable[list[HistoryRow]]:
        """Return the newest rows with an id below `before`, of one device and stay if given."""

    def find_alert(self, alert_id: str, /) -> Awaitable[AlertHistory]: ...

    def append(self, rows: Sequence[NewRow], /) -> Awaitable[None]:
        """Add rows that no work result brings."""

    def erase_rows(self, table: Table, ids: Collection[int], /) -> Awaitable[None]: ...

    def erase_stay(self, table: Table, device: str, stay: int, /) -> Awaitable[None]:
        """Delete all of a stay's rows, damaged ones too."""

    def erase_evidence(self, alert_ids: Collection[str], /) -> Awaitable[None]: ...

    def find_evidence(self, patient: str, /) -> Awaitable[list[str]]:
        """Return ids of alerts whose evidence names a patient. Those that the list of stays and
        the table `alerts` lead to may be left out."""


class KeyValues(Protocol):
    """A few small JSON values of each kind, which all instances share."""

    def read(self, kind: str, /) -> Awaitable[Mapping[str, Any]]:
        """Return every value of a kind, by its key."""

    def write(self, kind: str, key: str, value: Any, /) -> Awaitable[None]:
        """Replace a value, or delete it if the new one is None."""


class DeviceCommit(NamedTuple):
    """Everything that one work result writes.

    `checkpointed` lists the entries that the result's checkpoint includes, if it has one. The log
    does not need them any more.
    """

    result: WorkResult
    outbox: Sequence[RoutedMessage] = ()
    checkpointed: Sequence[int] = ()


class Store(Protocol):
    """The parts of the storage, and the one write that spans them and the outbox."""

    @property
    def log(self) -> Log: ...

    @property
    def checkpoints(self) -> Checkpoints: ...

    @property
    def history(self) -> History: ...

    @property
    def stays(self) -> StayList: ...

    @property
    def key_values(self) -> KeyValues: ...

    def commit(self, commits: Sequence[DeviceCommit], /) -> Awaitable[list[list[int]]]:
        """Store each commit wholly or not at all. Return the row ids of its outbox messages."""


def is_intact_message(text: object) -> bool:
    """Tell whether a stored message is still what every message is: a JSON object in ASCII."""
    try:
        return isinstance(text, str) and text.isascii() and isinstance(json.loads(text), dict)
    except ValueError:
        return False


def names_patient(packed: bytes, patient: str) -> bool:
    """Tell whether an alert's stored evidence is about a patient. If it is damaged, it is taken to
    be so wherever it holds the patient's id."""
    if patient.encode(errors="surrogatepass") not in packed:
        return False
    evidence = unpack_evidence(packed)
    return evidence is None or evidence["profile"]["patient"] == patient


def unpack_evidence(packed: bytes) -> View | None:
    """Return an alert's stored evidence, or None if it is damaged."""
    try:
        evidence = unpack(packed)
    except (ValueError, TypeError):
        return None
    return evidence if isinstance(evidence.get("strips"), dict) else None
