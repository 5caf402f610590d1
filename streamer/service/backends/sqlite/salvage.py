"""Replacing a damaged `state.db` by a new file that has every row that can still be read.

Writing to a damaged SQLite file can spread the damage, so it is never repaired in place. It is
moved to the folder `set-aside`, where it stays until an operator deletes it.
"""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from streamer.durable_files import sync_to_disk
from streamer.protocol.fields import INT64_MAX
from streamer.service.backends.sqlite import schema
from streamer.service.runtime.folder import (
    disk_errors,
    find_database,
    open_state_folder,
)

SET_ASIDE = "set-aside"

_HEADROOM_BYTES = 64 << 20


@dataclass
class SalvageReport:
    """How many rows of each table were copied, and which tables have lost some."""

    rows: dict[str, int] = field(default_factory=dict)
    incomplete: list[str] = field(default_factory=list)


def salvage_folder(folder: Path) -> SalvageReport:
    """Salvage the database of a service that is not running, however much of it is lost."""
    path = find_database(folder)
    with open_state_folder(folder):
        finish_replacing(path)
        return salvage(path, is_forced=True)


def salvage(path: Path, is_forced: bool = False) -> SalvageReport:
    """Replace the database, which nobody may have open.

    Unless `is_forced`, raise `DamagedDatabase` and change nothing if the file is cut short, or if
    a table that every device needs is wholly unreadable. A backup may then be the better choice,
    and only an operator can know.
    """
    draft = path.with_suffix(".unfinished")
    with disk_errors(path.parent), schema.database_errors(path):
        try:
            schema.create(draft)
            with schema.read_only(path) as old, closing(sqlite3.connect(draft)) as new:
                new.executescript("PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF")
                if is_forced:
                    old.execute("PRAGMA writable_schema = ON")  # SQLite then reads a short file
                report = _copy_tables(old, new, path, is_forced)
                new.commit()
            sync_to_disk(draft)
            draft.replace(_replacement(path))
            sync_to_disk(path.parent)
        finally:
            draft.unlink(missing_ok=True)
    finish_replacing(path)
    return report


def finish_replacing(path: Path) -> None:
    """If a salvaged file is ready, move the damaged one aside and put the new one in its place.

    This runs at every start too, so that a crash between the moves loses nothing.
    """
    with disk_errors(path.parent):
        if not _replacement(path).exists():
            return
        aside = make_aside_folder(path.parent)
        for name in (path.name, f"{path.name}-wal", f"{path.name}-shm"):
            if path.with_name(name).exists():
                path.with_name(name).replace(aside / name)
        for folder in (aside, aside.parent, path.parent):
            sync_to_disk(folder)
        _replacement(path).replace(path)
        sync_to_disk(path.parent)


def make_aside_folder(state: Path) -> Path:
    """Return a new folder for whole files that are set aside."""
    aside = state / SET_ASIDE / f"{datetime.now(UTC):%Y-%m-%dT%H%M%S.%fZ}"
    aside.parent.mkdir(exist_ok=True, mode=0o700)
    aside.mkdir(mode=0o700)
    return aside


def _replacement(path: Path) -> Path:
    return path.with_suffix(".salvaged")


def _copy_tables(
    old: sqlite3.Connection, new: sqlite3.Connection, path: Path, is_forced: bool
) -> SalvageReport:
    version, report = schema.read_format(old, path), SalvageReport()
    old.execute("SELECT count(*) FROM sqlite_master")  # raises if the list of tables is damaged
    schema.set_log_id(new, schema.read_log_id(old))
    # Monitoring matters more than past results, which are most of the file.
    has_room = shutil.disk_usage(path.parent).free > path.stat().st_size + _HEADROOM_BYTES
    for table in schema.tables(version):
        copied, is_complete = 0, table != "history" or has_room
        for row in _read_rows(old, table) if is_complete else ():
            is_copied = row is not None and _insert(new, table, row)
            copied, is_complete = copied + is_copied, is_complete and is_copied
        report.rows[table] = copied
        if is_complete:
            continue
        report.incomplete.append(table)
        is_needed = table in schema.ESSENTIAL_TABLES and not is_forced
        if is_needed and _next_rowid(old, table, 0) is None:
            raise schema.DamagedDatabase(path, f"none of the table {table} can be read")
    if {"checkpoints", "positions"} & set(report.incomplete):
        # An empty checkpoint is unreadable, so these devices will raise `state_lost`.
        new.execute(
            "INSERT OR IGNORE INTO checkpoints SELECT device, 0, x'' FROM devices "
            "WHERE device NOT IN (SELECT device FROM positions WHERE checkpoint_id IS NOT NULL)"
        )
    if "positions" in report.incomplete:
        # The segments may still hold entries that are long done, such as a discharge.
        new.execute("INSERT OR IGNORE INTO positions SELECT device, done, NULL FROM devices")
    return report


def _insert(new: sqlite3.Connection, table: str, row: tuple[Any, ...]) -> bool:
    try:
        statement = f"INSERT OR IGNORE INTO {table} VALUES ({','.join('?' * len(row))})"
        return new.execute(statement, row).rowcount == 1
    except UnicodeError:
        return False
    except sqlite3.DatabaseError as error:
        if not schema.is_damage(error):
            raise
        return False


def _read_rows(old: sqlite3.Connection, table: str) -> Iterator[tuple[Any, ...] | None]:
    """Yield a table's rows, and None wherever one or more cannot be read."""
    select, start = f"SELECT rowid, * FROM {table} WHERE rowid", 0
    while start < INT64_MAX:
        try:
            for rowid, *row in old.execute(f"{select} >= ? ORDER BY rowid", (start,)):
                start = min(max(start, rowid + 1), INT64_MAX)
                yield tuple(row)
            return
        except sqlite3.DatabaseError as error:
            if not schema.is_damage(error):
                raise
        # Python reads one row ahead, so the last good row before the damage is still to be read.
        rowid = _next_rowid(old, table, start)
        if rowid is None:
            break
        if not _query(old, f"{select} >= ? LIMIT 1", start):
            yield None
        yield from (row[1:] for row in _query(old, f"{select} = ?", rowid) or ())
        start = max(start, rowid) + 1
    yield None


def _next_rowid(old: sqlite3.Connection, table: str, start: int) -> int | None:
    """Return the first rowid from `start` on that lies on a readable page, if there is one.

    A search that ends on a damaged page fails. So this takes growing steps until one succeeds,
    and then bisects the last step.
    """
    statement = f"SELECT rowid FROM {table} WHERE rowid >= ? LIMIT 1"
    failed, probe = start - 1, start
    while (found := _query(old, statement, probe)) is None:
        failed, probe = probe, probe + max(1, (probe - start) // 8)
        if probe > INT64_MAX:
            return None
    while probe - failed > 1:
        middle = (failed + probe) // 2
        if (earlier := _query(old, statement, middle)) is None:
            failed = middle
        else:
            probe, found = middle, earlier
    return int(found[0][0]) if found else None


def _query(old: sqlite3.Connection, statement: str, rowid: int) -> list[Any] | None:
    """Return the rows, or None if the query meets damage."""
    try:
        return old.execute(statement, (rowid,)).fetchall()
    except sqlite3.DatabaseError as error:
        if not schema.is_damage(error):
            raise
        return None
