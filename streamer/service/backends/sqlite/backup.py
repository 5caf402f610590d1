"""Copying a state folder, whether or not its service is running."""

from pathlib import Path

from streamer.durable_files import write_atomically
from streamer.service.backends.sqlite import schema
from streamer.service.backends.sqlite.database import passes_checksum
from streamer.service.errors import StartupError
from streamer.service.runtime.folder import (
    DATABASE,
    INSTANCE,
    disk_errors,
    find_database,
)


def back_up(folder: Path, out: Path) -> None:
    """Write a consistent copy of the state to the new folder `out`, and check the copy."""
    source = find_database(folder)
    with disk_errors(folder):
        identity = (folder / INSTANCE).read_bytes()
    with disk_errors(out):
        out.mkdir(parents=True, exist_ok=True, mode=0o700)
        if any(out.iterdir()):
            raise StartupError(f"{out} is not empty: a backup needs a folder of its own")
        draft = out / f"{DATABASE}.unfinished"
        draft.touch(mode=0o600)
        with schema.database_errors(source), schema.read_only(source) as connection:
            connection.execute("VACUUM INTO ?", (str(draft.absolute()),))
            schema.check(draft)
            _verify_checksums(draft)
        draft.replace(out / DATABASE)
        write_atomically(out / INSTANCE, identity)


def _verify_checksums(copy: Path) -> None:
    with schema.read_only(copy) as connection:
        for table in ("journal", "checkpoints"):
            for row, payload, crc in connection.execute(f"SELECT rowid, payload, crc FROM {table}"):
                if not passes_checksum(payload, crc):
                    raise StartupError(
                        f"row {row} of the table {table} fails its checksum, so the copy is "
                        "unfinished. Restart the service, which sets that row aside, and try again"
                    )
