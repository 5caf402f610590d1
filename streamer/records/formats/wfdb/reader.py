"""WFDB records: one segment or many, with `.dat` or `.mat` signal files."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from streamer.protocol.frames import MAX_LEADS
from streamer.records import limits
from streamer.records.channels import names_ecg
from streamer.records.conversion import to_recording
from streamer.records.formats.wfdb.header import Header, Signal, read_header
from streamer.records.formats.wfdb.signal_file import SignalFile
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import PIECE_SAMPLES, Hints, RecordError, Recording, Samples, spans
from streamer.records.units import microvolts_per

_HEADER_SUFFIX = ".hea"
_MOST_PIECE_VALUES = 1 << 21


class WfdbReader(Reader):
    """Reads a WFDB record, given its header or a signal file that the header lists."""

    name = "WFDB"
    optional_suffix = _HEADER_SUFFIX

    def recognises(self, head: Head) -> bool:
        if head.suffix == _HEADER_SUFFIX:
            return True
        # A header may also describe an EDF file, whose own header says more.
        return head.suffix != ".edf" and _header_listing(head.path) is not None

    def open(self, path: Path, hints: Hints) -> Contents | Recording:
        if path.suffix.lower() != _HEADER_SUFFIX:
            path = _header_listing(path) or path.with_suffix(_HEADER_SUFFIX)
        if not path.is_file():
            raise RecordError(f"its WFDB header {path.name} is missing")
        header = read_header(path)
        return _join_segments(path, header, hints) if header.segments else _describe(header, hints)


class WfdbSignalReader(WfdbReader):
    """Reads a WFDB record, given any other file of the header's name."""

    def recognises(self, head: Head) -> bool:
        return head.suffix == ".dat" or head.path.with_suffix(_HEADER_SUFFIX).is_file()


def _header_listing(file: Path) -> Path | None:
    """Find the header of a signal file: `100.hea` for `100.dat`, and for `100_ecg.dat` too."""
    for stem in (file.stem, file.stem.rpartition("_")[0]):
        header = file.with_name(stem + _HEADER_SUFFIX)
        with suppress(RecordError, OSError):
            if header.is_file() and any(s.file == file for s in read_header(header).signals):
                return header
    return None


def _describe(header: Header, hints: Hints) -> Contents:
    """Describe the signals of one segment that are on disk and in a unit of voltage."""
    if not header.signals:
        raise RecordError("its header lists no signals")
    signals = [signal for signal in header.signals if signal.file.is_file()]
    absent = ", ".join(
        sorted({s.file.name for s in header.signals} - {s.file.name for s in signals})
    )
    if not signals:
        raise RecordError(f"its signal file {absent} is missing")
    by_file: dict[Path, list[Signal]] = defaultdict(list)
    places = []
    for signal in signals:
        places.append(len(by_file[signal.file]))
        by_file[signal.file].append(signal)
    voltages = _voltages(signals, hints)
    files = {path: SignalFile(by_file[path]) for path in {signals[i].file for i in voltages}}
    longest = header.n_frames or max(file.n_frames for file in files.values())
    n_frames = {path: min(file.n_frames, longest) for path, file in files.items()}
    channels = [
        Channel(
            label=signal.label,
            fs_hz=header.fs_hz * signal.per_frame,
            n_samples=n_frames[signal.file] * signal.per_frame,
            uv_per_unit=microvolts_per(signal.unit),
            gain=signal.gain,
        )
        for signal in (signals[i] for i in voltages)
    ]
    for channel in channels:
        _check_duration(channel.n_samples, hints.fs_hz or channel.fs_hz)

    def read(positions: list[int]) -> Iterator[Samples]:
        chosen = [signals[voltages[position]] for position in positions]
        length = min(n_frames[signal.file] for signal in chosen)
        widest = max(file.per_frame for file in files.values())
        piece_frames = max(
            1, min(PIECE_SAMPLES // chosen[0].per_frame, _MOST_PIECE_VALUES // widest)
        )
        together: dict[tuple[Path, int], list[int]] = defaultdict(list)
        for column, signal in enumerate(chosen):
            together[signal.file, signal.skew].append(column)
        streams = [
            files[path].read(
                [places[voltages[positions[c]]] for c in columns], length, piece_frames
            )
            for (path, _), columns in together.items()
        ]
        order = np.argsort(np.concatenate(list(together.values())))
        baselines = np.array([signal.baseline for signal in chosen], float)
        for pieces in zip(*streams, strict=True):
            yield np.hstack(pieces)[:, order] - baselines

    leads = [i for i in voltages if names_ecg(signals[i].label)] or voltages
    return Contents(
        channels=channels,
        read=read,
        declared_samples=(header.n_frames or 0) * max(signals[i].per_frame for i in leads) or None,
        start=header.start,
        notes=[f"{absent} is missing; reading the other signals"] if absent else [],
    )


def _voltages(signals: list[Signal], hints: Hints) -> list[int]:
    """Return the positions of the signals in a unit of voltage, by the header or by the user."""
    stated = [i for i, signal in enumerate(signals) if microvolts_per(signal.unit)]
    named = [i for i, signal in enumerate(signals) if names_ecg(signal.label)]
    if hints.unit or hints.gain_uv:
        return sorted({*stated, *named}) or list(range(len(signals)))
    if not stated and named:
        raise RecordError("none of its signals is in a unit of voltage: give --unit or --gain")
    if not stated:
        raise RecordError("none of its signals is named as an ECG, or in a unit of voltage")
    return stated


def _check_duration(n_samples: int, fs_hz: float) -> None:
    if fs_hz >= 1:  # a lower rate is refused later, with its own cause
        limits.check_duration(min(n_samples, 1 << 128) / fs_hz)


def _open_segment(path: Path, hints: Hints) -> tuple[Recording, int]:
    """Return a segment, and how many samples of each lead are in one of its frames."""
    header = read_header(path)
    part = to_recording(path.stem, _describe(header, hints), replace(hints, fs_hz=None))
    return part, round(part.fs_hz / header.fs_hz) if header.fs_hz > 0 else 1


def _join_segments(path: Path, header: Header, hints: Hints) -> Recording:
    """Join the segments of a record. Pauses and unreadable segments become missing signal."""
    opened: dict[str, tuple[Recording, int]] = {}
    notes: list[str] = []
    # "~" is a pause. A segment of no length only lists the record's signals.
    for name in dict.fromkeys(name for name, length in header.segments if name != "~" and length):
        part_path = path.with_name(f"{PureWindowsPath(name).name}.hea")
        try:
            opened[name] = _open_segment(part_path, hints)
            notes += [f"segment {part_path.stem}: {note}" for note in opened[name][0].notes]
        except (RecordError, OSError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            notes.append(f"segment {part_path.stem} is left as missing signal: {cause}")
    per_frame = max((count for _, count in opened.values()), default=1)
    fs_hz = hints.fs_hz or header.fs_hz * per_frame
    n_samples = sum(length for _, length in header.segments) * per_frame
    _check_duration(n_samples, fs_hz)
    if not opened:
        raise RecordError("none of its segments holds an ECG that can be read")
    parts = {name: part for name, (part, count) in opened.items() if count == per_frame}
    notes += [
        f"segment {part.name} is left as missing signal: it is sampled more slowly than the others"
        for name, (part, _) in opened.items()
        if name not in parts
    ]
    leads = tuple(dict.fromkeys(lead for part in parts.values() for lead in part.leads))
    if len(leads) > MAX_LEADS:
        raise RecordError(f"its segments have {len(leads)} leads in all; the limit is {MAX_LEADS}")

    def read() -> Iterator[Samples]:
        for name, n_frames in header.segments:
            left = n_frames * per_frame
            if left and (part := parts.get(name)):
                for piece in part.read():
                    wide = np.full((min(len(piece), left), len(leads)), np.nan)
                    wide[:, [leads.index(lead) for lead in part.leads]] = piece[:left]
                    yield wide
                    if not (left := left - len(wide)):
                        break
            for start, stop in spans(left):
                yield np.full((stop - start, len(leads)), np.nan)

    return replace(
        next(iter(parts.values())),
        name=path.stem,
        fs_hz=fs_hz,
        leads=leads,
        n_samples=n_samples,
        read=read,
        start_clock=header.start,
        notes=tuple(notes),
    )
