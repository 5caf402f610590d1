"""Each `Table`, and alert evidence, in `exhibits`."""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from streamer.service.backends.sqlite.change_log import ChangeLog
from streamer.service.backends.sqlite.database import (
    Database,
    StorePart,
    delete_rows,
    is_unix_time,
    passes_checksum,
    transaction,
)
from streamer.service.messages import HistoryRow, NewRow, Table
from streamer.service.store import AlertHistory, is_intact_message, names_patient, unpack_evidence
from streamer.views.encoding import View

# The most rows of a table in one step of pruning or erasing, so that it never delays a commit long.
_PRUNED_ROWS, _PRUNED_EVIDENCE = 5000, 20
_MAX_ALERT_CHANGES = 100


class SqliteHistory(StorePart):
    """A `History` that also enforces the limits on what is kept."""

    def __init__(self, database: Database, change_log: ChangeLog) -> None:
        super().__init__(database)
        self._change_log = change_log
        self._known_damage: set[tuple[Table, int]] = set()

    async def read(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None
    ) -> list[HistoryRow]:
        await self._change_log.apply_if_about(table)
        return await self._read(table, before, limit, device, stay)

    async def find_alert(self, alert_id: str) -> AlertHistory:
        await self._change_log.apply_if_about("alerts")
        return await self._find_alert(alert_id)

    async def append(self, rows: Sequence[NewRow]) -> None:
        for table in {row.table for row in rows}:
            await self._change_log.apply_if_about(table)
        await self._append(rows)

    @transaction
    def erase_rows(self, table: Table, ids: Collection[int]) -> None:
        delete_rows(self._db, table, ids)

    async def erase_stay(self, table: Table, device: str, stay: int) -> None:
        await self._change_log.apply_if_about(table)
        while await self._erase_some(table, device, stay):
            pass

    async def erase_evidence(self, alert_ids: Collection[str]) -> None:
        await self._change_log.apply_if_about("alerts")
        for alert_id in alert_ids:
            await self._erase_evidence(alert_id)

    async def find_evidence(self, patient: str) -> list[str]:
        await self._change_log.apply_if_about("alerts")
        found, last_id = list[str](), 0
        while rows := await self._read_evidence_after(last_id):
            found += [alert for _, alert, packed in rows if names_patient(packed, patient)]
            last_id = rows[-1][0]
        return found

    @transaction
    def prune(self, before: float, keep_rows: int, keep_evidence: int) -> None:
        """Delete some of what is older than `before`, or beyond these numbers.

        The evidence of open alerts always stays. That of clinical and of technical alerts is
        counted separately, so that a run of technical alerts cannot push out the others. A table
        may have up to 1% more than `keep_rows`.
        """
        run = self._db.execute
        for is_clinical in (0, 1):
            cleared = f"SELECT id FROM exhibits WHERE is_open = 0 AND is_clinical = {is_clinical}"
            limit = f"LIMIT {_PRUNED_EVIDENCE}"
            rows = run(f"{cleared} AND at < ? {limit}", (before,)).fetchall()
            rows += run(f"{cleared} ORDER BY at DESC {limit} OFFSET ?", (keep_evidence,)).fetchall()
            delete_rows(self._db, "exhibits", [row_id for (row_id,) in rows])
        for table in ("history", "alerts", "notes"):
            oldest = run(
                f"SELECT id, at < ? FROM {table} ORDER BY id LIMIT 1", (before,)
            ).fetchone()
            if oldest is None:
                continue
            first_id, is_expired = oldest
            (last_id,) = run(f"SELECT max(id) FROM {table}").fetchone()
            # Each device's rows share pages of the index, so many at once cost far fewer writes.
            slack = min(keep_rows // 100, _PRUNED_ROWS - 1)
            if is_expired or first_id <= last_id - keep_rows - slack:
                run(
                    f"DELETE FROM {table} WHERE id < ? AND (at < ? OR id <= ?)",
                    (first_id + _PRUNED_ROWS, before, last_id - keep_rows),
                )

    @transaction
    def _read(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None
    ) -> list[HistoryRow]:
        filters = " AND device = :device" * (device is not None)
        filters += " AND stay = :stay" * (stay is not None)
        statement = f"SELECT id, at, stay, message FROM {table} WHERE id < :before{filters}"
        values = {"before": before, "device": device, "stay": stay}
        with closing(self._db.execute(f"{statement} ORDER BY id DESC", values)) as rows:
            return list(islice(self._intact(table, rows), limit))

    @transaction
    def _find_alert(self, alert_id: str) -> AlertHistory:
        rows = self._db.execute(
            "SELECT id, at, stay, message FROM alerts WHERE json_extract(message, '$.id') = ? "
            "ORDER BY id LIMIT ?",
            (alert_id, _MAX_ALERT_CHANGES),
        ).fetchall()
        return AlertHistory(list(self._intact("alerts", rows)), self._read_evidence(alert_id))

    @transaction
    def _append(self, rows: Sequence[NewRow]) -> None:
        for table, device, stay, message, _ in rows:
            values = time.time(), device, stay, message
            self._db.execute(f"INSERT INTO {table} VALUES (NULL, ?, ?, ?, ?)", values)

    @transaction
    def _erase_some(self, table: Table, device: str, stay: int) -> int:
        some = f"SELECT id FROM {table} WHERE device = ? AND stay = ? LIMIT {_PRUNED_ROWS}"
        return self._db.execute(
            f"DELETE FROM {table} WHERE id IN ({some})", (device, stay)
        ).rowcount

    @transaction
    def _erase_evidence(self, alert_id: str) -> None:
        self._db.execute("DELETE FROM exhibits WHERE alert = ?", (alert_id,))

    @transaction
    def _read_evidence_after(self, last_id: int) -> list[tuple[int, str, bytes]]:
        columns = "id, alert, coalesce(CAST(payload AS BLOB), x'')"
        statement = f"SELECT {columns} FROM exhibits WHERE id > ? ORDER BY id LIMIT ?"
        return self._db.execute(statement, (last_id, _PRUNED_EVIDENCE)).fetchall()

    def _intact(self, table: Table, rows: Iterable[Any]) -> Iterator[HistoryRow]:
        """Leave out damaged rows. They stay in the table until they are pruned."""
        for row in map(HistoryRow._make, rows):
            if is_intact_message(row.message) and is_unix_time(row.at) and type(row.stay) is int:
                yield row
            elif (table, row.id) not in self._known_damage:
                self._known_damage.add((table, row.id))
                self._database.on_damage("history_row", f"row {row.id} of {table} is left out")

    def _read_evidence(self, alert_id: str) -> View | None:
        statement = "SELECT id, payload, crc FROM exhibits WHERE alert = ?"
        if (row := self._db.execute(statement, (alert_id,)).fetchone()) is None:
            return None
        row_id, packed, crc = row
        if passes_checksum(packed, crc) and (evidence := unpack_evidence(packed)):
            return evidence
        self._database.set_aside(f"evidence-{row_id}", packed)
        self._database.on_damage("alert_evidence", "it is set aside, and its alert has no strips")
        delete_rows(self._db, "exhibits", [row_id])
        return None
