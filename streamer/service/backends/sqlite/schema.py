"""The file `state.db`: its tables, its format number, and the checks before it is written to."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from streamer.durable_files import write_atomically
from streamer.service.errors import StartupError, StorageError

FORMAT = 4
"""Covers the tables, the log's `Changes`, `EntryKind`, the stored fields of `DeviceSummary`, and
the keys of alert evidence. Each part of a checkpoint has a version of its own."""

_FORMAT_1 = """
-- The entries of the log that are in no segment file. `crc` is the payload's CRC-32.
CREATE TABLE journal (
    seq INTEGER PRIMARY KEY, device TEXT NOT NULL, kind TEXT NOT NULL, at REAL NOT NULL,
    is_retained INTEGER NOT NULL, is_redelivered INTEGER NOT NULL,
    crc INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE TABLE checkpoints (device TEXT PRIMARY KEY, crc INTEGER NOT NULL, payload BLOB NOT NULL);
-- Each device's summary. The output of its entries up to `done` is committed.
CREATE TABLE devices (
    device TEXT PRIMARY KEY, done INTEGER NOT NULL, standing TEXT NOT NULL, status TEXT);
-- Digests of recent commands and profiles, by which a redelivery is recognised.
CREATE TABLE receipts (digest BLOB PRIMARY KEY);
-- Undelivered messages. `channel` holds the route, which names the sink too, and the stay.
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
-- Each alert's evidence, as a packed view. `crc` is the payload's CRC-32.
CREATE TABLE exhibits (
    id INTEGER PRIMARY KEY, alert TEXT NOT NULL UNIQUE, at REAL NOT NULL, is_open INTEGER NOT NULL,
    is_clinical INTEGER NOT NULL, crc INTEGER NOT NULL, payload BLOB NOT NULL);
CREATE INDEX exhibits_by_age ON exhibits (is_open, is_clinical, at);
PRAGMA user_version = 2;
"""
_TO_FORMAT_3 = """
CREATE TABLE audit (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, device TEXT NOT NULL, stay INTEGER NOT NULL,
    message TEXT NOT NULL);
CREATE INDEX audit_by_device ON audit (device);
CREATE TRIGGER audit_is_not_changed BEFORE UPDATE ON audit
    BEGIN SELECT raise(ABORT, 'the audit trail is append-only'); END;
CREATE TRIGGER audit_is_not_deleted BEFORE DELETE ON audit
    BEGIN SELECT raise(ABORT, 'the audit trail is append-only'); END;
CREATE TABLE stays (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, device TEXT NOT NULL, stay INTEGER NOT NULL,
    message TEXT NOT NULL);
CREATE INDEX stays_by_device ON stays (device);
CREATE TABLE notes (
    id INTEGER PRIMARY KEY, at REAL NOT NULL, device TEXT NOT NULL, stay INTEGER NOT NULL,
    message TEXT NOT NULL);
CREATE INDEX notes_by_device ON notes (device);
-- `name` is [kind, key]. Both columns are JSON.
CREATE TABLE key_values (name TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = 3;
"""
_TO_FORMAT_4 = """
-- Each device's checkpoint includes its entries up to `seq`. Unless `checkpoints` has it, it is the
-- log's record with this id. A device without an id has been forgotten.
CREATE TABLE positions (device TEXT PRIMARY KEY, seq INTEGER NOT NULL, checkpoint_id INTEGER);
-- One row: the tables include the log's changes up to this place.
CREATE TABLE applied (
    id INTEGER PRIMARY KEY, segment INTEGER NOT NULL, end_offset INTEGER NOT NULL);
PRAGMA user_version = 4;
"""
_STEPS = (_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3, _TO_FORMAT_4)
_SCHEMA = "".join(_STEPS)
ESSENTIAL_TABLES = ("journal", "checkpoints", "devices", "positions")
"""The tables that every device needs."""
_PAGE_BYTES = 8192  # fewer system calls than with 4 KiB, and less written than with 16 KiB
_WAL_BYTES = 16 << 20  # at this size, the write-ahead log is copied into the file


class DamagedDatabase(StorageError):
    """The database file is damaged in a way that only a salvage or a backup can mend."""

    def __init__(self, path: Path | None, cause: str) -> None:
        super().__init__(
            f"{path or 'the temporary database'} is damaged ({cause}): "
            "restore a backup, or run 'streamer salvage'"
        )
        self.cause = cause


class CorruptPage(DamagedDatabase):
    """SQLite has met a page or an index that makes no sense. The rest may well be readable."""


def create(path: Path) -> None:
    """Write a database that has the present format and no rows."""
    with closing(sqlite3.connect(":memory:")) as empty:
        empty.executescript(f"PRAGMA page_size = {_PAGE_BYTES}; {_SCHEMA}")
        write_atomically(path, empty.serialize())


def connect(path: Path | None) -> sqlite3.Connection:
    """Open a checked file for writing. Without a path, open one that no crash can leave behind."""
    connection = sqlite3.connect(path or "")
    connection.text_factory = _decode_leniently
    if path is None:
        connection.executescript(f"PRAGMA journal_mode = MEMORY; {_SCHEMA}")
        return connection
    (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
    connection.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = FAST;"
        f"PRAGMA wal_autocheckpoint = {_WAL_BYTES // page_bytes};"
        f"PRAGMA journal_size_limit = {2 * _WAL_BYTES}"
    )
    return connection


def read_only(path: Path) -> closing[sqlite3.Connection]:
    if not path.stat().st_size:  # SQLite would take it for new, and delete its write-ahead log
        raise DamagedDatabase(path, "it is empty")
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
    connection.text_factory = _decode_leniently
    return closing(connection)


def read_format(connection: sqlite3.Connection, path: Path) -> int:
    """Return the file's format, or raise if this version cannot read it."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version > FORMAT:
        raise StartupError(f"{path} has format {version}; this version reads 1 to {FORMAT}")
    if version < 1:
        raise DamagedDatabase(path, "it is not this service's database")
    return int(version)


def read_log_id(connection: sqlite3.Connection) -> int:
    """Return the id in the names of the database's segments, or 0 if it has never had any."""
    return int(connection.execute("PRAGMA application_id").fetchone()[0])


def set_log_id(connection: sqlite3.Connection, log_id: int) -> None:
    connection.execute(f"PRAGMA application_id = {log_id}")


def tables(version: int) -> list[str]:
    """Return the tables of a format, with those that matter most for monitoring first."""
    evidence = ["exhibits"] if version >= 2 else []
    people = ["key_values", "stays", "audit", "notes"] if version >= 3 else []
    needed = [*ESSENTIAL_TABLES, "applied"] if version >= 4 else ESSENTIAL_TABLES[:3]
    return [*needed, "receipts", "outbox", *people, "alerts", *evidence, "history"]


def check(path: Path) -> None:
    """Check the format, the tables and the structure of every page, without changing the file."""
    with database_errors(path), read_only(path) as connection:
        connection.execute("BEGIN")
        expected = tables(read_format(connection, path))
        present = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
        if missing := [table for table in expected if table not in present]:
            raise DamagedDatabase(path, f"the table {missing[0]} is missing")
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise CorruptPage(path, verdict.splitlines()[-1])


def upgrade(connection: sqlite3.Connection) -> None:
    """Bring an older file to the present format, in one transaction."""
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version < FORMAT:
        connection.executescript(f"BEGIN; {''.join(_STEPS[version:])} COMMIT;")


def is_damage(error: sqlite3.DatabaseError) -> bool:
    """Tell an error that the file's content causes from one that the disk causes."""
    return _code(error) in (0, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG)


@contextmanager
def database_errors(path: Path | None) -> Iterator[None]:
    """Turn SQLite's errors into a `StorageError` that tells an operator what to do."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        name = path or "the temporary database"
        match _code(error):
            case sqlite3.SQLITE_FULL:
                text = f"the disk is full: {name} cannot grow. Free some space"
            case sqlite3.SQLITE_IOERR:
                text = f"cannot read or write {name} ({error}): is the disk full, or failing?"
            case sqlite3.SQLITE_CANTOPEN | sqlite3.SQLITE_READONLY | sqlite3.SQLITE_BUSY:
                text = f"cannot use {name} ({error}): check its owner, its disk and who has it open"
            case 0:
                raise DamagedDatabase(path, "a value cannot be read") from None
            # The index on alert ids parses each message, so a damaged one cannot be deleted.
            case code if code == sqlite3.SQLITE_CORRUPT or "malformed JSON" in str(error):
                raise CorruptPage(path, str(error)) from None
            case _:
                raise DamagedDatabase(path, str(error)) from None
        raise StorageError(text) from None


def _code(error: sqlite3.DatabaseError) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _decode_leniently(text: bytes) -> str:
    """Damaged text must spoil only its own row. By default, it would fail the whole query."""
    return text.decode(errors="surrogateescape")
