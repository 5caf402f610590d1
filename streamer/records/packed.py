"""Unpacking `.gz` and `.zip` files into a temporary folder, within limits."""

import gzip
import shutil
import tempfile
import weakref
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from streamer.records import limits
from streamer.records.reader import Head
from streamer.records.recording import RecordError

_GZIP_MARK, _ZIP_MARKS = b"\x1f\x8b\x08", (b"PK\x03\x04", b"PK\x05\x06")
_BLOCK_BYTES = 1 << 20
_ANY_RATIO_BYTES = 64 << 20  # up to this size, even a flat line is unpacked
_ENCRYPTED = 1


def is_packed(head: Head) -> bool:
    return head.data.startswith((_GZIP_MARK, *_ZIP_MARKS))


class Unpacked:
    """A private folder with the contents of a packed file. It is deleted with this object."""

    def __init__(self, head: Head) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="ecg-streamer-"))
        self._delete = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self._packed_bytes, self._written_bytes = head.path.stat().st_size, 0
        try:
            self._unpack(head)
        except BaseException:
            self._delete()
            raise

    def _unpack(self, head: Head) -> None:
        try:
            if head.data.startswith(_GZIP_MARK):
                name = head.path.stem if head.suffix == ".gz" else head.path.name
                with gzip.open(head.path) as source:
                    self._copy(source, self.folder / name)
            else:
                self._unzip(head.path)
        except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile):
            raise RecordError("it is a packed file that is damaged or cut short") from None

    def _unzip(self, path: Path) -> None:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if not each.is_dir()]
            if len(members) > limits.MOST_PACKED_FILES:
                raise RecordError(
                    f"it holds {len(members)} files; the limit is {limits.MOST_PACKED_FILES}"
                )
            self._check_size(sum(each.file_size for each in members))
            for member in members:
                if member.flag_bits & _ENCRYPTED:
                    raise RecordError("it is locked with a password: unpack it first")
                # For the other methods, Python unpacks a whole block at once, however large.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise RecordError("it is packed by an unusual method: unpack it first")
                name = PurePosixPath(member.filename.replace("\\", "/"))
                parts = [part for part in name.parts if part.strip("/") not in ("", "..")]
                if parts and "__MACOSX" not in parts:
                    with archive.open(member) as source:
                        self._copy(source, self.folder.joinpath(*parts))

    def _copy(self, source: IO[bytes] | gzip.GzipFile, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists():
            raise RecordError("it holds two files of the same name")
        with target.open("wb") as file:
            while block := source.read(_BLOCK_BYTES):
                self._written_bytes += len(block)
                self._check_size(self._written_bytes)
                file.write(block)

    def _check_size(self, n_bytes: int) -> None:
        if n_bytes > limits.LARGEST_UNPACKED_BYTES:
            size = f"{limits.LARGEST_UNPACKED_BYTES >> 30} GB"
        elif n_bytes > max(_ANY_RATIO_BYTES, limits.HIGHEST_PACKING_RATIO * self._packed_bytes):
            size = f"{limits.HIGHEST_PACKING_RATIO} times its size"
        else:
            return
        raise RecordError(f"it unpacks to over {size}, which is the limit")
