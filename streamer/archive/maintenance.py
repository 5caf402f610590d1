"""Copying an archive for a backup, and mending one that has damaged files."""

from typing import NamedTuple

from streamer.archive.names import FileName
from streamer.archive.records import read_records
from streamer.archive.storage import Storage


class Checked(NamedTuple):
    """How many files were read, and how many of them have a part that fails its checksum."""

    files: int
    damaged: int


def copy_archive(source: Storage, target: Storage) -> Checked:
    """Copy every file, damaged or not. One that expires meanwhile is left out."""
    files = damaged = 0
    for key in _own_keys(source):
        if (content := source.read(key)) is not None:
            target.write(key, content)
            files, damaged = files + 1, damaged + _is_damaged(content)
    return Checked(files, damaged)


def salvage_archive(storage: Storage, set_aside: Storage) -> Checked:
    """Set each damaged file aside, and leave only its intact records in its place."""
    files = damaged = 0
    for key in _own_keys(storage):
        if (content := storage.read(key)) is None:
            continue
        files += 1
        if _is_damaged(content):
            damaged += 1
            set_aside.write(key, content)
            if intact := b"".join(record.encode() for record in read_records(content) if record):
                storage.write(key, intact)
            else:
                storage.delete(key)
    return Checked(files, damaged)


def _own_keys(storage: Storage) -> list[str]:
    return [key for key, _ in storage.sizes() if FileName.parse(key)]


def _is_damaged(content: bytes) -> bool:
    return not content or None in read_records(content)
