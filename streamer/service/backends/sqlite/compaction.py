"""Deleting the log's segments once nothing in them is needed.

A live device's records are all replaced within two minutes, so most segments simply run empty. What
stays needed for longer, such as a silent device's checkpoint or a paused one's entries, moves to
the tables `checkpoints` and `journal`, so that it cannot keep a whole segment.
"""

import asyncio
import sqlite3
import time
from collections.abc import Collection, Iterable, Iterator

from streamer.durable_files import sync_to_disk
from streamer.protocol.fields import INT64_MAX
from streamer.service.backends.sqlite.change_log import ChangeLog
from streamer.service.backends.sqlite.database import Database
from streamer.service.backends.sqlite.records import CHECKPOINT, Record
from streamer.service.backends.sqlite.rewriting import require_room
from streamer.service.backends.sqlite.segments import Place, Places, Segment, Segments, log_errors

_ACTIVE_S = 30.0  # a segment takes appends for this long at most
_OLD_S, _FEW_BYTES = 150.0, 8 << 20
# The segments may take this many times what is needed of them, and this much more.
_TIMES_NEEDED, _SPARE_BYTES = 4, 256 << 20
_COPY_BYTES = 2 << 20  # in one append, so that frames do not wait long behind it
# A forgotten device's position must outlast its entries, or they would bring it back.
_FORGET = "DELETE FROM positions WHERE checkpoint_id IS NULL AND seq < ?"


class Compaction:
    """Everything that reads or deletes a segment runs on the database's thread, in order. So a
    place that has just been looked up can still be read."""

    def __init__(
        self, database: Database, segments: Segments, places: Places, change_log: ChangeLog
    ) -> None:
        self._database = database
        self._segments = segments
        self._places = places
        self._change_log = change_log
        self._lock = asyncio.Lock()

    async def step(self) -> None:
        """Bring the tables up to date, and delete the segments that can go."""
        segments = self._segments
        if segments.active and time.monotonic() - segments.active.begun_at > _ACTIVE_S:
            segments.seal()
        if self._lock.locked():
            return await self._change_log.apply()
        async with self._lock:
            await self._remove(self._choose())

    async def rewrite(self) -> None:
        """Copy what is needed to new segments, and delete all that exist now.

        Raises `ErasureDelayed` if the disk has no room for that.
        """
        assert self._segments.folder
        require_room(self._segments.folder, sum(each.live_bytes for each in self._segments.all))
        async with self._lock:
            old = self._segments.all.copy()
            self._segments.seal()
            await self._segments.wait_until_written()
            for keys in self._in_portions(self._needed_in(old)):
                await self._copy(keys)
            await self._remove([each for each in old if not each.unwritten])

    def _choose(self) -> list[Segment]:
        every, now = self._segments.all, time.monotonic()
        excess = sum(each.size - _TIMES_NEEDED * each.live_bytes for each in every) - _SPARE_BYTES
        closed = [e for e in every if e is not self._segments.active and not e.unwritten]
        chosen = []
        for segment in sorted(closed, key=lambda each: each.live_bytes / max(1, each.size)):
            is_left_over = now - segment.begun_at > _OLD_S and segment.live_bytes <= _FEW_BYTES
            if excess > 0 or is_left_over or not segment.live_bytes:
                chosen.append(segment)
                excess -= segment.size - _TIMES_NEEDED * segment.live_bytes
        return chosen

    def _needed_in(self, segments: Collection[Segment]) -> list[int | str]:
        holding = {segment for segment in segments if segment.live_bytes}
        places = self._places.items() if holding else ()
        return [key for key, place in places if place.segment in holding]

    async def _remove(self, chosen: list[Segment]) -> None:
        """From here on the tables are asked for these records. They will have them by then."""
        moved = {key: self._places[key] for key in self._needed_in(chosen)}
        for key in moved:
            self._places.release(key)
        kept = (each for each in self._segments.all if each not in chosen)
        lowest_seq = min((each.lowest_seq for each in kept), default=INT64_MAX)
        database, apply = self._database, self._change_log.applier()

        def remove() -> None:
            apply()
            if moved:
                database.transact(lambda: move_to_tables(database.connection, moved.values()))
            if chosen:
                self._delete(chosen)
                database.transact(lambda: database.connection.execute(_FORGET, (lowest_seq,)))

        await database.call(remove)
        self._segments.all = [each for each in self._segments.all if each not in chosen]

    def _delete(self, segments: list[Segment]) -> None:
        for segment in segments:
            segment.delete()
        if folder := self._segments.folder:
            with log_errors(folder):
                sync_to_disk(folder)

    def _in_portions(self, keys: Iterable[int | str]) -> Iterator[list[int | str]]:
        portion: list[int | str] = []
        size = 0
        for key in keys:
            if place := self._places.get(key):
                portion.append(key)
                size += place.size
            if size >= _COPY_BYTES:
                yield portion
                portion, size = [], 0
        yield portion

    async def _copy(self, keys: list[int | str]) -> None:
        old = {key: self._places[key] for key in keys}
        read = await self._database.call(lambda: {key: old[key].read() for key in old})
        records = {k: each for k, each in read.items() if each and self._places.get(k) is old[k]}

        def on_written(places: list[Place]) -> None:
            for key, place in zip(records, places, strict=True):
                if self._places.get(key) is old[key]:
                    self._places.keep(key, place)

        if records:
            await self._segments.append(list(records.values()), on_written)


def move_to_tables(connection: sqlite3.Connection, places: Iterable[Place]) -> None:
    """A damaged payload keeps its checksum, so whoever reads the row will notice."""
    for record in filter(None, map(Place.read, places)):
        _insert(connection, record)


def _insert(connection: sqlite3.Connection, record: Record) -> None:
    if record.kind == CHECKPOINT:
        values = record.device, record.crc, record.payload
        connection.execute("REPLACE INTO checkpoints VALUES (?, ?, ?)", values)
    else:
        head = record.seq, record.device, record.kind, record.at
        rest = record.is_retained, record.is_redelivered, record.crc, record.payload
        connection.execute("REPLACE INTO journal VALUES (?, ?, ?, ?, ?, ?, ?, ?)", head + rest)
