"""What commits change in the database's tables.

A commit is durable once its `Changes` are in the log. The tables follow some seconds later, in one
transaction for many commits, so that their pages are written far less often.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Sequence

import msgspec

from streamer.service.backends.sqlite.database import delete_rows, insert_rows
from streamer.service.backends.sqlite.records import CHANGES, Record
from streamer.service.messages import Entry, Table
from streamer.service.worker.work import WorkResult


class Changes(msgspec.Struct, omit_defaults=True):
    """The rows that some commits add and delete, at the Unix time `at`."""

    at: float = 0.0
    rows: list[tuple[Table, str, int, str]] = []
    """The table, the device, the stay and the message."""
    evidence: list[tuple[str, bool, bytes]] = []
    cleared_alert_ids: list[str] = []
    summaries: list[tuple[str, int, str, str | None]] = []
    """Rows of `devices`. A status of None leaves the stored one."""
    positions: list[tuple[str, int, int | None]] = []
    """Rows of `positions`. A device without a checkpoint is forgotten."""
    outbox: list[tuple[int, str, str, str]] = []
    delivered: list[int] = []
    digests: list[bytes] = []
    expired_digests: list[bytes] = []

    def add_result(self, result: WorkResult) -> None:
        """Add a work result's history, evidence and summary."""
        for message in result.messages:
            table: Table = "alerts" if message.channel == "alerts" else "history"
            self.rows.append((table, message.device, message.stay, message.payload))
        for row in result.rows:
            self.rows.append((row.table, row.device, row.stay, row.message))
        self.evidence += result.evidence
        self.cleared_alert_ids += result.cleared_alert_ids
        has_news = result.checkpoint or result.status or result.refusals or result.rows
        if result.summary and has_news and not result.is_forgotten:
            fields = json.dumps(result.summary.stored_fields())
            self.summaries.append((result.device, result.done, fields, result.status))

    def is_about(self, table: Table) -> bool:
        has_evidence = table == "alerts" and bool(self.evidence or self.cleared_alert_ids)
        return has_evidence or any(row[0] == table for row in self.rows)

    def to_record(self) -> Record:
        return Record.of(Entry(0, "", CHANGES, self.at, msgspec.msgpack.encode(self)))

    @classmethod
    def from_record(cls, record: Record) -> "Changes":
        return msgspec.msgpack.decode(record.payload, type=cls)


def note_applied(connection: sqlite3.Connection, segment: int, offset: int) -> None:
    connection.execute("REPLACE INTO applied VALUES (1, ?, ?)", (segment, offset))


def apply_changes(connection: sqlite3.Connection, series: Sequence[Changes]) -> None:
    _apply_history(connection, series)
    _apply_devices(connection, series)
    _apply_outbox(connection, series)
    for changes in series:
        if changes.digests or changes.expired_digests:
            run = connection.executemany
            run("DELETE FROM receipts WHERE digest = ?", zip(changes.expired_digests))
            run("INSERT OR IGNORE INTO receipts VALUES (?)", zip(changes.digests))


def _apply_history(connection: sqlite3.Connection, series: Iterable[Changes]) -> None:
    rows: dict[Table, list[tuple[object, ...]]] = {}
    for changes in series:
        for table, device, stay, message in changes.rows:
            rows.setdefault(table, []).append((None, changes.at, device, stay, message))
        for alert_id, is_clinical, packed in changes.evidence:
            values = alert_id, changes.at, is_clinical, zlib.crc32(packed), packed
            connection.execute("REPLACE INTO exhibits VALUES (NULL, ?, ?, 1, ?, ?, ?)", values)
        for alert_id in changes.cleared_alert_ids:
            connection.execute("UPDATE exhibits SET is_open = 0 WHERE alert = ?", (alert_id,))
    for table, own_rows in rows.items():
        insert_rows(connection, f"INSERT INTO {table} VALUES {{}}", own_rows)


def _apply_devices(connection: sqlite3.Connection, series: Iterable[Changes]) -> None:
    summaries: dict[str, tuple[str, int, str, str | None]] = {}
    positions: list[tuple[str, int, int | None]] = []
    for changes in series:
        for row in changes.summaries:
            earlier = summaries.get(row[0]) if row[3] is None else None
            summaries[row[0]] = (*row[:3], earlier[3]) if earlier else row
        positions += changes.positions
        for device, _, checkpoint_id in changes.positions:
            if checkpoint_id is None:
                summaries.pop(device, None)
                connection.execute("DELETE FROM devices WHERE device = ?", (device,))
    insert_rows(
        connection,
        "DELETE FROM checkpoints WHERE device IN (VALUES {})",
        [row[:1] for row in positions],
    )
    insert_rows(
        connection,
        "INSERT INTO positions VALUES {} ON CONFLICT (device) DO UPDATE SET "
        "seq = max(seq, excluded.seq), checkpoint_id = excluded.checkpoint_id",
        positions,
    )
    insert_rows(
        connection,
        "INSERT INTO devices VALUES {} ON CONFLICT (device) DO UPDATE SET "
        "done = excluded.done, standing = excluded.standing, "
        "status = coalesce(excluded.status, status)",
        list(summaries.values()),
    )


def _apply_outbox(connection: sqlite3.Connection, series: Sequence[Changes]) -> None:
    """Most messages have been delivered by now, and never reach the table."""
    rows = {row[0]: row for changes in series for row in changes.outbox}
    older = [row for changes in series for row in changes.delivered if not rows.pop(row, None)]
    delete_rows(connection, "outbox", older)
    insert_rows(connection, "INSERT INTO outbox VALUES {}", list(rows.values()))
