"""Parsing WFDB headers, untidy ones too, and writing plain ones for the wfdb package."""

import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from streamer.config.text_files import read_text
from streamer.records.recording import RecordError

_DEFAULT_FS_HZ = 250.0
_DEFAULT_GAIN = 200.0
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::\d+)?(?:\+(\d+))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\((-?\d+)\))?(?:/(\S*))?")
_BYTES_PER_SAMPLE = {
    8: 1, 16: 2, 24: 3, 32: 4, 61: 2, 80: 1, 160: 2, 212: 1.5, 310: 4 / 3, 311: 4 / 3,
}  # fmt: skip


@dataclass(frozen=True)
class Signal:
    """One signal line of a header. A stored count means `(count - baseline) / gain` in `unit`."""

    file: Path
    format: str
    gain: float
    baseline: int
    unit: str
    first_value: int
    label: str

    def samples_on_disk(self, siblings: list["Signal"]) -> int | None:
        """Return how many samples its file holds, or None for a compressed format."""
        kind, _, offset = _parse_format(self.format)
        if kind not in _BYTES_PER_SAMPLE:
            return None
        per_frame = sum(_parse_format(s.format)[1] for s in siblings if s.file == self.file)
        size = max(0, self.file.stat().st_size - offset)
        return int(size / (_BYTES_PER_SAMPLE[kind] * per_frame) + 1e-9)


@dataclass(frozen=True)
class Header:
    """A header without its dates and comments. It has either signals or segments."""

    fs_hz: float
    n_samples: int | None
    signals: list[Signal]
    segments: list[tuple[str, int]]


def read_header(path: Path) -> Header:
    """Parse a header. Files that it names are looked for beside it."""
    lines = [line.strip() for line in read_text(path).replace("\x1a", "").splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    try:
        name, count, *rest = lines[0].split()
        fs_hz = float(rest[0].split("/")[0]) if rest else _DEFAULT_FS_HZ
        n_samples = int(rest[1]) if len(rest) > 1 else 0
        # NAME/3 declares three segments, but FOLDER/100 is a path. The next line tells which.
        if re.search(r"/\d+$", name) and re.fullmatch(r"[^\s.]+\s+\d+", lines[1]):
            segments = [(line.split()[0], int(line.split()[1])) for line in lines[1:]]
            return Header(fs_hz, n_samples or None, [], segments)
        signals = [_parse_signal(lines[1 + i], path.parent) for i in range(int(count))]
    except (ValueError, IndexError):
        raise RecordError(f"{path.name} is not a complete WFDB header") from None
    return Header(fs_hz, n_samples or None, signals, [])


def plain_header(name: str, signals: list[Signal], files: dict[Path, str], n_samples: int) -> str:
    """Return a header that only says how the counts are stored, with the files renamed."""
    lines = [f"{name} {len(signals)} {_DEFAULT_FS_HZ:g} {n_samples}"]
    for i, signal in enumerate(signals):
        lines.append(f"{files[signal.file]} {signal.format} 1/mV 0 0 {signal.first_value} 0 0 s{i}")
    return "\n".join(lines) + "\n"


def _parse_format(text: str) -> tuple[int, int, int]:
    match = _FORMAT.fullmatch(text)
    if not match:
        raise ValueError(text)
    return int(match[1]), max(1, int(match[2] or 1)), int(match[3] or 0)


def _parse_signal(line: str, folder: Path) -> Signal:
    file, storage, *rest = line.split(maxsplit=8)
    _parse_format(storage)
    gain_text, _, zero, first, _, _, label = [*rest, *[""] * 7][:7]
    gain = _GAIN.fullmatch(gain_text or "0")
    if not gain:
        raise ValueError(gain_text)
    return Signal(
        file=folder / PureWindowsPath(file).name,
        format=storage,
        gain=float(gain[1]) or _DEFAULT_GAIN,
        baseline=int(gain[2] or zero or 0),
        unit=gain[3] or "mV",
        first_value=int(first or zero or 0),
        label=label,
    )
