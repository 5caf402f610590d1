"""Copying a state folder, whether or not its service is running.

The copy has no segments: what is needed of them goes into its tables.
"""

import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from streamer.durable_files import sync_to_disk, write_atomically
from streamer.service.backends.sqlite import schema
from streamer.service.backends.sqlite.compaction import move_to_tables
from streamer.service.backends.sqlite.database import passes_checksum
from streamer.service.backends.sqlite.recovery import measure, recover
from streamer.service.backends.sqlite.segments import Segment, list_segments
from streamer.service.errors import StartupError
from streamer.service.runtime.folder import DATABASE, INSTANCE, LOG, disk_errors, find_database

_STEPS_BETWEEN_LOOKS = 10_000  # of SQLite's virtual machine: a few thousand rows


class _OpenSegments(ExitStack):
    """Segments stay readable while they are open, even if the service deletes them."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder
        self._found: dict[tuple[int, int], Segment] = {}

    def open_new(self) -> None:
        for segment in list_segments(self._folder):
            if (key := (segment.log_id, segment.number)) not in self._found and segment.path:
                with suppress(FileNotFoundError):
                    segment.file = self.enter_context(segment.path.open("rb"))
                    self._found[key] = segment

    def of_log(self, log_id: int) -> list[Segment]:
        return [self._found[key] for key in sorted(self._found) if key[0] == log_id]


def back_up(folder: Path, out: Path) -> None:
    """Write a consistent copy of the state to the new folder `out`, and check the copy."""
    source = find_database(folder)
    with disk_errors(folder):
        identity = (folder / INSTANCE).read_bytes()
    with disk_errors(out), _OpenSegments(folder / LOG) as segments:
        out.mkdir(parents=True, exist_ok=True, mode=0o700)
        if any(out.iterdir()):
            raise StartupError(f"{out} is not empty: a backup needs a folder of its own")
        draft = out / f"{DATABASE}.unfinished"
        draft.touch(mode=0o600)
        # The connection also keeps an erasure from finishing while its data is being copied.
        with schema.database_errors(source), schema.read_only(source) as connection:
            segments.open_new()
            connection.set_progress_handler(segments.open_new, _STEPS_BETWEEN_LOOKS)
            connection.execute("VACUUM INTO ?", (str(draft.absolute()),))
            segments.open_new()
            schema.check(draft)
            _take_in_log(draft, segments)
            _verify_checksums(draft)
        sync_to_disk(draft)
        draft.replace(out / DATABASE)
        write_atomically(out / INSTANCE, identity)


def _take_in_log(copy: Path, opened: _OpenSegments) -> None:
    def refuse(segment: Segment, _: range) -> None:
        raise StartupError(
            f"{segment.path} is damaged, so the copy is unfinished. Restart the service, which "
            "sets the damaged part aside, and try again after three minutes"
        )

    with closing(sqlite3.connect(copy)) as connection, connection:
        connection.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        if log_id := schema.read_log_id(connection):
            measure(connection, segments := opened.of_log(log_id), refuse)
            log = recover(connection, log_id, segments, refuse)
            move_to_tables(connection, log.places.values())
            schema.set_log_id(connection, 0)


def _verify_checksums(copy: Path) -> None:
    with schema.read_only(copy) as connection:
        for table in ("journal", "checkpoints"):
            for row, payload, crc in connection.execute(f"SELECT rowid, payload, crc FROM {table}"):
                if not passes_checksum(payload, crc):
                    raise StartupError(
                        f"row {row} of the table {table} fails its checksum, so the copy is "
                        "unfinished. Restart the service, which sets that row aside, and try again"
                    )
