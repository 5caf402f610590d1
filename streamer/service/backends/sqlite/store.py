"""Everything that the running service reads and writes, on one thread. Each call is one commit."""

import asyncio
import json
import sqlite3
import time
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import wraps
from itertools import chain
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from streamer.service.backends.sqlite import history as exhibits
from streamer.service.backends.sqlite.database import (
    damaged,
    database_errors,
    open_database,
    upgrade,
)
from streamer.service.messages import WEBHOOK, Entry, Outbound
from streamer.service.store import Table
from streamer.service.worker.work import Outcome, Standing

_P = ParamSpec("_P")
_T = TypeVar("_T")

_PRUNED_ROWS = 5000
_INSERTED_ROWS = 32
_ROOM_BYTES = 2 << 20


@dataclass(frozen=True)
class Stored:
    """What an earlier run left: each device's `done`, standing and status; the device, `seq` and
    size of each journal entry; the outbox by row; and the receipts."""

    devices: dict[str, tuple[int, Standing, str | None]]
    journal: list[tuple[str, int, int]]
    outbox: dict[int, Outbound]
    receipts: list[bytes]


def _transaction(
    method: Callable[Concatenate["SqliteStore", _P], _T],
) -> Callable[Concatenate["SqliteStore", _P], Awaitable[_T]]:
    @wraps(method)
    def submit(store: "SqliteStore", /, *arguments: _P.args, **named: _P.kwargs) -> Awaitable[_T]:
        def run() -> _T:
            with database_errors(store.path), store._db:
                return method(store, *arguments, **named)

        return asyncio.get_running_loop().run_in_executor(store._thread, run)

    return submit


class SqliteStore:
    """A `Store`, which also has the journal. Every method is to be awaited."""

    def __init__(self, path: Path | None, db: sqlite3.Connection, thread: ThreadPoolExecutor):
        self.path = path
        self.place = str(path or "the temporary database")
        self._db = db
        self._thread = thread

    @_transaction
    def recall(self) -> Stored:
        """The first call. An older format is upgraded only once it has proved readable."""
        rows = self._db.execute
        try:
            devices = {
                device: (done, _standing(standing), status and json.loads(status) and status)
                for device, done, standing, status in rows("SELECT * FROM devices")
            }
        except (ValueError, TypeError, KeyError):
            raise damaged(self.path, "a row of the table devices cannot be read") from None
        stored = Stored(
            devices,
            rows("SELECT device, seq, length(payload) FROM journal ORDER BY seq").fetchall(),
            {row: Outbound(*rest) for row, *rest in rows("SELECT * FROM outbox ORDER BY id")},
            [digest for (digest,) in rows("SELECT digest FROM receipts")],
        )
        upgrade(self._db)
        return stored

    @_transaction
    def prove_room(self) -> None:
        """Fail unless the disk takes more than the largest message."""
        filler = bytes(_ROOM_BYTES)
        self._db.execute("REPLACE INTO checkpoints VALUES ('', ?, ?)", (zlib.crc32(filler), filler))
        self._db.commit()
        self._db.execute("DELETE FROM checkpoints WHERE device = ''")

    @_transaction
    def append(self, entries: Sequence[Entry], receipts: Collection[bytes]) -> None:
        rows = [(*e[:4], *e[5:], zlib.crc32(e.payload), e.payload) for e in entries]
        self._insert("INSERT INTO journal VALUES {}", rows)
        self._insert("INSERT OR IGNORE INTO receipts VALUES {}", list(zip(receipts)))

    @_transaction
    def fetch(
        self, wanted: Mapping[str, Sequence[int]], devices: Sequence[str]
    ) -> tuple[dict[int, Entry], dict[str, bytes]]:
        seqs = list(chain.from_iterable(wanted.values()))
        rows = self._db.execute(
            "SELECT seq, device, kind, at, payload, is_retained, is_redelivered, crc FROM journal "
            "WHERE seq IN (SELECT value FROM json_each(?))",
            (json.dumps(seqs),),
        ).fetchall()
        saved = self._db.execute(
            "SELECT device, payload, crc FROM checkpoints "
            "WHERE device IN (SELECT value FROM json_each(?))",
            (json.dumps(devices),),
        ).fetchall()
        sums = [(row[4], row[7]) for row in rows] + [row[1:] for row in saved]
        if len(rows) != len(seqs) or any(zlib.crc32(payload) != crc for payload, crc in sums):
            raise damaged(self.path, "an entry or a checkpoint is missing, or fails its checksum")
        return {row[0]: Entry(*row[:7]) for row in rows}, {row[0]: row[1] for row in saved}

    @_transaction
    def commit(
        self, outcomes: Sequence[Outcome], spent: Mapping[str, list[int]]
    ) -> list[list[int]]:
        self._delete("journal", list(chain.from_iterable(spent.values())))
        rows = iter(self._keep_reports([pair for each in outcomes for pair in each.reports]))
        self._keep_devices(outcomes)
        exhibits.keep(self._db, outcomes)
        return [[next(rows) for _ in outcome.reports] for outcome in outcomes]

    @_transaction
    def condemn(self, _device: str, seq: int) -> None:
        self._db.execute("UPDATE journal SET kind = 'fault' WHERE seq = ?", (seq,))

    @_transaction
    def tidy(self, confirmed: Collection[int], receipts: Collection[bytes]) -> None:
        """Drop what the broker has confirmed, and receipts that it can no longer test."""
        self._delete("outbox", confirmed)
        self._db.executemany("DELETE FROM receipts WHERE digest = ?", zip(receipts))

    @_transaction
    def prune(self, before: float, keep_rows: int, keep_exhibits: int) -> None:
        """Drop some of the oldest history that is from `before`, or beyond these numbers."""
        exhibits.prune(self._db, before, keep_exhibits)
        for table in ("history", "alerts"):
            first = self._db.execute(f"SELECT id, at FROM {table} ORDER BY id LIMIT 1").fetchone()
            (last,) = self._db.execute(f"SELECT max(id) FROM {table}").fetchone()
            if first and (first[1] < before or first[0] <= last - keep_rows):
                self._db.execute(
                    f"DELETE FROM {table} WHERE id < ? AND (at < ? OR id <= ?)",
                    (first[0] + _PRUNED_ROWS, before, last - keep_rows),
                )

    @_transaction
    def read(
        self, table: Table, before: int, limit: int, /, **equal: str | int
    ) -> list[tuple[int, float, str]]:
        wanted = "".join(f" AND {column} = :{column}" for column in equal)
        return self._db.execute(
            f"SELECT id, at, message FROM {table} WHERE id < :before{wanted} "
            "ORDER BY id DESC LIMIT :limit",
            {"before": before, "limit": limit, **equal},
        ).fetchall()

    @_transaction
    def find_alert(self, alert: str) -> tuple[list[tuple[float, int, str]], bytes | None]:
        changes = self._db.execute(
            "SELECT at, stay, message FROM alerts WHERE json_extract(message, '$.id') = ? "
            "ORDER BY id LIMIT 100",
            (alert,),
        ).fetchall()
        packed, is_whole = exhibits.find(self._db, alert)
        if not is_whole:
            raise damaged(self.path, "an alert's strips fail their checksum")
        return changes, packed

    def _keep_reports(self, reports: list[tuple[Outbound, int]]) -> range:
        now = time.time()
        kept: dict[Table, list[tuple[object, ...]]] = {"history": [], "alerts": []}
        for report, stay in reports:
            table: Table = "alerts" if report.channel == "alerts" else "history"
            if report.channel != WEBHOOK:
                kept[table].append((None, now, report.device, stay, report.payload))
        for table, values in kept.items():
            self._insert(f"INSERT INTO {table} VALUES {{}}", values)
        (first,) = self._db.execute("SELECT coalesce(max(id), 0) + 1 FROM outbox").fetchone()
        letters = [(row, *report[:3]) for row, (report, _) in enumerate(reports, first)]
        self._insert("INSERT INTO outbox VALUES {}", letters)
        return range(first, first + len(reports))

    def _keep_devices(self, outcomes: Sequence[Outcome]) -> None:
        run, rows = self._db.execute, []
        for outcome in outcomes:
            device, saved = outcome.device, outcome.checkpoint
            if outcome.is_gone:
                run("DELETE FROM checkpoints WHERE device = ?", (device,))
                run("DELETE FROM devices WHERE device = ?", (device,))
                continue
            if saved:
                run("REPLACE INTO checkpoints VALUES (?, ?, ?)", (device, zlib.crc32(saved), saved))
            if outcome.standing and (saved or outcome.status or outcome.refusals):
                standing = json.dumps(vars(outcome.standing))
                rows.append((device, outcome.done, standing, outcome.status))
        self._insert(
            "INSERT INTO devices VALUES {} ON CONFLICT (device) DO UPDATE SET "
            "done = excluded.done, standing = excluded.standing, "
            "status = coalesce(excluded.status, status)",
            rows,
        )

    def _insert(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Many rows a statement: `executemany` would hand over the interpreter's lock for each."""
        for start in range(0, len(rows), _INSERTED_ROWS):
            some = rows[start : start + _INSERTED_ROWS]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._db.execute(statement.format(marks), list(chain.from_iterable(some)))

    def _delete(self, table: str, rows: Collection[int]) -> None:
        if rows:
            self._db.execute(
                f"DELETE FROM {table} WHERE rowid IN (SELECT value FROM json_each(?))",
                (json.dumps(list(rows)),),
            )


@asynccontextmanager
async def open_store(path: Path | None) -> AsyncIterator[SqliteStore]:
    """Check and open the database, which is a temporary one without a path."""
    loop = asyncio.get_running_loop()
    with ThreadPoolExecutor(1, thread_name_prefix="store") as thread:
        with database_errors(path):
            connection = await loop.run_in_executor(thread, open_database, path)
        try:
            yield SqliteStore(path, connection, thread)
        finally:
            await loop.run_in_executor(thread, connection.close)


def _standing(text: str) -> Standing:
    values = json.loads(text)
    return Standing(**values | {"open_kinds": tuple(values["open_kinds"])})
