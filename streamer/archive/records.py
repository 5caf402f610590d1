"""The format of every file in the archive: records, one after another.

A record is `ECGA`, the format's number in one byte, the record's kind in one byte, the lengths of
its header and its body, and a CRC-32 of all that and of both parts; then the header and the body.
Numbers are little-endian and have 32 bits. The header is a `State`, and so has its own version.
"""

import struct
import zlib
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

from streamer.archive.errors import ArchiveError

FORMAT = 1

_MAGIC = b"ECGA"
_START, _CHECKSUM = struct.Struct("<4sBBII"), struct.Struct("<I")
_FIXED_BYTES = _START.size + _CHECKSUM.size


class Kind(IntEnum):
    """What a record holds. In a file, results come before signal."""

    RESULTS = 1
    SIGNAL = 2
    MONITOR = 3


class Record(NamedTuple):
    kind: int
    header: bytes
    body: bytes

    @property
    def size(self) -> int:
        return _FIXED_BYTES + len(self.header) + len(self.body)

    def encode(self) -> bytes:
        start = _START.pack(_MAGIC, FORMAT, self.kind, len(self.header), len(self.body))
        checksum = zlib.crc32(self.body, zlib.crc32(start + self.header))
        return b"".join([start, _CHECKSUM.pack(checksum), self.header, self.body])


def read_records(content: bytes) -> Iterator[Record | None]:
    """Yield a file's records, and None for each part of it that is damaged or cut short.

    Raises `ArchiveError` for an intact record of a later format.
    """
    position = 0
    while position < len(content):
        record = _read_at(content, position)
        yield record
        if record:
            position += record.size
        elif (position := content.find(_MAGIC, position + 1)) < 0:
            return


def leading_records(start: bytes, kind: Kind) -> list[Record] | None:
    """Return the records of one kind with which a file begins, or None if the start of the file
    does not show where they end."""
    records, position = [], 0
    while (record := _read_at(start, position)) and record.kind == kind:
        records.append(record)
        position += record.size
    is_signal_next = start.startswith(_MAGIC + bytes([FORMAT, Kind.SIGNAL]), position)
    return records if is_signal_next else None


def _read_at(content: bytes, position: int) -> Record | None:
    header_at = position + _FIXED_BYTES
    if header_at > len(content):
        return None
    _, version, kind, header_bytes, body_bytes = _START.unpack_from(content, position)
    (checksum,) = _CHECKSUM.unpack_from(content, position + _START.size)
    body_at = header_at + header_bytes
    header, body = content[header_at:body_at], content[body_at : body_at + body_bytes]
    if (
        zlib.crc32(body, zlib.crc32(content[position : position + _START.size] + header))
        != checksum
    ):
        return None
    if version > FORMAT:
        raise ArchiveError(f"a file has format {version}, and this version reads up to {FORMAT}")
    return Record(kind, header, body)
