"""One device's signal and results on their way into the archive.

Frames are gathered into chunks, and chunks and results into files. A file stays here until the
archive is known to have it. All of that is part of the device's checkpoint, and whatever came
after the checkpoint is in the log. So a sample is durable from the moment that it is added.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamer.archive import results
from streamer.archive.chunks import Chunk, ChunkHeader
from streamer.archive.names import (
    MONITOR,
    SIGNAL,
    ArchiveFile,
    FileName,
    on_calendar,
    session_digest,
)
from streamer.archive.records import Record
from streamer.dsp.windows import WINDOW_S
from streamer.state import State

_CHUNK_VALUES, _CHUNK_S = 30_000, 60.0  # a chunk ends at either: 5 s of 12 leads at 500 Hz
_SAME_CLOCK_S = 1.0
_LINES_PER_RECORD = 24
_HOUR_S = 3600
_LAYOUT = attrgetter(
    "session", "fs_hz", "leads", "uv_per_lsb", "is_dated", "highpass_hz", "lead_off"
)


class Part(State, tag="archive_part/1", kw_only=True):
    """An encoded record, and what the name of its file must say of it."""

    kind: int
    stay: int
    session: str
    unix_s: tuple[float, float]
    session_s: tuple[float, float]
    arrived: float
    content: bytes


class BufferState(State, tag="archive_buffer/1", kw_only=True):
    """`parts` are in no file yet. `files` are complete, by key, but may not be written yet."""

    parts: list[Part] = []
    files: dict[str, bytes] = {}


@dataclass(slots=True)
class _Run:
    """Consecutive frames that are not compressed yet. `pieces` are copies of their samples, so
    that nothing else of their messages stays in memory."""

    stay: int
    header: ChunkHeader
    dtype: np.dtype[Any]
    pieces: list[bytes]
    n_samples: int
    arrived: float

    def goes_on_with(self, stay: int, header: ChunkHeader, counts: NDArray[Any]) -> bool:
        own = self.header
        return (
            stay == self.stay
            and header.index == own.index + self.n_samples
            and counts.dtype == self.dtype
            and _LAYOUT(header) == _LAYOUT(own)
            and abs(header.unix_s - own.unix_s - self.n_samples / own.fs_hz) <= _SAME_CLOCK_S
        )

    @property
    def is_full(self) -> bool:
        header, n_samples = self.header, self.n_samples
        return (
            n_samples * len(header.leads) >= _CHUNK_VALUES or n_samples >= _CHUNK_S * header.fs_hz
        )

    def to_part(self) -> Part:
        counts = np.frombuffer(b"".join(self.pieces), self.dtype).reshape(self.n_samples, -1)
        chunk = Chunk.of(self.header, counts)
        header = chunk.header
        return _part(
            chunk.to_record(),
            (self.stay, header.session),
            (header.unix_s, header.end_unix_s),
            (header.index / header.fs_hz, header.end_index / header.fs_hz),
            self.arrived,
        )


class ArchiveBuffer:
    """It keeps all that is complete in `state`, so call `compress` before that is saved."""

    def __init__(self, device: str, state: BufferState) -> None:
        self._device = device
        self._state = state
        self._runs: dict[bool, _Run] = {}  # by whether they are late, since the two interleave
        self._lines: dict[tuple[int, str, float], list[tuple[float, results.ResultLine]]] = {}
        self._handed_out: set[str] = set()
        self._set_parts(state.parts)

    @property
    def loose_bytes(self) -> int:
        """The size of what is compressed, but in no file yet."""
        return self._loose_bytes

    @property
    def size_bytes(self) -> int:
        return self.loose_bytes + sum(map(len, self._state.files.values()))

    @property
    def oldest_loose(self) -> float:
        """When the oldest part that is in no file arrived."""
        return min((part.arrived for part in self._state.parts), default=math.inf)

    @property
    def is_empty(self) -> bool:
        return not (self._runs or self._lines or self._state.parts or self._state.files)

    @property
    def has_files(self) -> bool:
        return bool(self._state.files)

    def add_signal(self, stay: int, header: ChunkHeader, counts: NDArray[Any], at: float) -> None:
        run = self._runs.pop(header.is_late, None)
        if run and not run.goes_on_with(stay, header, counts):
            self._add_part(run.to_part())
            run = None
        run = run or _Run(stay, header, counts.dtype, [], 0, at)
        run.pieces.append(counts.tobytes())
        run.n_samples, run.arrived = run.n_samples + len(counts), at
        if run.is_full:
            self._add_part(run.to_part())
        else:
            self._runs[header.is_late] = run

    def add_result(self, stay: int, session: str, end_s: float, line: results.ResultLine) -> None:
        key = stay, session, (line.end_unix_s - WINDOW_S) // _HOUR_S
        self._lines.setdefault(key, []).append((end_s, line))
        if len(self._lines[key]) >= _LINES_PER_RECORD:
            self._add_part(_results_part(key[:2], self._lines.pop(key)))

    def add_file(self, file: ArchiveFile) -> None:
        self._state.files[file.key] = file.content

    def compress(self) -> None:
        """Move the open chunks and results into the state."""
        self._set_parts(self._state.parts + self._open_parts())
        self._runs, self._lines = {}, {}

    def close_files(self) -> None:
        """Make files of all that has been added."""
        self.compress()
        self._state.files |= _make_files(self._device, self._state.parts)
        self._set_parts([])

    def take_new_files(self) -> list[ArchiveFile]:
        """Return the files that are to be written, each of them once after the device is loaded."""
        if not (files := self._state.files):
            return []
        new = [ArchiveFile(key, files[key]) for key in files if key not in self._handed_out]
        self._handed_out = set(files)
        return new

    def drop_written(self, keys: Container[str]) -> None:
        self._state.files = {
            key: each for key, each in self._state.files.items() if key not in keys
        }
        self._handed_out.intersection_update(self._state.files)

    def erase(self, stays: Collection[int]) -> None:
        self.compress()
        folders = tuple(f"{self._device}/{stay}/" for stay in stays)
        self._set_parts([part for part in self._state.parts if part.stay not in stays])
        self.drop_written([key for key in self._state.files if key.startswith(folders)])

    def unwritten(self) -> list[ArchiveFile]:
        """Return all that the archive may lack, for a reader. This changes nothing."""
        loose = _make_files(self._device, [*self._state.parts, *self._open_parts()])
        return [ArchiveFile(*each) for each in (self._state.files | loose).items()]

    def _add_part(self, part: Part) -> None:
        self._state.parts.append(part)
        self._loose_bytes += len(part.content)

    def _set_parts(self, parts: list[Part]) -> None:
        self._state.parts, self._loose_bytes = parts, sum(len(part.content) for part in parts)

    def _open_parts(self) -> list[Part]:
        lines = [_results_part(key[:2], own) for key, own in self._lines.items()]
        return [*lines, *(run.to_part() for run in self._runs.values())]


def monitor_file(
    device: str, stay: int, session: str, at_s: float, arrived: float, record: Record
) -> ArchiveFile:
    """Return the file of a monitor that was saved at `at_s` of a session."""
    part = _part(record, (stay, session), (arrived, arrived), (at_s, at_s), arrived)
    return _make_file(device, [part], MONITOR)


def _part(
    record: Record,
    owner: tuple[int, str],
    unix_s: tuple[float, float],
    session_s: tuple[float, float],
    arrived: float,
) -> Part:
    stay, session = owner
    return Part(
        kind=int(record.kind),
        stay=stay,
        session=session,
        unix_s=unix_s,
        session_s=session_s,
        arrived=arrived,
        content=record.encode(),
    )


def _results_part(owner: tuple[int, str], ends: list[tuple[float, results.ResultLine]]) -> Part:
    ends_s, lines = [end_s for end_s, _ in ends], [line for _, line in ends]
    ends_unix_s = [line.end_unix_s for line in lines]
    return _part(
        results.to_record(lines),
        owner,
        (min(ends_unix_s) - WINDOW_S, max(ends_unix_s)),
        (max(0.0, min(ends_s) - WINDOW_S), max(ends_s)),
        lines[-1].made_at,
    )


def _make_files(device: str, parts: Iterable[Part]) -> dict[str, bytes]:
    groups = defaultdict(list)
    for part in sorted(parts, key=lambda part: part.kind):
        groups[part.stay, part.session, part.unix_s[0] // _HOUR_S].append(part)
    return dict(_make_file(device, group, SIGNAL) for group in groups.values())


def _make_file(device: str, parts: list[Part], suffix: str) -> ArchiveFile:
    content = b"".join(part.content for part in parts)
    name = FileName(
        device=device,
        stay=parts[0].stay,
        from_unix_s=math.floor(on_calendar(min(part.unix_s[0] for part in parts))),
        to_unix_s=math.floor(on_calendar(max(part.unix_s[1] for part in parts))) + 1,
        session_digest=session_digest(parts[0].session),
        first_s=math.floor(min(part.session_s[0] for part in parts)),
        end_s=math.floor(max(part.session_s[1] for part in parts)) + 1,
        arrived=math.ceil(max(part.arrived for part in parts)),
        checksum=f"{zlib.crc32(content):08x}",
        suffix=suffix,
    )
    return ArchiveFile(name.key, content)
