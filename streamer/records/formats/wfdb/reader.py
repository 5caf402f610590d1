"""WFDB records: one segment or many, with `.dat` or `.mat` signal files."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from tempfile import TemporaryDirectory

import numpy as np

from streamer.records.channels import pick_ecg
from streamer.records.formats.wfdb.header import Header, Signal, plain_header, read_header
from streamer.records.recording import Hints, RecordError, Recording, Samples, spans
from streamer.records.units import microvolts_per


def open_wfdb(path: Path, hints: Hints) -> Recording:
    """Open the record whose header is `path`."""
    header = read_header(path)
    opener = _open_segments if header.segments else _open_single
    return opener(path, header, hints)


def _open_single(path: Path, header: Header, hints: Hints) -> Recording:
    if not header.signals:
        raise RecordError("its header lists no signals")
    signals = [signal for signal in header.signals if signal.file.is_file()]
    absent = ", ".join(sorted({s.file.name for s in header.signals if s not in signals}))
    if not signals:
        raise RecordError(f"its signal file {absent} is missing")
    notes = [f"{absent} is missing; reading the other signals"] if absent else []

    sizes = [microvolts_per(hints.unit or signal.unit) for signal in signals]
    voltages = [i for i, size in enumerate(sizes) if size]
    if not voltages:
        raise RecordError("none of its signals is in a unit of voltage: give --unit")
    picked = pick_ecg([signals[i].label for i in voltages], keep_unknown=True)
    columns = [voltages[i] for i in picked]
    baselines = np.array([signals[i].baseline for i in columns])
    scales = np.array([(sizes[i] or 0) / signals[i].gain for i in columns])

    stored = [signals[i].samples_on_disk(signals) for i in columns]
    n_samples = min((n for n in [header.n_samples, *stored] if n is not None), default=0)
    if header.n_samples and n_samples < header.n_samples:
        notes.append(
            f"its signal file is shorter than declared; reading the {n_samples} samples of "
            f"{header.n_samples} that are there"
        )
    return Recording(
        name=path.stem,
        fs_hz=hints.fs_hz or header.fs_hz,
        leads=tuple(picked.values()),
        n_samples=n_samples,
        read=lambda: ((c - baselines) * scales for c in _read_counts(signals, columns, n_samples)),
        notes=tuple(notes),
    )


def _read_counts(signals: list[Signal], columns: list[int], n_samples: int) -> Iterator[Samples]:
    """Read plain 16-bit files here: wfdb takes longer over a header than a monitor over 10 s."""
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
    """Let wfdb decode the signal files, through a header that it is sure to accept."""
    import wfdb  # slow to import: it brings pandas and matplotlib

    files = {signal.file: "" for signal in signals}
    files = {file: f"part{i}.dat" for i, file in enumerate(files)}
    with TemporaryDirectory(prefix="ecg-streamer-") as name:
        folder = Path(name)
        for file, alias in files.items():
            try:
                (folder / alias).symlink_to(file.resolve())
            except OSError:  # Windows keeps symbolic links for administrators
                (folder / alias).hardlink_to(file)
        (folder / "record.hea").write_text(plain_header("record", signals, files, n_samples))
        for start, stop in spans(n_samples):
            yield wfdb.rdrecord(str(folder / "record"), start, stop, channels=columns).p_signal


def _open_segments(path: Path, header: Header, hints: Hints) -> Recording:
    parts: list[tuple[Recording | None, int]] = []
    notes: list[str] = []
    for name, length in header.segments:
        part = None
        if name != "~" and length:  # "~" is a pause, and a segment of no length is the layout
            part_path = path.with_name(f"{PureWindowsPath(name).name}.hea")
            try:
                part = _open_single(part_path, read_header(part_path), hints)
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
