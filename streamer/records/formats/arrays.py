"""NumPy's `.npy` and `.npz` files. Pickled objects are never loaded."""

import math
import zipfile
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np

from streamer.records import limits
from streamer.records.formats.variables import Array, Variables, describe
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError

_NPY_MARK, _ZIP_MARK = b"\x93NUMPY", b"PK\x03\x04"
_ZIP_NAME_START = 30
_LONGEST_HEADER_BYTES = 1 << 16
_PICKLED = "it holds pickled Python objects, which are not safe to load: save plain arrays"


class NpyReader(Reader):
    """Reads one array in either orientation, a structured array, or an archive of arrays."""

    name = "NumPy"
    is_zip = True

    def recognises(self, head: Head) -> bool:
        if head.data.startswith(_ZIP_MARK):
            name_bytes = int.from_bytes(head.data[26:28], "little")
            return head.data[_ZIP_NAME_START:][:name_bytes].endswith(b".npy")
        return head.data.startswith(_NPY_MARK)

    def open(self, path: Path, hints: Hints) -> Contents:
        with path.open("rb") as file:
            if file.read(len(_ZIP_MARK)) == _ZIP_MARK:
                return describe(_read_archive(path), hints)
            file.seek(0)
            shape, order, kind, offset = _read_header(file, path.stat().st_size)
        if kind.hasobject:
            raise RecordError(_PICKLED)
        if not math.prod(shape) * kind.itemsize:
            raise RecordError("it holds no samples")
        return describe(_fields("data", np.memmap(path, kind, "r", offset, shape, order)), hints)


def _read_header(
    file: BinaryIO, file_bytes: int
) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype[Any], int]:
    """Return an array's shape, order and type, and where its values start."""
    head = BytesIO(file.read(_LONGEST_HEADER_BYTES))
    npy = np.lib.format
    try:
        parse = (
            npy.read_array_header_1_0 if npy.read_magic(head)[0] == 1 else npy.read_array_header_2_0
        )
        shape, is_fortran, kind = parse(head)
    except ValueError:
        raise RecordError("its NumPy header is damaged") from None
    if not kind.hasobject and not 0 <= math.prod(shape) * kind.itemsize <= file_bytes - head.tell():
        raise RecordError("it is shorter than the array that its header declares")
    return shape, "F" if is_fortran else "C", kind, head.tell()


def _read_archive(path: Path) -> Variables:
    variables: Variables = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        limits.check_channels(len(members))
        limits.check_whole_size(sum(member.file_size for member in members))
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise RecordError("it is packed by a method that NumPy does not write")
            with archive.open(member) as file:
                data = file.read(member.file_size)
            shape, order, kind, offset = _read_header(BytesIO(data), len(data))
            if not kind.hasobject and kind.itemsize:
                array = np.frombuffer(data, kind, math.prod(shape), offset)
                variables |= _fields(member.filename[:-4], array.reshape(shape, order=order))
    if not variables:
        raise RecordError(_PICKLED)
    return variables


def _fields(name: str, array: Array) -> Variables:
    """Return a plain array under its name, or each field of a structured one."""
    if not array.dtype.names:
        return {name: array}
    return {f"{name}.{field}": array[field] for field in array.dtype.names}
