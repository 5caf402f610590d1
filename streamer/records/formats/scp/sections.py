"""The numbered sections of an SCP-ECG file (EN 1064), and those that describe the recording."""

import binascii
import struct
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from streamer.records.formats.carts import start_of
from streamer.records.lead_codes import LEAD_BY_SCP_CODE
from streamer.records.recording import RecordError

POINTERS, DETAILS, HUFFMAN_TABLES, LEADS, BEATS, REFERENCE_BEAT, RHYTHM = range(7)
LONG_TERM_RHYTHM = 12

_RECORD_HEADER_BYTES = 6
_SECTION_HEADER = struct.Struct("<HHIxB6s")  # CRC, number, length, protocol version, reserved
_POINTER = struct.Struct("<HII")  # number, length, position from 1
_MOST_POINTERS = 1024
_MOST_TAGS = 4096
_DATE_TAG, _TIME_TAG, _HIGHPASS_TAG, _ZONE_TAG, _END_TAG = 25, 26, 27, 34, 255
_MINUTES_A_DAY = 1440


@dataclass(frozen=True)
class Section:
    number: int
    version: int
    """Of the protocol, times ten."""
    body: bytes
    has_wrong_crc: bool

    def unpack(self, layout: str, offset: int = 0) -> tuple[Any, ...]:
        """Return little-endian fields of the body."""
        if offset + struct.calcsize("<" + layout) > len(self.body):
            raise RecordError(f"its section {self.number} is too short for what it declares")
        return struct.unpack_from("<" + layout, self.body, offset)


@dataclass(frozen=True)
class Lead:
    """A lead, and the numbers of its first and last samples. The recording's first is 1."""

    name: str
    first: int
    last: int

    @property
    def n_samples(self) -> int:
        return self.last - self.first + 1


def is_scp(head: bytes) -> bool:
    """Look for the mark in the first section or, as old files lack it, a pointer to itself."""
    pointers_at = _RECORD_HEADER_BYTES + _SECTION_HEADER.size
    if len(head) < pointers_at + _POINTER.size:
        return False
    _, number, length, _, mark = _SECTION_HEADER.unpack_from(head, _RECORD_HEADER_BYTES)
    own = (POINTERS, length, _RECORD_HEADER_BYTES + 1)
    has_pointers = length > _SECTION_HEADER.size and _POINTER.unpack_from(head, pointers_at) == own
    return number == POINTERS and (mark == b"SCPECG" or has_pointers)


def split(data: bytes) -> tuple[dict[int, Section], set[int]]:
    """Return the sections up to the rhythm by number, and the numbers of all that are present."""
    table = _section(data, POINTERS, _RECORD_HEADER_BYTES).body[: _MOST_POINTERS * _POINTER.size]
    pointers = _POINTER.iter_unpack(table[: len(table) - len(table) % _POINTER.size])
    offsets = {n: at - 1 for n, length, at in pointers if at and length > _SECTION_HEADER.size}
    wanted = {n: _section(data, n, at) for n, at in offsets.items() if POINTERS < n <= RHYTHM}
    return wanted, set(offsets)


def _section(data: bytes, number: int, offset: int) -> Section:
    if offset + _SECTION_HEADER.size > len(data):
        raise RecordError(f"it is cut off before its section {number}")
    crc, found, length, version, _ = _SECTION_HEADER.unpack_from(data, offset)
    if found != number:
        raise RecordError(f"its section {number} is not where its table of sections says")
    if offset + length > len(data):
        raise RecordError(f"it is cut off within its section {number}")
    actual = binascii.crc_hqx(data[offset + 2 : offset + length], 0xFFFF)
    body = data[offset + _SECTION_HEADER.size : offset + length]
    return Section(number, version, body, has_wrong_crc=crc not in (0, actual))


def read_leads(section: Section) -> tuple[list[Lead], bool]:
    """Return the leads, and whether a reference beat was subtracted from their rhythm."""
    count, flags = section.unpack("BB")
    leads = []
    for i in range(count):
        first, last, code = section.unpack("IIB", 2 + 9 * i)
        if last < first:
            raise RecordError("one of its leads ends before it begins")
        leads.append(Lead(LEAD_BY_SCP_CODE.get(code, f"ECG{i + 1}"), first, last))
    return leads, bool(flags & 1)


def read_details(section: Section | None) -> tuple[datetime | None, float | None]:
    """Return the start of the recording and its high-pass corner in hertz, where given."""
    body, offset = section.body if section else b"", 0
    tags: dict[int, bytes] = {}
    for _ in range(_MOST_TAGS):
        if offset + 3 > len(body) or body[offset] == _END_TAG:
            break
        tag, length = struct.unpack_from("<BH", body, offset)
        tags[tag] = body[offset + 3 : offset + 3 + length]
        offset += 3 + length

    def fields(tag: int, layout: str) -> tuple[int, ...]:
        value = tags.get(tag, b"")
        return struct.unpack_from(layout, value) if len(value) >= struct.calcsize(layout) else ()

    zone_min = next((m for m in fields(_ZONE_TAG, "<h") if abs(m) < _MINUTES_A_DAY), None)
    start = start_of(fields(_DATE_TAG, "<HBB") + fields(_TIME_TAG, "<BBB"), zone_min)
    return start, next((centihertz / 100 for centihertz in fields(_HIGHPASS_TAG, "<H")), None)
