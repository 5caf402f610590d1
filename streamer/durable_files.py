"""Writing files so that they survive a crash or a power cut."""

import os
from pathlib import Path


def write_atomically(path: Path, content: bytes, draft: Path | None = None) -> None:
    """Write a file that only its owner can read. Even a power cut cannot leave half of it.

    It is written as `draft` and then renamed. Writers that share a folder each need their own.
    """
    draft = draft or path.with_suffix(".new")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_to_disk(path.parent)


def sync_to_disk(path: Path) -> None:
    """Flush a file's contents, or a folder's list of files."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
