"""The open database: one connection, used on one thread, and salvaged if a page is corrupt."""

import asyncio
import json
import sqlite3
import time
import zlib
from collections.abc import Awaitable, Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, wraps
from itertools import chain
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

from streamer.durable_files import write_atomically
from streamer.service.backends.sqlite import schema
from streamer.service.backends.sqlite.salvage import SET_ASIDE, finish_replacing, salvage
from streamer.service.errors import StorageError
from streamer.service.runtime.folder import disk_errors
from streamer.service.store import OnDamage

_P = ParamSpec("_P")
_T = TypeVar("_T")
_Part = TypeVar("_Part", bound="StorePart")

_ROWS_PER_INSERT = 32


class Database:
    """`state.db`, or a temporary database if there is no path.

    `open`, `close`, `run`, `call` and `replace_file` are for the event loop. Everything else is for
    the database's thread.
    """

    connection: sqlite3.Connection

    def __init__(self, path: Path | None, thread: ThreadPoolExecutor, on_damage: OnDamage) -> None:
        self.on_damage = on_damage
        self.salvaged_at = 0.0
        """The monotonic time at which the last salvage ended. Reads from disk wait for one."""
        self.path = path
        self._thread = thread

    async def open(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._open)

    async def close(self) -> None:
        # A salvage that is under way will replace the connection, so it is looked up afterwards.
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(self._thread, lambda: self.connection.close())

    def run(self, work: Callable[[], _T]) -> Awaitable[_T]:
        """Run `work` as one transaction. If it meets a corrupt page, salvage and run it again."""
        return self.call(partial(self.transact, work))

    def call(self, function: Callable[[], _T]) -> Awaitable[_T]:
        """Call a function on the database's thread, after all that was asked for before."""
        return asyncio.get_running_loop().run_in_executor(self._thread, function)

    def replace_file(self, replace: Callable[[], _T]) -> Awaitable[_T]:
        """Run a function that may close the connection, and connect again whatever it does."""

        def run() -> _T:
            try:
                with schema.database_errors(self.path):
                    return replace()
            finally:
                self.connection.close()
                with schema.database_errors(self.path):
                    self.connection = schema.connect(self.path)

        return asyncio.get_running_loop().run_in_executor(self._thread, run)

    def transact(self, work: Callable[[], _T]) -> _T:
        """Like `run`, for code that is on the database's thread already."""
        try:
            with schema.database_errors(self.path), self.connection:
                return work()
        except schema.CorruptPage as error:
            if self.path is None:
                raise
            self.connection.close()
            self._salvage(self.path, error)
        with schema.database_errors(self.path):
            self.connection = schema.connect(self.path)
            with self.connection:
                return work()

    def set_aside(self, name: str, content: object) -> None:
        """Keep a damaged value as a file beside the database. A temporary database keeps none."""
        if self.path is None:
            return
        if not isinstance(content, bytes):
            content = str(content).encode(errors="surrogateescape")
        folder = self.path.parent / SET_ASIDE
        with disk_errors(folder):
            folder.mkdir(exist_ok=True, mode=0o700)
            write_atomically(folder / f"{name}-{zlib.crc32(content):08x}.bin", content)

    def _open(self) -> None:
        if path := self.path:
            finish_replacing(path)
            with disk_errors(path.parent):
                if not path.exists():
                    _create(path)
            try:
                schema.check(path)
            except schema.CorruptPage as error:
                self._salvage(path, error)
        with schema.database_errors(path):
            self.connection = schema.connect(path)

    def _salvage(self, path: Path, error: schema.CorruptPage) -> None:
        lost = ", ".join(salvage(path).incomplete) or "none"
        self.salvaged_at = time.monotonic()
        self.on_damage(
            "database",
            f"{error.cause}. {path} is rebuilt from its readable rows, and the damaged file is in "
            f"{path.parent / SET_ASIDE}. Tables that have lost rows: {lost}",
        )


class StorePart:
    """The base of the classes that each look after some of the tables."""

    def __init__(self, database: Database) -> None:
        self._database = database

    @property
    def _db(self) -> sqlite3.Connection:
        return self._database.connection


def transaction(
    method: Callable[Concatenate[_Part, _P], _T],
) -> Callable[Concatenate[_Part, _P], Awaitable[_T]]:
    """Make a method awaitable: it runs on the database's thread, as a transaction of its own.

    The methods of a `StorePart` without this decorator are steps of another's transaction.
    """

    @wraps(method)
    def submit(part: _Part, /, *arguments: _P.args, **named: _P.kwargs) -> Awaitable[_T]:
        return part._database.run(partial(method, part, *arguments, **named))

    return submit


def insert_rows(
    connection: sqlite3.Connection, statement: str, rows: Sequence[tuple[object, ...]]
) -> None:
    """Run a statement whose `{}` stands for the rows' values.

    This is faster than `executemany`, which releases the interpreter's lock for each row.
    """
    for start in range(0, len(rows), _ROWS_PER_INSERT):
        some = rows[start : start + _ROWS_PER_INSERT]
        values = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        connection.execute(statement.format(values), list(chain.from_iterable(some)))


def delete_rows(connection: sqlite3.Connection, table: str, rowids: Collection[int]) -> None:
    if rowids:
        connection.execute(
            f"DELETE FROM {table} WHERE rowid IN (SELECT value FROM json_each(?))",
            (json.dumps(list(rowids)),),
        )


def passes_checksum(payload: object, crc: object) -> bool:
    return isinstance(payload, bytes) and zlib.crc32(payload) == crc


def is_unix_time(value: object) -> bool:
    return isinstance(value, float) and 0 <= value < 1e11


def _create(path: Path) -> None:
    wal = path.with_name(f"{path.name}-wal")
    if wal.exists() and wal.stat().st_size:
        raise StorageError(f"{path} is missing beside {wal.name}: restore it, or move both aside")
    schema.create(path)
