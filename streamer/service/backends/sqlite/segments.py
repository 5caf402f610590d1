"""The log's segment files: appending to the newest, reading from any, and deleting whole ones."""

import asyncio
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryFile
from threading import Thread
from typing import BinaryIO

import msgspec

from streamer.durable_files import sync_to_disk
from streamer.protocol.fields import INT64_MAX
from streamer.service.backends.sqlite.records import (
    CHANGES,
    CHECKPOINT,
    HEADER_BYTES,
    Record,
    encode,
    read_record,
)
from streamer.service.errors import StorageError

_SEGMENT_BYTES = 32 << 20
_PIECES_PER_WRITE = 1024  # the system's limit


@dataclass(eq=False)
class Segment:
    """One file of the log. It is opened by its `path`, unless it has an open `file`."""

    log_id: int
    number: int
    path: Path | None = None
    file: BinaryIO | None = None
    size: int = 0
    live_bytes: int = 0
    """The size of the records that are still needed."""
    unwritten: int = 0
    """How many appends are on their way to it."""
    lowest_seq: int = INT64_MAX
    """Of all the entries in it, needed or not."""
    begun_at: float = field(default_factory=time.monotonic)

    @contextmanager
    def opened(self, flags: int = os.O_RDONLY) -> Iterator[int]:
        """Give its file descriptor. Raises `StorageError`."""
        with log_errors(self.path and self.path.parent):
            if self.file:
                yield self.file.fileno()
                return
            assert self.path
            descriptor = os.open(self.path, flags, 0o600)
            try:
                yield descriptor
            finally:
                os.close(descriptor)

    def delete(self) -> None:
        with log_errors(self.path and self.path.parent):
            if self.file:
                self.file.close()
            if self.path:
                self.path.unlink(missing_ok=True)


class Place(msgspec.Struct, gc=False, eq=False):
    """Where a record lies, and its size with the header."""

    segment: Segment
    offset: int
    size: int

    def read(self) -> Record | None:
        """Return None if the record's header is damaged. This blocks."""
        with self.segment.opened() as file:
            return read_record(file, self.offset, self.segment.log_id)


class Places(dict[int | str, Place]):
    """The records that are still needed: entries by `seq`, and checkpoints by device."""

    def keep(self, key: int | str, place: Place) -> None:
        self.release(key)
        self[key] = place
        place.segment.live_bytes += place.size

    def release(self, key: int | str) -> bool:
        """Return whether the record was here."""
        if (place := self.pop(key, None)) is None:
            return False
        place.segment.live_bytes -= place.size
        return True


class Segments:
    """The files of one log. Without a folder, they have no names, and no crash leaves them behind.

    Appends are written in order, on a thread of their own. Once one has failed, all later ones do.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.all: list[Segment] = []
        self.active: Segment | None = None
        """The one that takes the next append."""
        self._log_id = self._next_number = 0
        self._failure: StorageError | None = None
        self._open_file, self._descriptor = ExitStack(), -1  # only the thread uses these
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        Thread(target=self._do_jobs, name="log", daemon=True).start()

    def resume(self, log_id: int, found: list[Segment], next_number: int) -> None:
        """Call this before the first append. Segments of an earlier run are never appended to."""
        self._log_id, self.all, self._next_number = log_id, found, next_number

    def append(
        self, records: Sequence[Record], on_written: Callable[[list[Place]], object]
    ) -> asyncio.Future[None]:
        """Write the records, all or none. Once they are durable, `on_written` gets their places,
        even if the future has been cancelled. The future may raise `StorageError`."""
        segment = self.active
        if segment is None or segment.size >= _SEGMENT_BYTES:
            segment = self._begin_segment()
        places, offset = [], segment.size
        for record in records:
            places.append(Place(segment, offset, size := HEADER_BYTES + len(record.payload)))
            offset += size
            if record.seq < segment.lowest_seq and record.kind not in (CHANGES, CHECKPOINT):
                segment.lowest_seq = record.seq
        pieces, segment.size = encode(records, segment.size, self._log_id)
        segment.unwritten += 1
        done = self._loop.create_future()

        def finish(failure: StorageError | None) -> None:
            if failure is None:
                segment.unwritten -= 1
                on_written(places)
            if not done.done():
                done.set_exception(failure) if failure else done.set_result(None)

        self._jobs.put(partial(self._write, segment, pieces, places[0].offset == 0, finish))
        return done

    def seal(self) -> None:
        """Let the next append begin a new segment."""
        self.active = None
        self._jobs.put(self._open_file.close)

    async def wait_until_written(self) -> None:
        """Wait for the appends that have been asked for so far."""
        written = asyncio.Event()
        self._jobs.put(partial(self._loop.call_soon_threadsafe, written.set))
        await written.wait()

    def close(self) -> None:
        self._jobs.put(None)
        for segment in self.all:
            if segment.file:
                segment.file.close()

    def _begin_segment(self) -> Segment:
        assert self._next_number, "the log has not been loaded"
        segment = self.active = Segment(self._log_id, self._next_number)
        if self.folder:
            segment.path = self.folder / f"{self._log_id:08x}-{segment.number:010}.log"
        else:
            with log_errors(None):
                segment.file = TemporaryFile()  # noqa: SIM115
        self._next_number += 1
        self.all.append(segment)
        return segment

    def _do_jobs(self) -> None:
        with self._open_file:
            while job := self._jobs.get():
                job()
                del job  # with its payloads

    def _write(
        self,
        segment: Segment,
        pieces: list[bytes],
        is_first: bool,
        finish: Callable[[StorageError | None], None],
    ) -> None:
        try:
            if self._failure is None:
                with log_errors(self.folder):
                    if is_first:
                        self._create(segment)
                    _write_all(self._descriptor, pieces)
        except StorageError as error:
            self._failure = error
        self._loop.call_soon_threadsafe(finish, self._failure)

    def _create(self, segment: Segment) -> None:
        """Each write to the file returns only once it is on the disk."""
        self._open_file.close()
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_DSYNC
        self._descriptor = self._open_file.enter_context(segment.opened(flags))
        if self.folder:
            sync_to_disk(self.folder)


def list_segments(folder: Path) -> list[Segment]:
    """Return the segments of any log in a folder, oldest first."""
    with log_errors(folder):
        paths = sorted(folder.glob(f"{'[0-9a-f]' * 8}-{'[0-9]' * 10}.log"))
    return [Segment(int(path.stem[:8], 16), int(path.stem[9:]), path) for path in paths]


@contextmanager
def log_errors(folder: Path | None) -> Iterator[None]:
    """The message names no segment, so that a repeated failure is known as the same."""
    try:
        yield
    except OSError as error:
        where = folder or "the temporary log"
        raise StorageError(
            f"cannot read or write {where} ({error.strerror}): is the disk full, or failing?"
        ) from None


def _write_all(file: int, pieces: list[bytes]) -> None:
    for start in range(0, len(pieces), _PIECES_PER_WRITE):
        some = pieces[start : start + _PIECES_PER_WRITE]
        written, size = os.writev(file, some), sum(map(len, some))
        while written < size:  # the next write says why
            written += os.write(file, b"".join(some)[written:])
