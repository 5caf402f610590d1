"""The table of exhibits. Each function runs within one of the store's transactions."""

import sqlite3
import time
import zlib
from collections.abc import Sequence

from streamer.service.worker.work import Outcome


def keep(db: sqlite3.Connection, outcomes: Sequence[Outcome]) -> None:
    for outcome in outcomes:
        for alert, is_clinical, packed in outcome.exhibits:
            values = alert, time.time(), is_clinical, zlib.crc32(packed), packed
            db.execute("REPLACE INTO exhibits VALUES (NULL, ?, ?, 1, ?, ?, ?)", values)
        for alert in outcome.cleared:
            db.execute("UPDATE exhibits SET is_open = 0 WHERE alert = ?", (alert,))


def prune(db: sqlite3.Connection, before: float, most: int) -> None:
    """Of cleared alerts, keep the `most` newest clinical ones, and as many technical ones."""
    for is_clinical in (0, 1):
        cleared = f"SELECT id FROM exhibits WHERE is_open = 0 AND is_clinical = {is_clinical}"
        rows = db.execute(f"{cleared} AND at < ? LIMIT 20", (before,)).fetchall()
        rows += db.execute(f"{cleared} ORDER BY at DESC LIMIT 20 OFFSET ?", (most,)).fetchall()
        if rows:
            db.executemany("DELETE FROM exhibits WHERE id = ?", rows)


def find(db: sqlite3.Connection, alert: str) -> tuple[bytes | None, bool]:
    """Return an alert's exhibit if it is kept, and whether it passes its checksum."""
    row = db.execute("SELECT payload, crc FROM exhibits WHERE alert = ?", (alert,)).fetchone()
    return (row[0], zlib.crc32(row[0]) == row[1]) if row else (None, True)
