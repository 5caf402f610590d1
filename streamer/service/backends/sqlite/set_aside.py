"""Deleting the damaged data that was set aside, where it names a patient who is being erased."""

import json
import mmap
import shutil
from collections.abc import Collection
from pathlib import Path

from streamer.service.backends.sqlite.salvage import SET_ASIDE
from streamer.service.runtime.folder import ARCHIVE, disk_errors


def delete_naming(folder: Path, patient: str, devices: Collection[str]) -> None:
    """A damaged database is a folder there. Nothing can be deleted within it, so all of it goes.
    The archive's files hold no id, so all of those from the patient's `devices` go."""
    spellings = patient.encode(errors="surrogatepass"), json.dumps(patient)[1:-1].encode()
    with disk_errors(folder):
        for item in (folder / SET_ASIDE / ARCHIVE).glob("*"):
            if item.name in devices:
                shutil.rmtree(item)
        for item in (folder / SET_ASIDE).glob("*"):
            files = item.iterdir() if item.is_dir() else [item]
            if any(_holds(file, spellings) for file in files):
                shutil.rmtree(item) if item.is_dir() else item.unlink()


def _holds(path: Path, spellings: tuple[bytes, ...]) -> bool:
    if not (path.is_file() and path.stat().st_size):
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return any(content.find(each) >= 0 for each in spellings)
