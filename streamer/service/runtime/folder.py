"""The state folder: one service at a time, and its lasting identity."""

import errno
import fcntl
import json
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer.service.errors import StartupError, StorageError

INSTANCE_FORMAT = 1
INSTANCE, DATABASE = "instance.json", "state.db"

_LOCK_WAIT_S = 2.0  # a service that was just killed may take a moment to let go
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@dataclass(frozen=True)
class State:
    """`is_lasting` is false for the temporary folder of a service that was given none."""

    folder: Path
    instance: str
    is_lasting: bool


@contextmanager
def open_state(folder: Path | None) -> Iterator[State]:
    """Open or create a state folder, and lock it. Without one, use a temporary folder."""
    with ExitStack() as stack:
        with disk_errors(folder or Path("a temporary folder")):
            path = folder or Path(stack.enter_context(TemporaryDirectory(prefix="ecg-streamer-")))
            path.mkdir(parents=True, exist_ok=True, mode=0o700)
            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            if not lock(descriptor, _LOCK_WAIT_S):
                raise StartupError(
                    f"the state folder {path} is in use by another service: give each its own"
                )
            state = State(path, _instance_id(path / INSTANCE), is_lasting=folder is not None)
        yield state


@contextmanager
def disk_errors(folder: Path) -> Iterator[None]:
    """Tell a fault of the disk, which may pass, from a folder that cannot be used at all."""
    try:
        yield
    except OSError as error:
        kind = StorageError if error.errno in _DISK_FAULTS else StartupError
        raise kind(f"cannot use the state folder {folder}: {error.strerror}") from None


def lock(descriptor: int, wait_s: float) -> bool:
    """Take a lock that the system releases when its holders end, however they do."""
    deadline = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)


def write_whole(path: Path, content: bytes) -> None:
    """Write a private file that is either all there or not there, even after a power cut."""
    draft = path.with_suffix(".new")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _instance_id(path: Path) -> str:
    if not path.exists():
        identity = {"format": INSTANCE_FORMAT, "id": secrets.token_hex(6)}
        write_whole(path, json.dumps(identity).encode())
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != INSTANCE_FORMAT:
            raise StartupError(
                f"{path} has format {stored['format']!r}; this version reads {INSTANCE_FORMAT}"
            )
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", stored["id"]):
            raise ValueError
        return str(stored["id"])
    except (ValueError, KeyError, TypeError):
        raise StorageError(f"{path} is damaged: restore it, or delete it for a new id") from None
