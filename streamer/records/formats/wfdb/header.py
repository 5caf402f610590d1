"""Parsing WFDB headers, untidy ones too."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path, PureWindowsPath

from streamer.config.text_files import read_text
from streamer.records import limits
from streamer.records.formats.placeholder_dates import real_start
from streamer.records.recording import RecordError

_LARGEST_HEADER_BYTES = 4 << 20
_MOST_SEGMENTS = 20_000
_DEFAULT_FS_HZ = 250.0
_DEFAULT_GAIN = 200.0
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_FORMAT = re.compile(r"(\d{1,3})(?:x(\d{1,9}))?(?::(\d{1,15}))?(?:\+(\d{1,15}))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\((-?\d{{1,15}})\))?(?:/(\S*))?")
_START_LAYOUTS = ("%H:%M:%S %d/%m/%Y", "%H:%M:%S.%f %d/%m/%Y", "%H:%M:%S %Y-%m-%d")


@dataclass(frozen=True)
class Signal:
    """One signal line of a header. A stored count means `(count - baseline) / gain` in `unit`.

    A frame holds `per_frame` samples of the signal, which are stored `skew` frames late.
    """

    file: Path
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    unit: str
    first_value: int
    label: str


@dataclass(frozen=True)
class Header:
    """A header without its comments. It has either signals or segments.

    The rate and the lengths count frames, and a frame may hold several samples of a signal.
    """

    fs_hz: float
    n_frames: int | None
    signals: list[Signal]
    segments: list[tuple[str, int]]
    start: datetime | None


def read_header(path: Path) -> Header:
    """Parse a header. Files that it names are looked for beside it."""
    if path.stat().st_size > _LARGEST_HEADER_BYTES:
        raise RecordError(f"the limit for a WFDB header is {_LARGEST_HEADER_BYTES >> 20} MB")
    lines = [line.strip() for line in read_text(path).replace("\x1a", "").splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    try:
        name, count, *rest = lines[0].split()
        fs_hz = float(rest[0].split("/")[0]) if rest else _DEFAULT_FS_HZ
        n_frames = (_length(rest[1]) if len(rest) > 1 else 0) or None
        start = _parse_start(" ".join(rest[2:4]))
        # NAME/3 declares three segments, but FOLDER/100 is a path. The next line tells which.
        if re.search(r"/\d+$", name) and re.fullmatch(r"[^\s.]+\s+\d+", lines[1]):
            if len(lines) - 1 > _MOST_SEGMENTS:
                raise RecordError(f"it has more segments than the limit of {_MOST_SEGMENTS:,}")
            segments = [(line.split()[0], _length(line.split()[1])) for line in lines[1:]]
            return Header(fs_hz, n_frames, [], segments, start)
        limits.check_channels(int(count))
        signals = [_parse_signal(lines[1 + i], path.parent) for i in range(int(count))]
    except RecordError:
        raise
    except (ValueError, IndexError):
        raise RecordError(f"{path.name} is not a complete WFDB header") from None
    return Header(fs_hz, n_frames, signals, [], start)


def whole_records(headers: list[Path]) -> list[Path]:
    """Leave out the headers that are segments of another."""
    segments = set()
    for path in headers:
        with suppress(RecordError, OSError):
            segments |= {path.parent / f"{name}.hea" for name, _ in read_header(path).segments}
    return [path for path in headers if path not in segments]


def _length(text: str) -> int:
    if int(text) < 0:
        raise ValueError(text)
    return int(text)


def _parse_start(text: str) -> datetime | None:
    for layout in _START_LAYOUTS if text else ():
        with suppress(ValueError):
            return real_start(datetime.strptime(text, layout))
    return None


def _parse_signal(line: str, folder: Path) -> Signal:
    file, storage_text, *rest = line.split(maxsplit=8)
    gain_text, _, zero, first, _, _, label = [*rest, *[""] * 7][:7]
    storage, gain = _FORMAT.fullmatch(storage_text), _GAIN.fullmatch(gain_text or "0")
    if not storage or not gain or not math.isfinite(float(gain[1])):
        raise ValueError(line)
    return Signal(
        file=folder / PureWindowsPath(file).name,
        format=int(storage[1]),
        per_frame=max(1, int(storage[2] or 1)),
        skew=int(storage[3] or 0),
        offset=int(storage[4] or 0),
        gain=float(gain[1]) or _DEFAULT_GAIN,
        baseline=int(gain[2] or zero or 0),
        unit=gain[3] or "mV",
        first_value=int(first or zero or 0),
        label=label,
    )
