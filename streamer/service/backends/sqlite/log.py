"""The log, in the table `journal`, and the digests that reveal redeliveries, in `receipts`."""

import json
import time
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from streamer.protocol.topics import is_device_id
from streamer.service.backends.sqlite.database import (
    StorePart,
    is_unix_time,
    passes_checksum,
    transaction,
)
from streamer.service.messages import Entry, EntryKind


class EntryHeader(NamedTuple):
    """What the registry needs to know of a stored entry."""

    seq: int
    device: str
    payload_bytes: int


class SqliteLog(StorePart):
    """A `Log` that the intake can also append to."""

    @transaction
    def append(self, entries: Sequence[Entry], digests: Collection[bytes]) -> None:
        rows = [(*entry, zlib.crc32(entry.payload)) for entry in entries]
        self._database.insert(
            "INSERT INTO journal (seq, device, kind, at, payload, is_retained, is_redelivered, crc)"
            " VALUES {}",
            rows,
        )
        self._database.insert("INSERT OR IGNORE INTO receipts VALUES {}", list(zip(digests)))

    @transaction
    def read(self, seqs: Mapping[str, Sequence[int]]) -> dict[int, Entry]:
        devices = {seq: device for device, own in seqs.items() for seq in own}
        rows = self._db.execute(
            "SELECT crc, seq, device, kind, at, payload, is_retained, is_redelivered FROM journal "
            "WHERE seq IN (SELECT value FROM json_each(?))",
            (json.dumps(list(devices)),),
        ).fetchall()
        entries = {}
        for crc, *columns in rows:
            entry = Entry(*columns)
            is_intact = passes_checksum(entry.payload, crc) and is_unix_time(entry.at)
            if is_intact and entry.device == devices.get(entry.seq):
                entries[entry.seq] = entry
            else:
                self._database.set_aside(f"entry-{entry.seq}", entry.payload)
        if lost := sorted(devices.keys() - entries.keys()):
            for seq in lost:
                entries[seq] = Entry(seq, devices[seq], EntryKind.SKIPPED, time.time())
            self._database.insert(
                "REPLACE INTO journal VALUES {}",
                [(*entries[seq][:4], False, False, zlib.crc32(b""), b"") for seq in lost],
            )
            self._database.on_damage(
                "log_entry", f"{len(lost)} from entry {lost[0]} on cannot be read, and are skipped"
            )
        return entries

    @transaction
    def skip(self, _device: str, seq: int) -> None:
        self._db.execute("UPDATE journal SET kind = ? WHERE seq = ?", (EntryKind.SKIPPED, seq))

    def load_headers(self) -> list[EntryHeader]:
        """Return every entry, in order. One whose device id is damaged is set aside."""
        headers = []
        for seq, device, size in self._db.execute(
            "SELECT seq, device, coalesce(length(payload), 0) FROM journal ORDER BY seq"
        ).fetchall():
            if isinstance(device, str) and is_device_id(device):
                headers.append(EntryHeader(seq, device, size))
                continue
            row = self._db.execute("SELECT payload FROM journal WHERE seq = ?", (seq,)).fetchone()
            self._database.set_aside(f"entry-{seq}", row and row[0])
            self._database.on_damage("log_entry", f"entry {seq} names no device, and is set aside")
            self.delete([seq])
        return headers

    def load_digests(self) -> list[bytes]:
        rows = self._db.execute("SELECT digest FROM receipts")
        return [digest for (digest,) in rows if isinstance(digest, bytes)]

    def delete(self, seqs: Collection[int]) -> None:
        self._database.delete("journal", seqs)

    def delete_digests(self, digests: Collection[bytes]) -> None:
        self._db.executemany("DELETE FROM receipts WHERE digest = ?", zip(digests))
