"""The state folder: its lock, the ids that it holds, and safe writes to it."""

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

from streamer.durable_files import write_atomically
from streamer.service.errors import StartupError, StorageError

INSTANCE_FORMAT = 2
INSTANCE, DATABASE, LOG, ARCHIVE = "instance.json", "state.db", "log", "archive"

_LOCK_WAIT_S = 2.0  # a service that was just killed may hold the lock for a moment
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@dataclass(frozen=True)
class Identity:
    """`instance` names the `_service` topic, and `client_id` the session at the broker."""

    instance: str
    client_id: str


@dataclass(frozen=True)
class StateFolder:
    """An open, locked state folder. Without `--state` it is temporary, and not persistent."""

    path: Path
    identity: Identity
    is_persistent: bool


@contextmanager
def open_state_folder(folder: Path | None) -> Iterator[StateFolder]:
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
            state = StateFolder(path, _identity(path / INSTANCE), is_persistent=folder is not None)
        yield state


def find_database(folder: Path) -> Path:
    """Return the database of an existing state folder. Raises `StartupError` if it has none."""
    with disk_errors(folder):
        if not (folder / DATABASE).is_file():
            raise StartupError(f"{folder} is not a state folder: it has no {DATABASE}")
    return folder / DATABASE


@contextmanager
def disk_errors(folder: Path) -> Iterator[None]:
    """Raise `StorageError` for a disk fault, which may pass, and `StartupError` for the rest."""
    try:
        yield
    except OSError as error:
        kind = StorageError if error.errno in _DISK_FAULTS else StartupError
        raise kind(f"cannot use the state folder {folder}: {error.strerror}") from None


def lock(descriptor: int, wait_s: float) -> bool:
    """Try to lock a file. The system releases the lock when its holders end, even by a crash."""
    deadline = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.02)


def _identity(path: Path) -> Identity:
    """Read the folder's ids, or make them. A file of format 1 is never rewritten."""
    if not path.exists():
        instance = secrets.token_hex(6)
        # MQTT 3.1.1 obliges a broker to accept only client ids of up to 23 letters and digits.
        new = {"format": INSTANCE_FORMAT, "id": instance, "client_id": f"ecgstreamer{instance}"}
        write_atomically(path, json.dumps(new).encode())
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == 1:  # the broker has its session under this client id
            stored["client_id"] = f"ecg-streamer-{stored['id']}"
        elif stored["format"] != INSTANCE_FORMAT:
            raise StartupError(
                f"{path} has format {stored['format']!r}; "
                f"this version reads up to {INSTANCE_FORMAT}"
            )
        if not (
            re.fullmatch(r"[A-Za-z0-9_-]{1,64}", stored["id"])
            and re.fullmatch(r"[A-Za-z0-9_-]{1,128}", stored["client_id"])
        ):
            raise ValueError
        return Identity(stored["id"], stored["client_id"])
    except (ValueError, KeyError, TypeError):
        raise StorageError(f"{path} is damaged: restore it, or delete it for a new id") from None
