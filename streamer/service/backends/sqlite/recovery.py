"""Reading the log's segments as an earlier run left them."""

import os
import secrets
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from streamer.durable_files import sync_to_disk
from streamer.service.backends.sqlite import records
from streamer.service.backends.sqlite.changes import Changes, apply_changes, note_applied
from streamer.service.backends.sqlite.database import Database
from streamer.service.backends.sqlite.records import CHANGES, CHECKPOINT, Header
from streamer.service.backends.sqlite.salvage import make_aside_folder
from streamer.service.backends.sqlite.schema import read_log_id, set_log_id
from streamer.service.backends.sqlite.segments import (
    Place,
    Places,
    Segment,
    list_segments,
    log_errors,
)

OnUnreadable = Callable[[Segment, range], None]
"""Is told of a stretch of a segment that cannot be read."""


class EntryHeader(NamedTuple):
    """What the registry needs to know of a stored entry."""

    seq: int
    device: str
    payload_bytes: int


@dataclass
class RecoveredLog:
    """The records that are still needed, and the highest `seq` that has ever been used."""

    log_id: int
    segments: list[Segment]
    next_number: int = 1
    places: Places = field(default_factory=Places)
    entries: dict[int, EntryHeader] = field(default_factory=dict)
    last_seq: int = 0


def open_log(database: Database, folder: Path | None) -> RecoveredLog:
    """Recover the database's log, and prepare it for appending. For the database's thread."""

    def set_aside(segment: Segment, stretch: range) -> None:
        with segment.opened() as file:
            content = os.pread(file, len(stretch), stretch.start)
        database.set_aside(f"log-{segment.number}-{stretch.start}", content)
        database.on_damage("log_entry", f"{len(stretch)} bytes of the log are set aside")

    log_id = database.transact(lambda: _give_id(database.connection))
    segments = _own_segments(database, folder, log_id) if folder else []
    database.transact(lambda: measure(database.connection, segments, set_aside))
    for segment in segments[-1:]:
        with segment.opened(os.O_WRONLY) as file:
            os.ftruncate(file, segment.size)
            os.fsync(file)
    return database.transact(lambda: recover(database.connection, log_id, segments, set_aside))


def measure(
    connection: sqlite3.Connection, segments: Sequence[Segment], on_unreadable: OnUnreadable
) -> None:
    """Set each segment's size. That of the newest leaves out an unfinished append."""
    number, offset = _read_applied(connection) or (0, 0)
    for segment in segments:
        with segment.opened() as file:
            segment.size = size = os.fstat(file).st_size
            if segment is segments[-1] and segment.number >= number:
                synced_to = offset if segment.number == number else 0
                segment.size, is_damaged = records.find_whole_end(file, synced_to, segment.log_id)
                if is_damaged:
                    on_unreadable(segment, range(segment.size, size))


def recover(
    connection: sqlite3.Connection,
    log_id: int,
    segments: list[Segment],
    on_unreadable: OnUnreadable,
) -> RecoveredLog:
    """Bring the tables up to date with measured segments, and find the records that are needed."""
    log = RecoveredLog(log_id, segments)
    if applied := _read_applied(connection):
        apply_changes(connection, list(_changes_after(applied, segments, on_unreadable)))
    log.next_number = 1 + max([applied[0] if applied else 0, *(each.number for each in segments)])
    note_applied(connection, log.next_number, 0)

    # A row of a table goes before a record of the log, which may be an older copy of it.
    connection.execute(
        "DELETE FROM journal WHERE seq <= "
        "(SELECT seq FROM positions WHERE device = journal.device AND typeof(seq) = 'integer')"
    )
    in_tables = {key for (key,) in connection.execute("SELECT seq FROM journal")}
    in_tables |= {key for (key,) in connection.execute("SELECT device FROM checkpoints")}
    rows = connection.execute("SELECT * FROM positions WHERE typeof(seq) = 'integer'")
    positions = {device: (seq, checkpoint_id) for device, seq, checkpoint_id in rows}
    log.last_seq = max((seq for seq, _ in positions.values()), default=0)
    for segment in segments:
        segment.live_bytes = 0
        for header in _headers(segment):
            if isinstance(header, range):
                on_unreadable(segment, header)
                continue
            included_seq, checkpoint_id = positions.get(header.device, (0, None))
            place = Place(segment, header.offset, header.end - header.offset)
            if header.kind == CHECKPOINT:
                if header.seq == checkpoint_id and header.device not in in_tables:
                    log.places.keep(header.device, place)
            elif header.kind != CHANGES:
                segment.lowest_seq = min(segment.lowest_seq, header.seq)
                log.last_seq = max(log.last_seq, header.seq)
                if header.seq > included_seq and header.seq not in in_tables:
                    log.places.keep(header.seq, place)
                    entry = EntryHeader(header.seq, header.device, header.payload_bytes)
                    log.entries[header.seq] = entry
    return log


def _give_id(connection: sqlite3.Connection) -> int:
    if read_log_id(connection) <= 0:
        set_log_id(connection, 1 + secrets.randbelow(2**31 - 1))
    return read_log_id(connection)


def _own_segments(database: Database, folder: Path, log_id: int) -> list[Segment]:
    """Set aside those of another database, as when a backup has been put in its place."""
    with log_errors(folder):
        folder.mkdir(exist_ok=True, mode=0o700)
        sync_to_disk(folder.parent)
        segments = list_segments(folder)
        if others := [each.path for each in segments if each.path and each.log_id != log_id]:
            aside = make_aside_folder(folder.parent)
            for path in others:
                path.replace(aside / path.name)
            database.on_damage("log_entry", f"the log of another state.db is moved to {aside}")
    return [each for each in segments if each.log_id == log_id]


def _read_applied(connection: sqlite3.Connection) -> tuple[int, int] | None:
    """If a salvage has lost this, no changes are applied, and a replay makes them again."""
    row = connection.execute("SELECT segment, end_offset FROM applied").fetchone()
    return row if row and all(type(each) is int and 0 <= each < 10**10 for each in row) else None


def _headers(segment: Segment) -> Iterator[Header | range]:
    with segment.opened() as file:
        yield from records.scan(file, segment.size, segment.log_id)


def _changes_after(
    applied: tuple[int, int], segments: Sequence[Segment], on_unreadable: OnUnreadable
) -> Iterator[Changes]:
    """Stop at any damage. No later commit is then applied, and a replay makes them all again."""
    for segment in segments:
        for header in _headers(segment) if segment.number >= applied[0] else ():
            if isinstance(header, range):
                if (segment.number, header.stop - 1) >= applied:
                    return
            elif header.kind == CHANGES and (segment.number, header.offset) >= applied:
                record = Place(segment, header.offset, 0).read()
                if not (record and record.is_intact):
                    return on_unreadable(segment, range(header.offset, header.end))
                yield Changes.from_record(record)
