"""Each device's checkpoint, in the table `checkpoints`, and its summary, in `devices`."""

import json
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from streamer.protocol.topics import is_device_id
from streamer.service.backends.sqlite.database import StorePart, passes_checksum, transaction
from streamer.service.summary import DeviceSummary
from streamer.service.worker.work import UNREADABLE, WorkResult

_PROBE_BYTES = 2 << 20
_SUMMARY_REBUILT = "It is rebuilt from the device's checkpoint"


class StoredDevice(NamedTuple):
    """A device as it was found at the start. `DeviceQueue` explains the two flags."""

    summary: DeviceSummary
    needs_repair: bool
    is_summary_lost: bool


class SqliteCheckpoints(StorePart):
    """`Checkpoints`, together with the summaries that are written in the same commits."""

    @transaction
    def read(self, devices: Sequence[str]) -> dict[str, bytes]:
        checkpoints = {}
        for device in devices:
            if (checkpoint := self._read_one(device)) is not None:
                checkpoints[device] = checkpoint
        return checkpoints

    @transaction
    def set_aside(self, device: str) -> None:
        row = self._db.execute("SELECT payload FROM checkpoints WHERE device = ?", (device,))
        for (payload,) in row.fetchall():
            if payload:
                self._database.set_aside(f"checkpoint-{device}", payload)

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
                self._database.delete("devices", [rowid])
        for (device,) in self._db.execute("SELECT device FROM checkpoints").fetchall():
            is_known = device in summaries or device in lost
            if not is_known and isinstance(device, str) and is_device_id(device):
                lost[device] = DeviceSummary(device=device)
                self._database.on_damage("device_summary", f"it is missing. {_SUMMARY_REBUILT}")
        return [
            *(
                StoredDevice(s, self._read_one(d) == UNREADABLE, False)
                for d, s in summaries.items()
            ),
            *(StoredDevice(summary, True, True) for summary in lost.values()),
        ]

    def write(self, results: Sequence[WorkResult]) -> None:
        run, rows = self._db.execute, []
        for result in results:
            device, saved = result.device, result.checkpoint
            if result.is_forgotten:
                run("DELETE FROM checkpoints WHERE device = ?", (device,))
                run("DELETE FROM devices WHERE device = ?", (device,))
                continue
            if saved:
                run("REPLACE INTO checkpoints VALUES (?, ?, ?)", (device, zlib.crc32(saved), saved))
            if result.summary and (saved or result.status or result.refusals or result.rows):
                fields = json.dumps(result.summary.stored_fields())
                rows.append((device, result.done, fields, result.status))
        self._database.insert(
            "INSERT INTO devices VALUES {} ON CONFLICT (device) DO UPDATE SET "
            "done = excluded.done, standing = excluded.standing, "
            "status = coalesce(excluded.status, status)",
            rows,
        )

    def _read_one(self, device: str) -> bytes | None:
        statement = "SELECT payload, crc FROM checkpoints WHERE device = ?"
        if row := self._db.execute(statement, (device,)).fetchone():
            return row[0] if passes_checksum(*row) else UNREADABLE
        return UNREADABLE if self._must_have_checkpoint(device) else None

    def _must_have_checkpoint(self, device: str) -> bool:
        """Tell whether a device without a checkpoint has lost one, or is merely new.

        Entries leave the log only when a checkpoint is written. A named patient, a discharge and
        an alert are each committed with one.
        """
        row = self._db.execute(
            "SELECT standing, done IN (SELECT seq FROM journal) FROM devices WHERE device = ?",
            (device,),
        ).fetchone()
        if row is None:
            return False
        fields, is_last_entry_in_log = row
        try:
            summary = DeviceSummary.from_stored(device, 0, json.loads(fields), None)
        except (ValueError, TypeError):
            return True
        return not is_last_entry_in_log or bool(
            summary.patient or summary.stay or summary.open_kinds
        )
