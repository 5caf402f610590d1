"""The undelivered messages of every sink, in the table `outbox`."""

from collections.abc import Sequence

from streamer.protocol.topics import is_device_id
from streamer.service.backends.sqlite.changes import Changes
from streamer.service.backends.sqlite.database import Database, StorePart, delete_rows
from streamer.service.messages import RoutedMessage
from streamer.service.store import is_intact_message


class SqliteOutbox(StorePart):
    """Stores routed messages by row id. It knows nothing of the sinks behind the routes."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self._next_row = 1

    def load(self) -> dict[int, RoutedMessage]:
        """Return every message, oldest first. A damaged one is set aside."""
        messages = {}
        for row, *columns in self._db.execute("SELECT * FROM outbox ORDER BY id").fetchall():
            device, route, payload = columns
            self._next_row = max(self._next_row, row + 1)
            has_device = isinstance(device, str) and is_device_id(device)
            if has_device and isinstance(route, str) and is_intact_message(payload):
                messages[row] = RoutedMessage.from_stored(device, route, payload)
            else:
                self._database.set_aside(f"outbox-{row}", payload)
                self._database.on_damage("outbox_message", "it is set aside, and not delivered")
                delete_rows(self._db, "outbox", [row])
        return messages

    def add(self, messages: Sequence[RoutedMessage], changes: Changes) -> list[int]:
        """Add messages to a commit, and return their row ids. No id is used twice in one run."""
        rows = list(range(self._next_row, self._next_row + len(messages)))
        self._next_row += len(messages)
        for row, message in zip(rows, messages, strict=True):
            changes.outbox.append((row, message.device, message.stored_route, message.payload))
        return rows
