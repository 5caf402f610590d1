"""The spool: the frames that have no receipt yet, in an SQLite file.

SQLite gives atomic writes, and a lock that ends with its process, on every operating system.
"""

import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE gateway (device TEXT NOT NULL, ahead_until_us INTEGER NOT NULL);
CREATE TABLE frames (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    session TEXT NOT NULL,
    first_index INTEGER NOT NULL,
    end_index INTEGER NOT NULL,
    payload BLOB NOT NULL,
    event BLOB,
    spooled_unix_s REAL NOT NULL
);
CREATE INDEX frames_by_position ON frames (session, first_index);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class GatewayError(Exception):
    """The gateway cannot go on. The text says why."""


class Spooled(NamedTuple):
    """A frame in MessagePack. One without samples ends its session, or goes with an `event`."""

    session: str
    first_index: int
    end_index: int
    payload: bytes
    event: bytes | None = None
    id: int = 0

    @property
    def is_empty(self) -> bool:
        return self.first_index == self.end_index


class Spool:
    """One device's spool. Any thread may use it. Every method can raise `GatewayError`."""

    def __init__(self, folder: Path, device: str) -> None:
        self.folder = folder
        self._lock = threading.Lock()
        path = folder / "spool.sqlite"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not path.exists():
                path.touch(mode=0o600)
            self._db = sqlite3.connect(path, timeout=1, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise GatewayError(f"cannot open the spool {folder}: {error}") from None
        try:
            self._prepare(device)
        except GatewayError:
            self._db.close()
            raise

    def _prepare(self, device: str) -> None:
        with self._transaction() as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT_VERSION:
                raise GatewayError(
                    f"the spool {self.folder} has format {version}, from a newer ecg-gateway"
                )
            db.execute("PRAGMA auto_vacuum = FULL")
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA secure_delete = ON")
            if not version:
                db.executescript(_SCHEMA)
            owner = db.execute("SELECT device FROM gateway").fetchone()
            if owner == (device,):
                return
            if owner and db.execute("SELECT 1 FROM frames LIMIT 1").fetchone():
                raise GatewayError(
                    f"the spool {self.folder} still holds signal of the device {owner[0]}: "
                    "give each device its own"
                )
            db.execute("DELETE FROM gateway")
            db.execute("INSERT INTO gateway VALUES (?, 0)", (device,))

    def add(self, frames: Iterable[Spooled], ahead_until_us: int = 0) -> None:
        """Store all of the frames or none. They are on the disk when this returns."""
        with self._transaction() as db:
            rows = [(*frame[:-1], time.time()) for frame in frames]
            db.executemany("INSERT INTO frames VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)
            if ahead_until_us:
                db.execute("UPDATE gateway SET ahead_until_us = ?", (ahead_until_us,))

    def ahead_until_us(self) -> int:
        """Return the end of the last signal that came faster than real time, in Unix time."""
        return self._number("SELECT ahead_until_us FROM gateway")

    def newest_id(self, before_unix_s: float = float("inf")) -> int:
        """Return the id of the newest frame that was spooled before that time, or 0."""
        query = "SELECT id FROM frames WHERE spooled_unix_s < ? ORDER BY id DESC LIMIT 1"
        return self._number(query, before_unix_s)

    def read(self, after_id: int, count: int) -> list[Spooled]:
        query = (
            "SELECT session, first_index, end_index, payload, event, id FROM frames "
            "WHERE id > ? ORDER BY id LIMIT ?"
        )
        with self._transaction() as db:
            return [Spooled(*row) for row in db.execute(query, (after_id, count))]

    def delete(
        self, session: str, stored: Iterable[tuple[int, int]], ids: Iterable[int]
    ) -> set[int]:
        """Delete the frames whose samples all lie in a `stored` range, and those with these ids.
        Return the ids of both."""
        query = (
            "SELECT id FROM frames WHERE session = ? AND first_index BETWEEN ? AND ? "
            "AND end_index <= ? AND first_index < end_index"
        )
        with self._transaction() as db:
            found = set(ids)
            for first, end in stored:
                found.update(row[0] for row in db.execute(query, (session, first, end, end)))
            db.executemany("DELETE FROM frames WHERE id = ?", [(each,) for each in found])
            return found

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def _number(self, query: str, *values: float) -> int:
        with self._transaction() as db:
            row = db.execute(query, values).fetchone()
            return row[0] if row else 0

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._db:
                yield self._db
        except sqlite3.Error as error:
            raise GatewayError(f"the spool {self.folder} {_explain(error)}") from None


def _explain(error: sqlite3.Error) -> str:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith("SQLITE_BUSY"):
        return "is in use by another gateway"
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        return (
            f"cannot be written: the disk is full or failing ({error}). What it holds is kept. "
            "Make room, and start the gateway again"
        )
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return f"is damaged ({error}). Move it away, and start the gateway again"
    return f"cannot be used: {error}"
