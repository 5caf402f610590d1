"""The SQLite file: its tables, its version, and the checks before anything is written to it."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from streamer.service.errors import StartupError, StorageError
from streamer.service.runtime.folder import disk_errors, write_whole

FORMAT = 2
"""Covers the tables, the kinds of `Entry`, the fields of `Standing`, the parts of a checkpoint,
and the keys of an exhibit."""

_FORMAT_1 = """
-- What has arrived since each device's checkpoint. `crc` is that of the payload.
CREATE TABLE journal (
    seq INTEGER PRIMARY KEY, device TEXT NOT NULL, kind TEXT NOT NULL, at REAL NOT NULL,
    is_retained INTEGER NOT NULL, is_redelivered INTEGER NOT NULL,
    crc INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE TABLE checkpoints (device TEXT PRIMARY KEY, crc INTEGER NOT NULL, payload BLOB NOT NULL);
-- The output of the entries up to `done` is in the outbox, or has left it.
CREATE TABLE devices (
    device TEXT PRIMARY KEY, done INTEGER NOT NULL, standing TEXT NOT NULL, status TEXT);
-- Digests of recent commands and profiles, by which a redelivery is known.
CREATE TABLE receipts (digest BLOB PRIMARY KEY);
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY, device TEXT NOT NULL, channel TEXT NOT NULL, message TEXT NOT NULL);
CREATE TABLE history (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, device TEXT NOT NULL, stay INTEGER NOT NULL,
    message TEXT NOT NULL);
CREATE INDEX history_by_device ON history (device, stay);
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, device TEXT NOT NULL, stay INTEGER NOT NULL,
    message TEXT NOT NULL);
CREATE INDEX alerts_by_device ON alerts (device);
"""
_TO_FORMAT_2 = """
CREATE INDEX alerts_by_id ON alerts (json_extract(message, '$.id'));
-- What was seen when an alert was raised, as a packed view. `crc` is that of the payload.
CREATE TABLE exhibits (
    id INTEGER PRIMARY KEY, alert TEXT NOT NULL UNIQUE, at REAL NOT NULL, is_open INTEGER NOT NULL,
    is_clinical INTEGER NOT NULL, crc INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE INDEX exhibits_by_age ON exhibits (is_open, is_clinical, at);
PRAGMA user_version = 2;
"""
_SCHEMA = _FORMAT_1 + _TO_FORMAT_2
_PAGE_BYTES = 8192  # of a new file: fewer system calls than 4 KiB, and less written than 16
_WAL_BYTES = 16 << 20  # copied into the file at this size


def open_database(path: Path | None) -> sqlite3.Connection:
    """Open or create the file. Without a path it has no name, so no crash leaves it behind."""
    if path is None:
        connection = sqlite3.connect("")
        connection.executescript(f"PRAGMA journal_mode = MEMORY; {_SCHEMA}")
        return connection
    with disk_errors(path.parent):
        if not path.exists():
            _create(path)
    check(path)
    connection = sqlite3.connect(path)
    (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;"
        f"PRAGMA wal_autocheckpoint = {_WAL_BYTES // page_bytes};"
        f"PRAGMA journal_size_limit = {2 * _WAL_BYTES}"
    )
    return connection


def upgrade(connection: sqlite3.Connection) -> None:
    """Bring an older file to the present format, wholly or not at all."""
    if connection.execute("PRAGMA user_version").fetchone() == (1,):
        connection.executescript(f"BEGIN; {_TO_FORMAT_2} COMMIT;")


def read_only(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True))


def check(path: Path) -> None:
    """Read the whole file without changing it, and raise if it cannot be trusted."""
    if not path.stat().st_size:  # SQLite would call it new, and delete its write-ahead log
        raise damaged(path, "it is empty")
    with read_only(path) as connection:
        connection.execute("BEGIN")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise StartupError(f"{path} has format {version}; this version reads 1 to {FORMAT}")
        if version < 1:
            raise damaged(path, "it is not this service's database")
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(path, verdict.splitlines()[-1])
        for table in ("journal", "checkpoints"):
            for row, crc, payload in connection.execute(f"SELECT rowid, crc, payload FROM {table}"):
                if not isinstance(payload, bytes) or zlib.crc32(payload) != crc:
                    raise damaged(path, f"row {row} of the table {table} fails its checksum")


def damaged(path: Path | None, cause: str) -> StorageError:
    return StorageError(f"{path} is damaged ({cause}): restore a backup, or move it aside")


@contextmanager
def database_errors(path: Path | None) -> Iterator[None]:
    """Put SQLite's errors in an operator's words."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        name = path or "the temporary database"
        match getattr(error, "sqlite_errorcode", 0) & 0xFF:
            case sqlite3.SQLITE_FULL:
                text = f"the disk is full: {name} cannot grow. Free some space"
            case sqlite3.SQLITE_IOERR:
                text = f"cannot read or write {name} ({error}): is the disk full, or failing?"
            case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_BUSY:
                text = f"cannot use {name} ({error}): check its owner, its disk and who has it open"
            case 0:
                raise damaged(path, "a value cannot be read") from None
            case _:
                raise damaged(path, str(error)) from None
        raise StorageError(text) from None


def _create(path: Path) -> None:
    log = path.with_name(f"{path.name}-wal")
    if log.exists() and log.stat().st_size:
        raise StorageError(f"{path} is missing beside {log.name}: restore it, or move both aside")
    with closing(sqlite3.connect(":memory:")) as empty:
        empty.executescript(f"PRAGMA page_size = {_PAGE_BYTES}; {_SCHEMA}")
        write_whole(path, empty.serialize())
