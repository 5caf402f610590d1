"""Changing the users' file. Its comments and layout stay, and so do its owner and permissions."""

import fcntl
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import tomlkit

from streamer.config.users import FORMAT, User, folded, parse_users, read_users_text
from streamer.durable_files import write_atomically


def save_user(path: Path, user: User) -> bool:
    """Add a user, and tell whether that has replaced one. Raises `ValueError`."""
    values = {"role": user.role.value, "wards": user.wards, "password_hash": user.password_hash}
    with _editing(path) as users:
        was_there = _remove(users, user.name)
        users[user.name] = {key: value for key, value in values.items() if value}
    return was_there


def remove_user(path: Path, name: str) -> None:
    """Raises `ValueError`."""
    with _editing(path) as users:
        if not _remove(users, name):
            raise ValueError(f"{path} has no user named {name!r}")


def _remove(users: Any, name: str) -> bool:
    found = [each for each in users if folded(each) == folded(name)]
    for each in found:
        del users[each]
    return bool(found)


@contextmanager
def _editing(path: Path) -> Iterator[Any]:
    """Yield the table of users. Two commands that run at once take turns."""
    try:
        real = path.resolve()
        with _locked(real.parent):
            before = real.stat() if real.exists() else None
            text = read_users_text(path) if before else ""
            if not re.search(r"^\s*[^#\s]", text, re.M):  # it has only comments, if anything
                text = f"{text}\nformat = {FORMAT}\n".lstrip()
            parse_users(text, path)
            document = tomlkit.parse(text)
            yield document.setdefault("users", tomlkit.table(is_super_table=True))
            document.setdefault("format", FORMAT)
            parse_users(text := tomlkit.dumps(document), path)
            write_atomically(real, text.encode(), real.with_name(f".{real.name}.new"))
            if before:
                real.chmod(before.st_mode)
                with suppress(PermissionError):
                    os.chown(real, before.st_uid, before.st_gid)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}") from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The file itself cannot carry the lock, because it is replaced."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
