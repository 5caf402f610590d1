"""Each device's checkpoint, and its summary, in the table `devices`.

A checkpoint is written to the log, and the table `positions` says which is the present one. The
table `checkpoints` has those that were moved out of an old segment, or that came with a backup or
from an earlier version.
"""

import json
import secrets
import time
import zlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from streamer.protocol.topics import is_device_id
from streamer.service.backends.sqlite.change_log import ChangeLog
from streamer.service.backends.sqlite.changes import Changes
from streamer.service.backends.sqlite.database import (
    Database,
    StorePart,
    delete_rows,
    passes_checksum,
    transaction,
)
from streamer.service.backends.sqlite.records import CHECKPOINT, Record
from streamer.service.backends.sqlite.segments import Place, Places
from streamer.service.messages import Entry
from streamer.service.store import DeviceCommit
from streamer.service.summary import DeviceSummary
from streamer.service.worker.work import UNREADABLE

_PROBE_BYTES = 2 << 20
_SUMMARY_REBUILT = "It is rebuilt from the device's checkpoint"

_Found = tuple[bytes, int]  # a checkpoint, and the CRC-32 that it must have
_MISSING = UNREADABLE, -1
_WITH_CHECKPOINT = "SELECT device FROM positions WHERE checkpoint_id IS NOT NULL"


class StoredDevice(NamedTuple):
    """A device as it was found at the start. `DeviceQueue` explains the two flags."""

    summary: DeviceSummary
    needs_repair: bool
    is_summary_lost: bool


class SqliteCheckpoints(StorePart):
    """`Checkpoints`, together with the summaries that are written in the same commits."""

    def __init__(self, database: Database, places: Places, change_log: ChangeLog) -> None:
        super().__init__(database)
        self._places = places
        self._change_log = change_log
        self._saved: set[str] = set()  # the devices that have had a checkpoint

    async def read(self, devices: Sequence[str]) -> dict[str, bytes]:
        found = await self._look_up(devices)
        return {
            device: payload if passes_checksum(payload, crc) else UNREADABLE
            for device, (payload, crc) in found.items()
        }

    async def set_aside(self, device: str) -> None:
        for payload, _ in (await self._look_up([device])).values():
            if payload:
                name = f"checkpoint-{device}"
                await self._database.call(partial(self._database.set_aside, name, payload))

    @transaction
    def probe_free_space(self) -> None:
        """Raise `StorageError` unless the disk has room for more than the largest message."""
        filler = bytes(_PROBE_BYTES)
        self._db.execute("REPLACE INTO checkpoints VALUES ('', ?, ?)", (zlib.crc32(filler), filler))
        self._db.commit()
        self._db.execute("DELETE FROM checkpoints WHERE device = ''")

    def load_devices(self) -> list[StoredDevice]:
        """Return every device that has a summary or a checkpoint, and note which are damaged."""
        summaries: dict[str, DeviceSummary] = {}
        lost: dict[str, DeviceSummary] = {}
        for rowid, *row in self._db.execute("SELECT rowid, * FROM devices").fetchall():
            device, done, fields, status = row
            has_name = isinstance(device, str) and is_device_id(device)
            try:
                if has_name:
                    stored = json.loads(fields)
                    summaries[device] = DeviceSummary.from_stored(device, done, stored, status)
                    continue
            except (ValueError, TypeError):
                lost[device] = DeviceSummary(device=device, done=done if type(done) is int else 0)
            self._database.set_aside(f"summary-{rowid}", row)
            self._database.on_damage("device_summary", f"it is set aside. {_SUMMARY_REBUILT}")
            if not has_name:
                delete_rows(self._db, "devices", [rowid])
        statement = f"SELECT device FROM checkpoints UNION ALL {_WITH_CHECKPOINT}"
        for (device,) in self._db.execute(statement).fetchall():
            is_known = device in summaries or device in lost
            if not is_known and isinstance(device, str) and is_device_id(device):
                lost[device] = DeviceSummary(device=device)
                self._database.on_damage("device_summary", f"it is missing. {_SUMMARY_REBUILT}")
        self._saved, unreadable = set(), set()
        for device in (*summaries, *lost):
            found = self._read_one(device, self._places.get(device))
            if found != _MISSING or self._must_have_checkpoint(device):
                self._saved.add(device)
                if not (found[0] and passes_checksum(*found)):
                    unreadable.add(device)
        return [
            *(StoredDevice(s, d in unreadable, False) for d, s in summaries.items()),
            *(StoredDevice(summary, True, True) for summary in lost.values()),
        ]

    def add(self, commit: DeviceCommit, changes: Changes) -> list[Record]:
        """Add a device's new position to a commit, and return its checkpoint's record, if any."""
        result, included_seq = commit.result, max(commit.checkpointed, default=0)
        device = result.device
        if result.is_forgotten:
            changes.positions.append((device, max(included_seq, result.done), None))
        elif result.checkpoint:
            changes.positions.append((device, included_seq, new_id := secrets.randbits(63)))
            return [Record.of(Entry(new_id, device, CHECKPOINT, time.time(), result.checkpoint))]
        return []

    def on_written(self, changes: Changes, places: Sequence[Place]) -> None:
        """`places` are those of the records that `add` has returned."""
        remaining = iter(places)
        for device, _, checkpoint_id in changes.positions:
            if checkpoint_id is None:
                self._places.release(device)
                self._saved.discard(device)
            else:
                self._places.keep(device, next(remaining))
                self._saved.add(device)

    async def _look_up(self, devices: Sequence[str]) -> dict[str, _Found]:
        """A new device costs no wait for the database's thread."""
        places = {device: self._places.get(device) for device in devices if device in self._saved}
        apply = self._change_log.applier()

        def look_up() -> dict[str, _Found]:
            if None in places.values():
                apply()
            return self._database.transact(
                lambda: {d: self._read_one(d, places[d]) for d in places}
            )

        return await self._database.call(look_up) if places else {}

    def _read_one(self, device: str, place: Place | None) -> _Found:
        if place:
            return (record.payload, record.crc) if (record := place.read()) else _MISSING
        statement = "SELECT payload, crc FROM checkpoints WHERE device = ?"
        return self._db.execute(statement, (device,)).fetchone() or _MISSING

    def _must_have_checkpoint(self, device: str) -> bool:
        """Tell whether a device without a checkpoint has lost one, or is merely new.

        Entries leave the log only when a checkpoint is written. A named patient, a discharge and
        an alert are each committed with one.
        """
        if self._db.execute(f"{_WITH_CHECKPOINT} AND device = ?", (device,)).fetchone():
            return True
        row = self._db.execute(
            "SELECT standing, done, done IN (SELECT seq FROM journal) FROM devices "
            "WHERE device = ?",
            (device,),
        ).fetchone()
        if row is None:
            return False
        fields, done, is_in_table = row
        try:
            summary = DeviceSummary.from_stored(device, 0, json.loads(fields), None)
        except (ValueError, TypeError):
            return True
        is_last_entry_in_log = is_in_table or done in self._places
        return not is_last_entry_in_log or bool(
            summary.patient or summary.stay or summary.open_kinds
        )
