"""Deleting the files that are too old, or for which there is no room."""

from typing import NamedTuple

from streamer.archive.names import FileName
from streamer.archive.storage import Storage

_HEADROOM = 0.03  # of the limit is freed beyond the need, so that the next round is not due at once


class Pruned(NamedTuple):
    """What is left. `oldest` is the Unix time at which its first file arrived. `limit` names what
    has made files go before their time, if anything."""

    size_bytes: int
    oldest: float | None
    limit: str | None


def prune(storage: Storage, expired_at: float, max_bytes: float, needed_bytes: int = 0) -> Pruned:
    """Delete what arrived before `expired_at`, and then the oldest until `needed_bytes` more fit.

    If something else has filled the disk so far that even an empty archive would have no room,
    nothing is deleted for the disk's sake. Files that are not the archive's are never touched.
    """
    files = []
    for key, size in storage.sizes():
        if (name := FileName.parse(key)) and name.arrived < expired_at:
            storage.delete(key)
        elif name:
            files.append((name.arrived, name.from_unix_s, key, size))
    files.sort(reverse=True)
    total = sum(size for *_, size in files)
    on_disk, limit = total + storage.spare_bytes(), "--max-archive-gb"
    if needed_bytes < on_disk < max_bytes:
        max_bytes, limit = on_disk, "the disk's free space"
    is_over = total + needed_bytes > max_bytes and bool(files)
    while is_over and files and total + needed_bytes > (1 - _HEADROOM) * max_bytes:
        *_, key, size = files.pop()
        storage.delete(key)
        total -= size
    return Pruned(total, files[-1][0] if files else None, limit if is_over else None)
