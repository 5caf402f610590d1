"""Replacing `state.db` by a copy that has no trace of deleted rows, while it stays in use.

SQLite leaves deleted data in free pages, in the unused parts of others, and in its write-ahead log.
`VACUUM` removes all that, but would stop every commit, and so every alert, for as long as it takes.
So another connection makes the copy, while triggers note which rows change meanwhile. Commits wait
only until those rows are copied too.
"""

import asyncio
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from streamer.durable_files import sync_to_disk
from streamer.service.backends.sqlite import schema
from streamer.service.backends.sqlite.database import Database
from streamer.service.errors import ErasureDelayed, StorageError
from streamer.service.runtime.folder import disk_errors

_HEADROOM_BYTES = 64 << 20
_TABLES = schema.tables(schema.FORMAT)


def _draft_of(path: Path) -> Path:
    return path.with_suffix(".rewritten")


async def rewrite(database: Database, path: Path) -> None:
    """Raises `ErasureDelayed`, with the database as it was. A crash leaves it whole too."""
    draft = _draft_of(path)
    try:
        connection = await database.run(lambda: _note_changes(database.connection, path))
        await asyncio.to_thread(_copy, path, draft)
        old = await database.replace_file(lambda: _switch(database.connection, connection, path))
        await asyncio.to_thread(old.close)
    finally:
        with suppress(OSError):
            draft.unlink()
        with suppress(StorageError, RuntimeError):  # the latter: the database is closed
            await database.run(lambda: _stop_noting(database.connection))


def require_room(path: Path, copy_bytes: int) -> None:
    with disk_errors(path.parent):
        if shutil.disk_usage(path.parent).free < copy_bytes + _HEADROOM_BYTES:
            raise ErasureDelayed(f"the disk has no room for a copy of {path}")


def _key_of(connection: sqlite3.Connection, table: str) -> str:
    statement = "SELECT name FROM pragma_table_info(?) WHERE pk"
    return str(connection.execute(statement, (table,)).fetchone()[0])


def _note_changes(connection: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    pages, free_pages, page_bytes = (
        connection.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    require_room(path, (pages - free_pages) * page_bytes)
    # Without recursive triggers, the rows that REPLACE deletes would go unnoted.
    script = "PRAGMA recursive_triggers = ON; CREATE TEMP TABLE changed (of_table, key);"
    for table in _TABLES:
        key = _key_of(connection, table)
        for event, row in (("INSERT", "new"), ("UPDATE", "new"), ("DELETE", "old")):
            script += (
                f"CREATE TEMP TRIGGER {table}_{event} AFTER {event} ON main.{table} "
                f"BEGIN INSERT INTO changed VALUES ('{table}', {row}.{key}); END;"
            )
    connection.executescript(script)
    return connection


def _stop_noting(connection: sqlite3.Connection) -> None:
    triggers = "SELECT name FROM sqlite_temp_master WHERE type = 'trigger'"
    for (name,) in connection.execute(triggers).fetchall():
        connection.execute(f"DROP TRIGGER temp.{name}")
    connection.execute("DROP TABLE IF EXISTS temp.changed")


def _copy(path: Path, draft: Path) -> None:
    try:
        with disk_errors(path.parent), schema.database_errors(path), schema.read_only(path) as old:
            draft.unlink(missing_ok=True)
            draft.touch(mode=0o600)
            old.execute("VACUUM INTO ?", (str(draft.absolute()),))
            sync_to_disk(draft)
    except StorageError as error:
        raise ErasureDelayed(str(error)) from None


def _switch(connection: sqlite3.Connection, noting: sqlite3.Connection, path: Path) -> BinaryIO:
    """Bring the copy up to date, close the connection, and put the copy in the file's place.

    Return the old file, open. Closing it frees its blocks, which is too slow to do here.
    """
    if connection is not noting:
        raise ErasureDelayed("the database has been salvaged meanwhile")
    draft = _draft_of(path)
    try:
        connection.execute("ATTACH ? AS copy", (str(draft),))
        connection.executescript("PRAGMA copy.journal_mode = OFF; PRAGMA copy.synchronous = OFF")
        with connection:
            for table in _TABLES:
                keys = f"SELECT key FROM changed WHERE of_table = '{table}'"
                changed = f"WHERE {_key_of(connection, table)} IN ({keys})"
                if table != "audit":  # its rows cannot be deleted, and never change
                    connection.execute(f"DELETE FROM copy.{table} {changed}")
                connection.execute(
                    f"INSERT OR IGNORE INTO copy.{table} SELECT * FROM main.{table} {changed}"
                )
        connection.execute("DETACH copy")
        # This deletes the write-ahead log, and fails if anyone else has the file open.
        connection.execute("PRAGMA busy_timeout = 0")
        connection.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.OperationalError as error:
        raise ErasureDelayed(f"{path} cannot be replaced ({error}): is a backup running?") from None
    connection.close()
    with disk_errors(path.parent):
        sync_to_disk(draft)
        old = path.open("rb")
        draft.replace(path)
        sync_to_disk(path.parent)
    return old
