"""WFDB records: one segment or many, with `.dat` or `.mat` signal files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

import numpy as np

from streamer.records.conversion import to_recording
from streamer.records.formats.wfdb.header import Header, Signal, plain_header, read_header
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Recording, Samples, spans
from streamer.records.units import microvolts_per

_HEADER_SUFFIX = ".hea"


class WfdbReader(Reader):
    """Reads a WFDB record, given its header."""

    name = "WFDB"
    optional_suffix = _HEADER_SUFFIX

    def recognises(self, head: Head) -> bool:
        return head.suffix == _HEADER_SUFFIX

    def open(self, path: Path, hints: Hints) -> Contents | Recording:
        header = read_header(path)
        return _join_segments(path, header, hints) if header.segments else _describe(header, hints)


class WfdbSignalReader(WfdbReader):
    """Reads a WFDB record, given a signal file or any other file of the header's name."""

    def recognises(self, head: Head) -> bool:
        return head.suffix in (".dat", ".mat") or head.path.with_suffix(_HEADER_SUFFIX).is_file()

    def open(self, path: Path, hints: Hints) -> Contents | Recording:
        header = path.with_suffix(_HEADER_SUFFIX)
        if not header.is_file():
            raise RecordError(f"its WFDB header {header.name} is missing")
        return super().open(header, hints)


def _describe(header: Header, hints: Hints) -> Contents:
    """Describe the signals of one segment that are on disk and in a unit of voltage."""
    if not header.signals:
        raise RecordError("its header lists no signals")
    signals = [signal for signal in header.signals if signal.file.is_file()]
    absent = ", ".join(sorted({s.file.name for s in header.signals if s not in signals}))
    if not signals:
        raise RecordError(f"its signal file {absent} is missing")
    voltages = [i for i, signal in enumerate(signals) if microvolts_per(hints.unit or signal.unit)]
    if not voltages:
        raise RecordError("none of its signals is in a unit of voltage: give --unit")

    on_disk = {i: signals[i].samples_on_disk(signals) for i in voltages}
    # The size of a compressed file does not tell its length, so the header or the others must.
    longest = header.n_samples or max(n or 0 for n in on_disk.values())
    lengths = {i: longest if n is None else min(n, longest) for i, n in on_disk.items()}
    channels = [
        Channel(
            label=signals[i].label,
            fs_hz=header.fs_hz,
            n_samples=lengths[i],
            uv_per_unit=microvolts_per(signals[i].unit),
            gain=signals[i].gain,
        )
        for i in voltages
    ]

    def read(positions: list[int]) -> Iterator[Samples]:
        columns = [voltages[position] for position in positions]
        baselines = np.array([signals[i].baseline for i in columns])
        for counts in _read_counts(signals, columns, min(lengths[i] for i in columns)):
            yield counts - baselines

    return Contents(
        channels=channels,
        read=read,
        declared_samples=header.n_samples,
        notes=[f"{absent} is missing; reading the other signals"] if absent else [],
    )


def _read_counts(signals: list[Signal], columns: list[int], n_samples: int) -> Iterator[Samples]:
    """Yield the stored counts of some signals.

    Plain 16-bit files are read here, because the wfdb package takes longer to parse a header
    than the monitor takes to analyse 10 s of ECG.
    """
    file = signals[0].file
    if any((signal.file, signal.format) != (file, "16") for signal in signals):
        yield from _decode_counts(signals, columns, n_samples)
        return
    with file.open("rb") as stream:
        for start, stop in spans(n_samples):
            counts = np.fromfile(stream, "<i2", (stop - start) * len(signals))
            counts = counts.reshape(stop - start, len(signals))[:, columns]
            yield np.where(counts == np.iinfo(np.int16).min, np.nan, counts)


def _decode_counts(signals: list[Signal], columns: list[int], n_samples: int) -> Iterator[Samples]:
    """Let the wfdb package decode the signal files.

    It refuses many real headers, so it gets a plain one in a temporary folder, beside links to
    the signal files.
    """
    import wfdb  # slow to import: it brings pandas and matplotlib

    files = {signal.file: "" for signal in signals}
    files = {file: f"part{i}.dat" for i, file in enumerate(files)}
    with TemporaryDirectory(prefix="ecg-streamer-") as name:
        folder = Path(name)
        for file, alias in files.items():
            try:
                (folder / alias).symlink_to(file.resolve())
            except OSError:  # on Windows, only administrators may make symbolic links
                (folder / alias).hardlink_to(file)
        (folder / "record.hea").write_text(plain_header("record", signals, files, n_samples))
        for start, stop in spans(n_samples):
            yield wfdb.rdrecord(str(folder / "record"), start, stop, channels=columns).p_signal


def _join_segments(path: Path, header: Header, hints: Hints) -> Recording:
    """Join the segments of a record. Pauses and unreadable segments become missing signal."""
    parts: list[tuple[Recording | None, int]] = []
    notes: list[str] = []
    for name, length in header.segments:
        part = None
        # "~" is a pause. A segment of no length only lists the record's signals.
        if name != "~" and length:
            part_path = path.with_name(f"{PureWindowsPath(name).name}.hea")
            try:
                part = to_recording(part_path.stem, _describe(read_header(part_path), hints), hints)
                notes += [f"segment {part.name}: {note}" for note in part.notes]
            except (RecordError, OSError) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                notes.append(f"segment {part_path.stem} is left as missing signal: {cause}")
        parts.append((part, length))
    readable = [part for part, _ in parts if part]
    if not readable:
        raise RecordError("none of its segments holds an ECG that can be read")
    leads = tuple(dict.fromkeys(lead for part in readable for lead in part.leads))

    def read() -> Iterator[Samples]:
        for part, length in parts:
            for piece in part.read() if part else ():
                wide = np.full((len(piece), len(leads)), np.nan)
                wide[:, [leads.index(lead) for lead in part.leads] if part else []] = piece
                yield wide[:length]
                length -= len(wide[:length])
            for start, stop in spans(length):
                yield np.full((stop - start, len(leads)), np.nan)

    return replace(
        readable[0],
        name=path.stem,
        fs_hz=hints.fs_hz or header.fs_hz,
        leads=leads,
        n_samples=sum(length for _, length in parts),
        read=read,
        notes=tuple(notes),
    )
