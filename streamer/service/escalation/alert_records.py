"""What the history says of a device's recent alerts. Escalation keeps no other state."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamer.service.messages import HistoryRow, Table
from streamer.service.rows import ReadPage, newest_first

_MOST_ROWS = 2000


@dataclass(eq=False)
class AlertRecord:
    """`alert` is the last change, and `escalations` are the notes of that type.

    The times are Unix times at which rows were stored. `seen_at` is the last acknowledgement's.
    """

    alert: Mapping[str, Any]
    stay: int
    raised_at: float
    cleared_at: float | None = None
    seen_at: float | None = None
    escalations: list[dict[str, Any]] = field(default_factory=list)

    @property
    def is_urgent(self) -> bool:
        return self.alert.get("severity") == "urgent"

    @property
    def evidence(self) -> Mapping[str, Any]:
        return self.alert.get("evidence", {})


async def read_records(
    read: ReadPage, device: str, fallbacks: Mapping[str, AlertRecord]
) -> dict[str, AlertRecord]:
    """Return the records by the alerts' ids. `fallbacks` stand in for those that are not kept."""
    records: dict[str, AlertRecord] = {}
    for row, alert in await _recent(read, "alerts", device):
        record = records.setdefault(alert["id"], AlertRecord(alert, row.stay, row.at))
        record.alert = alert
        if alert["state"] == "acknowledged":
            record.seen_at = row.at
        elif alert["state"] == "cleared":
            record.cleared_at = row.at
    records = {**fallbacks, **records}
    for row, note in await _recent(read, "notes", device):
        if (noted := records.get(note.get("alert", ""))) is None:
            continue
        if note["type"] == "seen":
            noted.seen_at = max(row.at, noted.seen_at or 0.0)
        elif note["type"] == "escalation":
            noted.escalations.append(note)
    return records


async def _recent(
    read: ReadPage, table: Table, device: str
) -> list[tuple[HistoryRow, dict[str, Any]]]:
    """Return the newest rows and their messages, oldest first."""
    rows = []
    async for row in newest_first(read, table, device):
        rows.append((row, json.loads(row.message)))
        if len(rows) == _MOST_ROWS:
            break
    return rows[::-1]
