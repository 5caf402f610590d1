"""Parsing MAT-files of level 4 and level 5 (MATLAB's `-v4`, `-v6` and `-v7`).

scipy's `loadmat` trusts the sizes and type codes in a file, so a damaged one can crash the
process or exhaust its memory. Here each array is a view of bytes that are really there.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from streamer.records import limits
from streamer.records.formats.variables import Array, Variables
from streamer.records.recording import RecordError

HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}

_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_NUMBER_TYPES = {
    1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8",
    16: "u1", 17: "u2", 18: "u4",
}  # fmt: skip
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMBER_CLASSES = range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
_LEVEL_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_LEVEL_4_HEADER_BYTES = 20
_LONGEST_NAME = 64
_LONGEST_TEXT = 1 << 14
_MOST_ELEMENTS = 200_000
_DEEPEST = 16
_DAMAGED = "this MATLAB file is damaged or cut short"


def level_4_order(data: bytes | memoryview) -> str | None:
    """Return the byte order if `data` starts as a level 4 matrix does, which has no mark."""
    if len(data) < _LEVEL_4_HEADER_BYTES:
        return None
    for machine, order in enumerate("<>"):
        kind, _, _, is_complex, name_bytes = struct.unpack_from(f"{order}5I", data)
        is_known = kind // 100 == 10 * machine and kind % 100 < 60 and kind % 10 < 3
        if is_known and is_complex < 2 and 1 < name_bytes <= _LONGEST_NAME:
            return order
    return None


def read_level_4(data: bytes) -> Variables:
    variables: Variables = {}
    rest = memoryview(data)
    for _ in range(_MOST_ELEMENTS):
        if not rest:
            return variables
        if not (order := level_4_order(rest)):
            break
        kind, rows, columns, is_complex, name_bytes = struct.unpack_from(f"{order}5I", rest)
        dtype = np.dtype(order + _LEVEL_4_TYPES[kind % 100 // 10])
        start = _LEVEL_4_HEADER_BYTES + name_bytes
        stop = start + rows * columns * dtype.itemsize * (1 + is_complex)
        if stop > len(rest):
            break
        name = _name(rest[_LEVEL_4_HEADER_BYTES:start])
        array = np.frombuffer(rest, dtype, rows * columns, start).reshape(columns, rows).T
        if kind % 10 == 1:
            variables[name] = _lines(array)
        elif kind % 10 == 0 and not is_complex:
            variables[name] = array
        rest = rest[stop:]
    raise RecordError(_DAMAGED)


class Level5:
    """The arrays of a level 5 file, with those in cells and structures too."""

    def __init__(self, data: bytes) -> None:
        self.variables: Variables = {}
        self.has_objects = False
        self._order = _BYTE_ORDERS[data[HEADER_BYTES - 2 : HEADER_BYTES]]
        self._n_elements = self._unpacked_bytes = 0
        try:
            for kind, body in self._elements(memoryview(data)[HEADER_BYTES:]):
                if kind == _COMPRESSED:
                    kind, body = next(self._elements(self._unpack(body)))
                if kind == _MATRIX:
                    self.variables |= self._matrix(body, None, 0)
        except RecordError:
            raise
        except (ValueError, LookupError, StopIteration, zlib.error):
            raise RecordError(_DAMAGED) from None

    def _unpack(self, packed: memoryview) -> memoryview:
        room = limits.LARGEST_WHOLE_BYTES - self._unpacked_bytes
        data = zlib.decompressobj().decompress(packed, room + 1)
        if len(data) > room:
            raise RecordError(
                f"it unpacks to over {limits.LARGEST_WHOLE_BYTES >> 20} MB, the limit"
            )
        self._unpacked_bytes += len(data)
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Yield the type and the bytes of each data element."""
        while len(data) >= 8:
            self._n_elements += 1
            if self._n_elements > _MOST_ELEMENTS:
                raise RecordError(f"it has more parts than the limit of {_MOST_ELEMENTS:,}")
            kind, size = struct.unpack_from(f"{self._order}2I", data)
            if kind >> 16:  # up to four bytes share eight with their tag
                yield kind & 0xFFFF, data[4:8][: kind >> 16]
                data = data[8:]
                continue
            if size > len(data) - 8:
                raise RecordError(_DAMAGED)
            yield kind, data[8 : 8 + size]
            data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]

    def _numbers(self, element: tuple[int, memoryview]) -> Array:
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])

    def _matrix(self, body: memoryview, name: str | None, depth: int) -> Variables:
        if not body or depth > _DEEPEST:
            return {}
        parts = self._elements(body)
        flags = int(self._numbers(next(parts))[0])
        array_class = flags & 0xFF
        if array_class not in (_CELL, _STRUCT, _CHAR, *_NUMBER_CLASSES):
            self.has_objects = True
            return {}
        shape = [int(size) for size in self._numbers(next(parts))[:_DEEPEST]]
        own_name = _name(next(parts)[1])
        name = name or own_name
        if not name or not math.prod(shape):  # the nameless array holds the insides of objects
            return {}
        if array_class in (_CELL, _STRUCT):
            return self._members(parts, array_class, name, math.prod(shape), depth)
        kind, data = next(parts)
        if array_class != _CHAR:
            values = self._numbers((kind, data)).reshape(shape, order="F")
            return {} if flags & _COMPLEX_OR_LOGICAL else {name: values}
        if len(data) > _LONGEST_TEXT:
            return {}
        text = str(data, "utf-8", "replace") if kind == _UTF8 else None
        codes = np.array([ord(letter) for letter in text]) if text else self._numbers((kind, data))
        is_whole = codes.size == math.prod(shape)
        return {name: _lines(codes.reshape((shape[0] if is_whole else 1, -1), order="F"))}

    def _members(
        self,
        parts: Iterator[tuple[int, memoryview]],
        array_class: int,
        name: str,
        count: int,
        depth: int,
    ) -> Variables:
        fields = [""]
        if array_class == _STRUCT:
            width = max(1, int(self._numbers(next(parts))[0]))
            names = next(parts)[1]
            limits.check_channels(len(names) // width)
            fields = [f".{_name(names[i : i + width])}" for i in range(0, len(names), width)]
        members: Variables = {}
        for i, (_, body) in enumerate(parts if fields else ()):
            index, field = divmod(i, len(fields))
            place = f"({index + 1})" if count > 1 else ""
            members |= self._matrix(body, f"{name}{place}{fields[field]}", depth + 1)
        if array_class == _CELL and members and all(m.dtype.kind == "U" for m in members.values()):
            if len(members) > limits.MOST_CHANNELS:
                return {}
            return {name: np.array([str(member[0])[:_LONGEST_NAME] for member in members.values()])}
        return members


def _name(data: memoryview) -> str:
    return bytes(data[:_LONGEST_NAME]).partition(b"\0")[0].decode("latin-1")


def _lines(codes: Array) -> Array:
    """Return the rows of a matrix of character codes as strings. Long text is no setting."""
    if not 0 < codes.size <= _LONGEST_TEXT:
        return np.array([""])
    rows = codes[:, :_LONGEST_NAME].tolist()
    return np.array(["".join(chr(int(c)) if 0 < c < 0xD800 else " " for c in row) for row in rows])
