"""The bytes of the log's segment files.

A segment is a series of appends, each of which starts at a multiple of 4 KiB, so that no write
touches a page that holds an earlier one. An append is one or more records. A record is `_START`,
`_FIELDS` and its payload.

The header's CRC-32 starts from the log's random id. So after damage the next record can be found by
searching, and nothing that a gateway puts into a payload can pass for one.
"""

import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import msgspec

from streamer.service.messages import Entry

CHECKPOINT, CHANGES = "_checkpoint", "_changes"
"""The kinds of record that are not entries."""

_MARK = b"ECL1"  # the digit is the version of this layout
_START = struct.Struct("<4sI")  # the mark, and the CRC-32 of the fields
_FIELDS = struct.Struct("<IIIIqd??14s64s")  # those of `Header`, from `append_start` on
HEADER_BYTES = _START.size + _FIELDS.size
_PAGE_BYTES = 4096
_SEARCH_BYTES = 1 << 20


class Record(msgspec.Struct, gc=False):
    """An entry, a checkpoint or some `Changes`. `crc` is what the payload's CRC-32 must be. The
    `seq` of a checkpoint is its random id."""

    seq: int
    device: str
    kind: str
    at: float
    payload: bytes
    is_retained: bool
    is_redelivered: bool
    crc: int

    @classmethod
    def of(cls, entry: Entry) -> Self:
        return cls(*entry, zlib.crc32(entry.payload))

    def to_entry(self) -> Entry:
        flags = self.is_retained, self.is_redelivered
        return Entry(self.seq, self.device, self.kind, self.at, self.payload, *flags)

    @property
    def is_intact(self) -> bool:
        return zlib.crc32(self.payload) == self.crc


class Header(NamedTuple):
    """What a record at `offset` says of itself, and of the append that it is part of."""

    offset: int
    append_start: int
    append_end: int
    payload_bytes: int
    crc: int
    seq: int
    at: float
    is_retained: bool
    is_redelivered: bool
    kind: str
    device: str

    @property
    def end(self) -> int:
        return self.offset + HEADER_BYTES + self.payload_bytes


def next_page(offset: int) -> int:
    return -(-offset // _PAGE_BYTES) * _PAGE_BYTES


def encode(records: Sequence[Record], start: int, log_id: int) -> tuple[list[bytes], int]:
    """Return the pieces of an append that begins at `start`, and where the next one will begin."""
    end = start + sum([HEADER_BYTES + len(record.payload) for record in records])
    pieces = []
    for each in records:
        fields = _FIELDS.pack(
            start,
            end,
            len(each.payload),
            each.crc,
            each.seq,
            each.at,
            each.is_retained,
            each.is_redelivered,
            each.kind.encode(),
            each.device.encode(),
        )
        pieces += [_START.pack(_MARK, zlib.crc32(fields, log_id)) + fields, each.payload]
    return [*pieces, bytes(next_page(end) - end)], next_page(end)


def read_record(file: int, offset: int, log_id: int) -> Record | None:
    """Return None if the header is damaged. The payload is not checked."""
    if (header := _read_header(file, offset, log_id)) is None:
        return None
    payload = os.pread(file, header.payload_bytes, offset + HEADER_BYTES)
    flags = header.is_retained, header.is_redelivered
    return Record(header.seq, header.device, header.kind, header.at, payload, *flags, header.crc)


def scan(file: int, end: int, log_id: int) -> Iterator[Header | range]:
    """Yield the headers before `end`, and the offsets of any stretch in which none is readable."""
    offset = 0
    while offset < end:
        if header := _read_header(file, offset, log_id):
            yield header
            offset = next_page(header.end) if header.end == header.append_end else header.end
        else:
            found = _find_header(file, offset + 1, end, log_id)
            yield range(offset, found)
            offset = found


def find_whole_end(file: int, synced_to: int, log_id: int) -> tuple[int, bool]:
    """Return where the newest segment's whole appends end, and whether the rest is damaged.

    Each append is synced before the next begins, so only the last can be unfinished. One that is
    merely cut short is no damage: a kill or a full disk leaves that, and nothing of it has been
    acknowledged.
    """
    size = os.fstat(file).st_size
    headers = [each for each in scan(file, size, log_id) if isinstance(each, Header)]
    start, end = (headers[-1].append_start, headers[-1].append_end) if headers else (0, 0)
    if end > size and start >= synced_to:
        return start, False
    last = [each for each in headers if each.offset >= start]
    is_complete = sum(each.end - each.offset for each in last) == end - start
    records = (read_record(file, each.offset, log_id) for each in last)
    if start >= synced_to and not (is_complete and all(r and r.is_intact for r in records)):
        return start, True
    end = next_page(max(end, synced_to))
    return min(end, size), size - end >= HEADER_BYTES


def _read_header(file: int, offset: int, log_id: int) -> Header | None:
    packed = os.pread(file, HEADER_BYTES, offset)
    fields = packed[_START.size :]
    start = _START.pack(_MARK, zlib.crc32(fields, log_id))
    if len(packed) < HEADER_BYTES or not packed.startswith(start):
        return None
    *numbers, kind, device = _FIELDS.unpack(fields)
    names = kind.rstrip(b"\0").decode(), device.rstrip(b"\0").decode()
    return Header._make((offset, *numbers, *names))


def _find_header(file: int, start: int, end: int, log_id: int) -> int:
    for low in range(start, end, _SEARCH_BYTES):
        piece, at = os.pread(file, _SEARCH_BYTES + len(_MARK), low), -1
        while (at := piece.find(_MARK, at + 1)) >= 0:
            if _read_header(file, low + at, log_id):
                return min(low + at, end)
    return end
