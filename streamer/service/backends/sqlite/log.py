"""The log's entries, and the digests that reveal redeliveries.

Entries are appended to the segments. The table `journal` has those that were moved out of an old
segment, that are marked as skipped, or that came with a backup or from an earlier version.
"""

import json
import time
import zlib
from collections.abc import Awaitable, Collection, Iterable, Mapping, Sequence
from functools import partial

from streamer.protocol.topics import is_device_id
from streamer.service.backends.sqlite.change_log import ChangeLog
from streamer.service.backends.sqlite.database import (
    Database,
    StorePart,
    delete_rows,
    insert_rows,
    is_unix_time,
    passes_checksum,
)
from streamer.service.backends.sqlite.records import Record
from streamer.service.backends.sqlite.recovery import EntryHeader
from streamer.service.backends.sqlite.segments import Place, Places
from streamer.service.messages import Entry, EntryKind


class SqliteLog(StorePart):
    """A `Log` that the intake can also append to."""

    def __init__(self, database: Database, places: Places, change_log: ChangeLog) -> None:
        super().__init__(database)
        self._places = places
        self._change_log = change_log

    def append(self, entries: Sequence[Entry], digests: Collection[bytes]) -> Awaitable[None]:
        def on_written(places: list[Place]) -> Sequence[int]:
            for entry, place in zip(entries, places, strict=True):
                self._places.keep(entry.seq, place)
            return ()

        self._change_log.open.digests += digests
        return self._change_log.append([Record.of(entry) for entry in entries], on_written)

    def read(self, seqs: Mapping[str, Sequence[int]]) -> Awaitable[dict[int, Entry]]:
        devices = {seq: device for device, own in seqs.items() for seq in own}
        places = {seq: place for seq in devices if (place := self._places.get(seq))}
        return self._database.run(partial(self._read, devices, places))

    async def skip(self, device: str, seq: int) -> None:
        await self._database.run(partial(self._store_as_skipped, {seq: device}))
        self._places.release(seq)

    def release(self, seqs: Iterable[int]) -> list[int]:
        """Give up entries that a checkpoint includes. Return those that the table has."""
        return [seq for seq in seqs if not self._places.release(seq)]

    def load_headers(self) -> list[EntryHeader]:
        """Return the table's entries. One whose device id is damaged is set aside."""
        headers = []
        for seq, device, size in self._db.execute(
            "SELECT seq, device, coalesce(length(payload), 0) FROM journal"
        ).fetchall():
            if isinstance(device, str) and is_device_id(device):
                headers.append(EntryHeader(seq, device, size))
                continue
            row = self._db.execute("SELECT payload FROM journal WHERE seq = ?", (seq,)).fetchone()
            self._database.set_aside(f"entry-{seq}", row and row[0])
            self._database.on_damage("log_entry", f"entry {seq} names no device, and is set aside")
            delete_rows(self._db, "journal", [seq])
        return headers

    def load_digests(self) -> list[bytes]:
        rows = self._db.execute("SELECT digest FROM receipts")
        return [digest for (digest,) in rows if isinstance(digest, bytes)]

    def _read(self, devices: dict[int, str], places: dict[int, Place]) -> dict[int, Entry]:
        records = self._read_rows(devices)
        for seq in places.keys() - records.keys():
            if (record := places[seq].read()) and record.seq == seq:
                records[seq] = record
        entries = {}
        for seq, each in records.items():
            is_intact = passes_checksum(each.payload, each.crc) and is_unix_time(each.at)
            if is_intact and each.device == devices.get(seq):
                entries[seq] = each.to_entry()
            else:
                self._database.set_aside(f"entry-{seq}", each.payload)
        if lost := {seq: devices[seq] for seq in devices.keys() - entries.keys()}:
            entries |= self._store_as_skipped(lost)
            self._database.on_damage(
                "log_entry",
                f"{len(lost)} from entry {min(lost)} on cannot be read, and are skipped",
            )
        return entries

    def _read_rows(self, seqs: Iterable[int]) -> dict[int, Record]:
        rows = self._db.execute(
            "SELECT seq, device, kind, at, payload, is_retained, is_redelivered, crc FROM journal "
            "WHERE seq IN (SELECT value FROM json_each(?))",
            (json.dumps(list(seqs)),),
        )
        return {row[0]: Record(*row) for row in rows.fetchall()}

    def _store_as_skipped(self, devices: dict[int, str]) -> dict[int, Entry]:
        entries = {
            seq: Entry(seq, device, EntryKind.SKIPPED, time.time())
            for seq, device in devices.items()
        }
        rows = [(*entry[:4], False, False, zlib.crc32(b""), b"") for entry in entries.values()]
        insert_rows(self._db, "REPLACE INTO journal VALUES {}", rows)
        return entries
