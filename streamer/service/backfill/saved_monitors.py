"""Monitors that are saved in the archive, so that late signal is analysed as if it were live."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

from streamer import state
from streamer.archive.names import MONITOR, ArchiveFile, FileName
from streamer.archive.reader import StayReader
from streamer.archive.records import Kind, Record, read_records
from streamer.archive.spans import Span
from streamer.service.backfill.episodes import Episode


class MonitorHeader(state.State, tag="saved_monitor/1", kw_only=True):
    """The monitor has had its session's signal up to `at_s`. `episodes` is None if it is the live
    one. Otherwise it has had late signal, and these episodes were open."""

    at_s: float
    episodes: list[Episode] | None = None
    is_deflated: bool = False


class SavedMonitor(NamedTuple):
    key: str
    header: MonitorHeader
    saved: bytes


def to_record(header: MonitorHeader, saved: bytes) -> Record:
    return Record(Kind.MONITOR, state.encode(header), saved)


def deflate(file: ArchiveFile) -> bytes:
    """Return what to write for a file. Workers leave this to others, because it takes 20 ms."""
    if not file.key.endswith(MONITOR) or not (record := next(read_records(file.content))):
        return file.content
    header = state.decode(record.header, MonitorHeader)
    header.is_deflated = True
    return to_record(header, zlib.compress(record.body, 1)).encode()


def find(
    reader: StayReader, session: str, at_s: float, preferred: str | None
) -> Iterator[SavedMonitor]:
    """Yield the monitors that were saved up to `at_s`: the preferred one, and then the latest."""
    names: list[FileName] = reader.files(Span(-1, at_s + 1, session), MONITOR)
    names.sort(key=lambda name: (name.key == preferred, name.first_s, name.arrived), reverse=True)
    for name in names:
        for record in reader.records(name):
            header = state.decode(record.header, MonitorHeader)
            if header.at_s <= at_s:
                saved = zlib.decompress(record.body) if header.is_deflated else record.body
                yield SavedMonitor(name.key, header, saved)
