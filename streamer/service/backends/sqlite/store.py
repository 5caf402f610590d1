"""The `Store` of one machine: a log of segment files, and an SQLite database that follows it."""

import time
from collections.abc import AsyncIterator, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from streamer.service.backends.sqlite.changes import Changes, UnappliedChanges
from streamer.service.backends.sqlite.checkpoints import SqliteCheckpoints, StoredDevice
from streamer.service.backends.sqlite.compaction import Compaction
from streamer.service.backends.sqlite.database import Database, StorePart
from streamer.service.backends.sqlite.history import SqliteHistory
from streamer.service.backends.sqlite.key_values import SqliteKeyValues
from streamer.service.backends.sqlite.log import SqliteLog
from streamer.service.backends.sqlite.outbox import SqliteOutbox
from streamer.service.backends.sqlite.records import Record
from streamer.service.backends.sqlite.recovery import EntryHeader, open_log
from streamer.service.backends.sqlite.rewriting import rewrite
from streamer.service.backends.sqlite.schema import upgrade
from streamer.service.backends.sqlite.segments import Place, Places, Segments
from streamer.service.errors import StorageError
from streamer.service.messages import RoutedMessage
from streamer.service.runtime.folder import LOG
from streamer.service.stay_list import StayList
from streamer.service.store import DeviceCommit, OnDamage

_APPLY_S = 5.0


@dataclass(frozen=True)
class StoredState:
    """What an earlier run left behind. New entries must come after `last_seq`."""

    devices: list[StoredDevice]
    entries: list[EntryHeader]
    outbox: dict[int, RoutedMessage]
    digests: list[bytes]
    last_seq: int


class SqliteStore(StorePart):
    """Entries and commits are appended to the log. `maintain` brings the commits into the tables,
    and so does any read that would otherwise miss one."""

    def __init__(self, database: Database, segments: Segments) -> None:
        super().__init__(database)
        self._segments = segments
        self._places = places = Places()
        self._unapplied = unapplied = UnappliedChanges(database)
        self._compaction = Compaction(database, segments, places, unapplied)
        self._maintained_at = time.monotonic()
        self._outbox = SqliteOutbox(database)
        self.log = SqliteLog(database, segments, places, unapplied)
        self.checkpoints = SqliteCheckpoints(database, places, unapplied)
        self.history = SqliteHistory(database, unapplied)
        self.stays = StayList(self.history.read)
        self.key_values = SqliteKeyValues(database)

    @property
    def salvaged_at(self) -> float:
        return self._database.salvaged_at

    async def load(self) -> StoredState:
        """Call this once, before anything else. It upgrades an older format."""
        database = self._database
        await database.run(lambda: upgrade(self._db))
        log = await database.call(lambda: open_log(database, self._segments.folder))
        self._segments.resume(log.log_id, log.segments, log.next_number)
        self._places.update(log.places)

        def read_tables() -> StoredState:
            self.key_values.load()
            return StoredState(
                self.checkpoints.load_devices(),
                sorted([*self.log.load_headers(), *log.entries.values()]),
                self._outbox.load(),
                self.log.load_digests(),
                log.last_seq,
            )

        return await database.run(read_tables)

    async def commit(self, commits: Sequence[DeviceCommit]) -> list[list[int]]:
        changes, rows = Changes(), []
        records: list[Record] = []
        for commit in commits:
            changes.add_result(commit.result)
            rows.append(self._outbox.add(commit.outbox, changes))
            records += self.checkpoints.add(commit, changes)

        def on_written(places: list[Place]) -> None:
            self.checkpoints.on_written(changes, places)
            spent_seqs = self.log.release(seq for each in commits for seq in each.checkpointed)
            self._unapplied.add(changes, places[-1], spent_seqs)

        await self._segments.append([*records, changes.to_record()], on_written)
        return rows

    async def delete_finished(
        self, outbox_rows: Collection[int], digests: Collection[bytes]
    ) -> None:
        """Delete delivered messages, and the digests of messages that cannot be redelivered."""
        changes = Changes(delivered=list(outbox_rows), expired_digests=list(digests))
        await self._segments.append(
            [changes.to_record()], lambda places: self._unapplied.add(changes, places[0])
        )

    async def maintain(self, is_forced: bool = False) -> None:
        """Bring the tables up to date and delete old segments, unless that was done lately."""
        if is_forced or time.monotonic() - self._maintained_at >= _APPLY_S:
            self._maintained_at = time.monotonic()
            await self._compaction.step()

    async def rewrite_files(self) -> None:
        """Leave no trace of what has been deleted. Temporary files cannot be read by anyone."""
        if self._database.path:
            await self._compaction.rewrite()
            await rewrite(self._database, self._database.path)

    async def finish(self) -> None:
        """Leave the tables up to date, if the disk allows. Otherwise the next start does that."""
        await self._segments.wait_until_written()
        with suppress(StorageError):
            await self._unapplied.apply()


@asynccontextmanager
async def open_store(path: Path | None, on_damage: OnDamage) -> AsyncIterator[SqliteStore]:
    """Check and open the database, and the log beside it. Without a path, both are temporary."""
    with ThreadPoolExecutor(1, thread_name_prefix="store") as thread:
        database = Database(path, thread, on_damage)
        await database.open()
        segments = Segments(path and path.with_name(LOG))
        store = SqliteStore(database, segments)
        try:
            yield store
        finally:
            try:
                await store.finish()
            finally:
                await database.close()
                segments.close()
