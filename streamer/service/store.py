"""What the service needs of its storage, whether that is SQLite or JetStream."""

from collections.abc import Awaitable, Mapping, Sequence
from typing import Literal, Protocol

from streamer.service.messages import Entry
from streamer.service.worker.work import Outcome

Table = Literal["history", "alerts"]


class Store(Protocol):
    """Each method may raise `StorageError`. `place` names it in a message."""

    @property
    def place(self) -> str: ...

    def fetch(
        self, seqs: Mapping[str, Sequence[int]], devices: Sequence[str], /
    ) -> Awaitable[tuple[dict[int, Entry], dict[str, bytes]]]:
        """Return these entries of each device, and the checkpoints that the `devices` have."""

    def commit(
        self, outcomes: Sequence[Outcome], spent: Mapping[str, list[int]], /
    ) -> Awaitable[list[list[int]]]:
        """Store each outcome whole, and return the outbox's row for each of its reports.
        A device's `spent` entries are in its new checkpoint, and are not needed again."""

    def condemn(self, device: str, seq: int, /) -> Awaitable[None]:
        """Have an entry passed over, now and in any replay."""

    def read(
        self, table: Table, before: int, limit: int, /, **equal: str | int
    ) -> Awaitable[list[tuple[int, float, str]]]:
        """Return the id, time and message of the newest rows of a `device`, and of its `stay`."""

    def find_alert(
        self, alert: str, /
    ) -> Awaitable[tuple[list[tuple[float, int, str]], bytes | None]]:
        """Return the time, the stay and the message of each of its changes, and its exhibit."""
