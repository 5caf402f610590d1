"""The `Store` of one machine. A commit is one SQLite transaction across all of its parts."""

from collections.abc import AsyncIterator, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from streamer.service.backends.sqlite.checkpoints import SqliteCheckpoints, StoredDevice
from streamer.service.backends.sqlite.database import Database, StorePart, transaction
from streamer.service.backends.sqlite.history import SqliteHistory
from streamer.service.backends.sqlite.key_values import SqliteKeyValues
from streamer.service.backends.sqlite.log import EntryHeader, SqliteLog
from streamer.service.backends.sqlite.outbox import SqliteOutbox
from streamer.service.backends.sqlite.rewriting import rewrite
from streamer.service.backends.sqlite.schema import upgrade
from streamer.service.messages import RoutedMessage
from streamer.service.stay_list import StayList
from streamer.service.store import DeviceCommit, OnDamage


@dataclass(frozen=True)
class StoredState:
    """What an earlier run left behind."""

    devices: list[StoredDevice]
    entries: list[EntryHeader]
    outbox: dict[int, RoutedMessage]
    digests: list[bytes]


class SqliteStore(StorePart):
    """The log, the checkpoints, the history and the outbox, in one database."""

    def __init__(self, database: Database) -> None:
        super().__init__(database)
        self.log = SqliteLog(database)
        self.checkpoints = SqliteCheckpoints(database)
        self.history = SqliteHistory(database)
        self.stays = StayList(self.history.read)
        self.key_values = SqliteKeyValues(database)
        self._outbox = SqliteOutbox(database)

    @property
    def salvaged_at(self) -> float:
        return self._database.salvaged_at

    @transaction
    def load(self) -> StoredState:
        """Call this before any commit. An older format is upgraded once it has proved readable."""
        stored = StoredState(
            self.checkpoints.load_devices(),
            self.log.load_headers(),
            self._outbox.load(),
            self.log.load_digests(),
        )
        upgrade(self._db)
        self.key_values.load()
        return stored

    @transaction
    def commit(self, commits: Sequence[DeviceCommit]) -> list[list[int]]:
        results = [commit.result for commit in commits]
        self.log.delete([seq for commit in commits for seq in commit.checkpointed])
        self.history.write(results)
        self.checkpoints.write(results)
        rows = iter(self._outbox.write([each for commit in commits for each in commit.outbox]))
        return [[next(rows) for _ in commit.outbox] for commit in commits]

    @transaction
    def delete_finished(self, outbox_rows: Collection[int], digests: Collection[bytes]) -> None:
        """Delete delivered messages, and the digests of messages that cannot be redelivered."""
        self._outbox.delete(outbox_rows)
        self.log.delete_digests(digests)

    async def rewrite_file(self) -> None:
        """Leave no trace of deleted rows. A temporary database has no file that could be read."""
        if self._database.path:
            await rewrite(self._database, self._database.path)


@asynccontextmanager
async def open_store(path: Path | None, on_damage: OnDamage) -> AsyncIterator[SqliteStore]:
    """Check and open the database. Without a path, it is a temporary one."""
    with ThreadPoolExecutor(1, thread_name_prefix="store") as thread:
        database = Database(path, thread, on_damage)
        await database.open()
        try:
            yield SqliteStore(database)
        finally:
            await database.close()
