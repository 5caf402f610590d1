"""Copying an archive for a backup, mending one that has damaged files, and erasing a stay."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from streamer.archive.names import FileName
from streamer.archive.records import read_records
from streamer.archive.storage import Storage

_DELETIONS_AT_ONCE = 16  # a week has 10,000 files, and S3 takes a round trip for each


class Checked(NamedTuple):
    """How many files were read, and how many of them have a part that fails its checksum."""

    files: int
    damaged: int


def delete_stay(storage: Storage, device: str, stay: int, covers: Callable[[float], bool]) -> None:
    """Delete a stay's files and drafts. `covers` tells its files, by when they arrived, from those
    of another stay that has had its number."""
    names = {key: FileName.parse(key) for key in storage.keys(f"{device}/{stay}")}
    own = [key for key, name in names.items() if name is None or covers(name.arrived)]
    with ThreadPoolExecutor(_DELETIONS_AT_ONCE) as threads:
        list(threads.map(storage.delete, own))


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
