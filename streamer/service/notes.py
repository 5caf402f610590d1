"""Notes on alerts: verdicts, acknowledgements that change nothing, and escalations.

Each is a row of the table `notes`, with the `alert`'s id and a `type`:

    {"type": "review", "kind": "pause", "verdict": "false", "note": null, "by": "Ada", ...}
    {"type": "seen", "by": "Ben", ...}
"""

import asyncio
import json
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.control import VERDICTS
from streamer.protocol.events import format_time, to_json
from streamer.service.errors import StorageError
from streamer.service.messages import HistoryRow, NewRow
from streamer.service.metrics import Metrics
from streamer.service.rows import ReadPage, newest_first

_FOLLOW_S, _READ_AGAIN_S = 2.0, 600.0


def note_row(
    device: str,
    stay: int,
    alert_id: str,
    note_type: str,
    body: Mapping[str, object],
    cause: int = 0,
) -> NewRow:
    return NewRow(
        "notes", device, stay, to_json({"type": note_type, "alert": alert_id, **body}), cause
    )


async def notes_on(
    read: ReadPage, device: str, alert_id: str, since: float
) -> list[dict[str, Any]]:
    """Return the notes on an alert from the Unix time `since`, oldest first, with their `time`."""
    notes = []
    async for row in newest_first(read, "notes", device):
        if row.at < since:
            break
        if (note := json.loads(row.message)).get("alert") == alert_id:
            notes.append(note | {"time": format_time(row.at * 1e6)})
    return notes[::-1]


class Verdict(NamedTuple):
    kind: str
    verdict: str


class Verdicts:
    """The latest verdict on each alert, and the metrics that count them. It follows the table."""

    def __init__(self, read: ReadPage, metrics: Metrics) -> None:
        self._read = read
        self._metrics = metrics
        self._latest: dict[str, Verdict] = {}
        self._newest: HistoryRow | None = None
        self._read_whole_at = -_READ_AGAIN_S
        self._lock = asyncio.Lock()

    async def run(self) -> None:
        """Keep the metrics up to date until cancelled."""
        while True:
            with suppress(StorageError):
                await self.latest()
            await asyncio.sleep(_FOLLOW_S)

    async def latest(self) -> Mapping[str, Verdict]:
        """Return them by the alerts' ids. A deleted one may stay for ten minutes."""
        async with self._lock:
            is_fresh = time.monotonic() - self._read_whole_at < _READ_AGAIN_S
            rows, is_whole = list[HistoryRow](), True
            async for row in newest_first(self._read, "notes", None, first_page=2):
                if is_fresh and row == self._newest:
                    is_whole = False
                    break
                rows.append(row)
            if is_whole:
                self._latest, self._newest, self._read_whole_at = {}, None, time.monotonic()
            for self._newest in reversed(rows):
                note = json.loads(self._newest.message)
                if note.get("type") == "review":
                    self._latest[note["alert"]] = Verdict(note["kind"], note["verdict"])
            if rows or is_whole:
                self._count()
            return self._latest

    def _count(self) -> None:
        counts = Counter(self._latest.values())
        for kind in ALERT_KINDS:
            for verdict in VERDICTS:
                self._metrics.reviews.labels(kind, verdict).set(counts[Verdict(kind, verdict)])
            n_true, n_false = (counts[Verdict(kind, each)] for each in ("true", "false"))
            share = n_false / (n_true + n_false) if n_true + n_false else float("nan")
            self._metrics.false_share.labels(kind).set(share)
