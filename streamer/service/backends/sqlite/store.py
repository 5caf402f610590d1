"""The `Store` of one machine: a log of segment files, and an SQLite database that follows it."""

import time
from collections.abc import AsyncIterator, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from streamer.service.backends.sqlite.change_log import ChangeLog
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
from streamer.service.worker.work import WorkResult

_APPLY_S = 5.0
_QUIET_S = 0.35  # without an append for this long, none may be coming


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
        self._change_log = change_log = ChangeLog(database, segments)
        self._compaction = Compaction(database, segments, places, change_log)
        self._maintained_at = time.monotonic()
        self._outbox = SqliteOutbox(database)
        self.log = SqliteLog(database, places, change_log)
        self.checkpoints = SqliteCheckpoints(database, places, change_log)
        self.history = SqliteHistory(database, change_log)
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
        """Results and statuses alone do not wait for a write of their own, but go with the next.
        If a crash comes first, the replay of their entries makes them again, exactly."""
        changes, rows = self._change_log.open, []
        records: list[Record] = []
        for commit in commits:
            changes.add_result(commit.result)
            rows.append(self._outbox.add(commit.outbox, changes))
            records += self.checkpoints.add(commit, changes)

        def on_written(places: list[Place]) -> list[int]:
            self.checkpoints.on_written(changes, places)
            return self.log.release(seq for each in commits for seq in each.checkpointed)

        if not all(_can_be_replayed(commit.result) for commit in commits):
            await self._change_log.append(records, on_written)
        return rows

    async def delete_finished(
        self, outbox_rows: Collection[int], digests: Collection[bytes]
    ) -> None:
        """Delete delivered messages, and the digests of messages that cannot be redelivered.

        Call this regularly, even with none: it also writes what is waiting for an append.
        """
        self._change_log.open.delivered += outbox_rows
        self._change_log.open.expired_digests += digests
        if time.monotonic() - self._change_log.appended_at > _QUIET_S:
            await self._change_log.flush()

    async def maintain(self, is_forced: bool = False) -> None:
        """Bring the tables up to date and delete old segments, unless that was done lately."""
        if is_forced or time.monotonic() - self._maintained_at >= _APPLY_S:
            self._maintained_at = time.monotonic()
            if is_forced:
                await self._change_log.flush()
            await self._compaction.step()

    async def rewrite_files(self) -> None:
        """Leave no trace of what has been deleted. Temporary files cannot be read by anyone."""
        if self._database.path:
            await self._change_log.flush()
            await self._compaction.rewrite()
            await rewrite(self._database, self._database.path)

    async def finish(self) -> None:
        """Leave the tables up to date, if the disk allows. Otherwise the next start does that."""
        await self._segments.wait_until_written()
        with suppress(StorageError):
            await self._change_log.flush()
            await self._change_log.apply()


def _can_be_replayed(result: WorkResult) -> bool:
    is_routine = all(message.channel in ("results", "hrv") for message in result.messages)
    return is_routine and not (result.checkpoint or result.rows or result.is_forgotten)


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
