"""EDF, EDF+, BDF and BDF+ files, with or without pauses."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

from streamer.records import limits
from streamer.records.channels import names_ecg
from streamer.records.formats.edf import header as edf
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import PIECE_SAMPLES, Hints, RecordError, Samples, spans
from streamer.records.units import microvolts_per

_ONSET = re.compile(rb"([-+]\d{1,20}(?:\.\d*)?)[\x14\x15]")
_ONSET_BYTES = 64
_SHORTEST_PAUSE_S = 0.002  # a smaller step is rounding in the records' times
_MOST_TIMED_RECORDS = 4_000_000
_MOST_PIECE_BYTES = 64 << 20  # the specification recommends at most 61,440 bytes for a record
_OTHER_UNITS = re.compile(r"(?i)%|mm ?hg|cm ?h2o|k?pa|bpm|deg.*|°.|m?g|l/.*|k?ohms?|boolean")
_DATE_AND_TIME = re.compile(rb"(\d\d\D\d\d\D\d\d){2}")


class EdfReader(Reader):
    """Reads EDF files and their 24-bit kin, which often hold EEG and other signals too."""

    name = "EDF, BDF"

    def recognises(self, head: Head) -> bool:
        if head.data.startswith(edf.BDF_MARK):
            return True
        # A table of numbers may begin with EDF's mark too, so one sign is not enough.
        signs = (
            head.data.startswith(edf.EDF_MARK),
            edf.is_edf_layout(head.data),
            _DATE_AND_TIME.fullmatch(head.data[168:184]) is not None
            and b"\n" not in head.data[:256],
            head.suffix in (".edf", ".bdf"),
        )
        return sum(signs) >= 2

    def open(self, path: Path, hints: Hints) -> Contents:
        header = edf.read_header(path)
        if header.n_records and header.record_bytes > _MOST_PIECE_BYTES:
            limits.check_whole_size(header.record_bytes)
        signals = [signal for signal in header.signals if _may_be_ecg(signal)]
        if not signals:
            raise RecordError("none of its channels is an ECG")
        if not header.n_records:
            raise RecordError("it ends before its first data record does")
        first_onset_s, runs = _find_runs(path, header)
        limits.check_duration(header.n_records * header.record_s + runs[-1].paused_s)
        channels = []
        for signal in signals:
            fs_hz = signal.per_record / header.record_s
            channels.append(
                Channel(
                    label=signal.label,
                    fs_hz=fs_hz,
                    n_samples=header.n_records * signal.per_record
                    + round(runs[-1].paused_s * fs_hz),
                    uv_per_unit=microvolts_per(signal.unit) if signal.is_calibrated else None,
                    step=abs(signal.step),
                    is_counts=not signal.is_calibrated,
                    highpass_hz=signal.highpass_hz,
                )
            )

        def read(columns: list[int]) -> Iterator[Samples]:
            paused = 0
            for run in runs:
                pause = round(run.paused_s * channels[columns[0]].fs_hz) - paused
                for start, stop in spans(pause):
                    yield np.full((stop - start, len(columns)), np.nan)
                paused += pause
                yield from _read_run(path, header, [signals[i] for i in columns], run)

        is_cut = not header.is_complete
        return Contents(
            channels=channels,
            read=read,
            mostly_ecg=False,
            start=header.start + timedelta(seconds=first_onset_s) if header.start else None,
            notes=["its length is not the declared one; reading what is there"] if is_cut else [],
        )


@dataclass
class _Run:
    """Data records that follow each other directly, and the length of all pauses before them."""

    start: int
    stop: int
    paused_s: float


def _may_be_ecg(signal: edf.Signal) -> bool:
    if signal.is_annotations or not signal.per_record:
        return False
    return names_ecg(signal.label) or not _OTHER_UNITS.fullmatch(signal.unit)


def _find_runs(path: Path, header: edf.Header) -> tuple[float, list[_Run]]:
    """Return the time of the first record after the header's start, and the runs of records.

    In EDF+, the first annotation of each record gives the time at which that record starts.
    """
    runs = [_Run(0, header.n_records, 0.0)]
    clock = next((signal for signal in header.signals if signal.is_annotations), None)
    if clock is None:
        if header.has_pauses:
            raise RecordError("it has pauses (EDF+D), but not the annotations that time them")
        return 0.0, runs
    if header.has_pauses and header.n_records > _MOST_TIMED_RECORDS:
        raise RecordError(f"the limit for a file with pauses is {_MOST_TIMED_RECORDS:,} records")
    first_s = 0.0
    with path.open("rb") as file:
        for record in range(header.n_records if header.has_pauses else 1):
            file.seek(header.header_bytes + record * header.record_bytes + clock.offset_bytes)
            onset = _ONSET.match(
                file.read(min(_ONSET_BYTES, clock.per_record * header.sample_bytes))
            )
            if not onset:
                if header.has_pauses:
                    raise RecordError(f"it has pauses, and its record {record + 1} has no time")
                break
            if not record:
                first_s = float(onset[1])
            paused_s = float(onset[1]) - first_s - record * header.record_s
            if paused_s > runs[-1].paused_s + _SHORTEST_PAUSE_S:
                runs[-1].stop = record
                runs.append(_Run(record, header.n_records, paused_s))
            elif paused_s < runs[-1].paused_s - header.record_s / 2:
                raise RecordError(f"its record {record + 1} starts before the one before it ends")
    return first_s, runs


def _read_run(
    path: Path, header: edf.Header, signals: list[edf.Signal], run: _Run
) -> Iterator[Samples]:
    per_piece = min(
        PIECE_SAMPLES // signals[0].per_record, _MOST_PIECE_BYTES // header.record_bytes
    )
    per_piece = max(1, per_piece)
    with path.open("rb") as file:
        file.seek(header.header_bytes + run.start * header.record_bytes)
        for start in range(run.start, run.stop, per_piece):
            data = file.read(min(per_piece, run.stop - start) * header.record_bytes)
            records = np.frombuffer(data, np.uint8).reshape(-1, header.record_bytes)
            stored = [
                records[
                    :, s.offset_bytes : s.offset_bytes + s.per_record * header.sample_bytes
                ].reshape(-1, header.sample_bytes)
                for s in signals
            ]
            for first, last in spans(len(stored[0])):
                # The last byte of a sample is its highest, and holds the sign.
                cells = np.stack([signal[first:last] for signal in stored], axis=1)
                counts = cells[..., -1].astype(np.int8).astype(np.float64)
                for byte in reversed(range(header.sample_bytes - 1)):
                    counts = counts * 256 + cells[..., byte]
                yield (counts + [s.zero for s in signals]) * [s.step for s in signals]
