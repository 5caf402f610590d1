"""Where the archive's files lie. Each is written once, whole, and never changed."""

import os
import secrets
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from streamer.archive.errors import ArchiveError
from streamer.durable_files import sync_to_disk, write_atomically

S3_SCHEME = "s3://"

_RESERVED_SHARE = 0.1  # of a disk, which the archive leaves to the state and to other programs
_DRAFT, _ABANDONED_S = ".unfinished", 3600.0


class Storage(ABC):
    """Files by key. Every method blocks, and may raise `ArchiveError`."""

    @abstractmethod
    def write(self, key: str, content: bytes) -> None:
        """Return once the file is durable."""

    @abstractmethod
    def read(self, key: str, most_bytes: int | None = None) -> bytes | None:
        """Return a file or its start, or None if it is gone."""

    @abstractmethod
    def keys(self, folder: str) -> Iterator[str]:
        """Yield the key of every file beneath a folder."""

    @abstractmethod
    def sizes(self) -> Iterator[tuple[str, int]]:
        """Yield the key and the size of every file."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete a file, if it is still there."""

    def spare_bytes(self) -> float:
        """Return by how much the archive may still grow. It is negative if it should shrink."""
        return float("inf")


@cache
def open_storage(location: str) -> Storage:
    """Return the storage for a folder's path, or for `s3://BUCKET/PREFIX`."""
    if not location.startswith(S3_SCHEME):
        return Folder(Path(location))
    try:
        from streamer.archive.s3 import Bucket
    except ImportError:
        raise ArchiveError("S3 needs an extra: pip install 'ecg-streamer[s3]'") from None
    return Bucket(location)


class Folder(Storage):
    """A folder, which several instances may share."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def write(self, key: str, content: bytes) -> None:
        path = self.path / key
        draft = path.with_name(secrets.token_hex(8) + _DRAFT)
        with self._errors():
            try:
                self._make_folder(path.parent)
                write_atomically(path, content, draft)
            except OSError:
                with suppress(OSError):
                    draft.unlink()
                raise

    def read(self, key: str, most_bytes: int | None = None) -> bytes | None:
        with self._errors(), suppress(FileNotFoundError), (self.path / key).open("rb") as file:
            return file.read(most_bytes)
        return None

    def keys(self, folder: str) -> Iterator[str]:
        with self._errors():
            yield from (key for key, _ in self._walk(f"{folder}/"))

    def sizes(self) -> Iterator[tuple[str, int]]:
        """This also deletes the drafts that a crash has left behind."""
        with self._errors():
            for key, entry in self._walk(""):
                with suppress(FileNotFoundError):
                    if not key.endswith(_DRAFT):
                        yield key, entry.stat().st_size
                    elif entry.stat().st_mtime < time.time() - _ABANDONED_S:
                        self.delete(key)

    def delete(self, key: str) -> None:
        with self._errors():
            (self.path / key).unlink(missing_ok=True)
        with suppress(OSError):  # until a folder is not empty
            for folder in Path(key).parents[:-1]:
                (self.path / folder).rmdir()

    def spare_bytes(self) -> float:
        with self._errors():
            self._make_folder(self.path)
            _, used, free = shutil.disk_usage(self.path)
        return free - _RESERVED_SHARE * (used + free)

    def _walk(self, folder: str) -> Iterator[tuple[str, os.DirEntry[str]]]:
        with suppress(FileNotFoundError), os.scandir(self.path / folder) as entries:
            for entry in entries:
                if not entry.is_dir(follow_symlinks=False):
                    yield folder + entry.name, entry
                elif entry.name != "lost+found":
                    yield from self._walk(f"{folder}{entry.name}/")

    def _make_folder(self, folder: Path) -> None:
        if not folder.is_dir():
            self._make_folder(folder.parent)
            folder.mkdir(mode=0o700, exist_ok=True)
            sync_to_disk(folder.parent)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ArchiveError(f"cannot use the archive {self.path}: {error.strerror}") from None
