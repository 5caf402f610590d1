"""Recordings with labelled ST episodes: European ST-T, Long-Term ST, QT, or a table of your own."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from streamer.dsp.signal import FS_HZ
from streamer.protocol.frames import MIN_FS_HZ
from streamer.records.formats.wfdb.header import read_header
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording
from streamer.training.data.annotated import find_records, read_annotations
from streamer.training.data.cases import raise_problems
from streamer.training.data.holter import ltst_patient
from streamer.training.data.manifest_table import Row, normalised, number, read_rows
from streamer.training.running import DataError, with_signal

TABLE = "episodes.csv"
ISCHEMIC, RATE_RELATED, ABSENT_LEAD = "ischemic", "rate-related", "in a lead that is not there"

_COLUMNS = ("record", "kind", "signal", "start_s", "end_s")
# In an annotation's note, a bracket opens or closes an episode, and an A labels its peak. European
# ST-T writes axis shifts in lower case. Long-Term ST writes rate-related episodes with "rt".
_NOTES = {
    "sta": re.compile(r"(?P<opening>[(a]?)(?P<rate>rt)?st(?P<lead>\d)[+-]?\d*(?P<end>\)?)"),
    "atr": re.compile(r"(?P<opening>[(A]?)(?P<rate>)ST(?P<lead>\d[+-])\d*(?P<end>\)?)"),
}
# Ranges of European ST-T record numbers that come from one patient.
_SAME_PATIENT = ((118, 122), (123, 126), (129, 133), (136, 139), (147, 148), (154, 155), (162, 163))
_EUROPEAN_NAME = re.compile(r"(?:sel)?e(\d{4})")


@dataclass(frozen=True)
class Episode:
    kind: str
    start_s: float
    end_s: float


@dataclass(frozen=True)
class LabelledRecord:
    """A WFDB record and its episodes. Overlapping episodes of different leads are merged."""

    header: Path
    patient: str
    episodes: tuple[Episode, ...]

    def __str__(self) -> str:
        return str(self.header)

    def open(self) -> Recording:
        """Open the record. If its rate is below what the protocol allows, resample it to 250 Hz."""
        if (stored_hz := read_header(self.header).fs_hz) >= MIN_FS_HZ:
            return open_recording(self.header)
        recording = open_recording(self.header, fs_hz=FS_HZ)  # its true rate would be refused
        ratio = Fraction(FS_HZ / stored_hz).limit_denominator(100)
        signal = np.nan_to_num(recording.load())
        return with_signal(
            recording, resample_poly(signal, *ratio.as_integer_ratio(), padtype="line"), FS_HZ
        )


def read_labelled(folder: Path) -> list[LabelledRecord]:
    """Take the episodes from `episodes.csv`, else from `.sta` files, else from `.atr` files."""
    try:
        if (folder / TABLE).is_file():
            episodes = _from_table(folder)
        else:
            suffix = "sta" if any(folder.rglob("*.sta")) else "atr"
            episodes = {h: _from_notes(h, suffix) for h in find_records(folder, f".{suffix}")}
    except (RecordError, OSError) as error:
        raise DataError(f"{folder}: {error}") from None
    if not any(episodes.values()):
        raise DataError(f"no record in {folder} has a labelled ST episode")
    return [LabelledRecord(h, _patient(h.stem), _merged(each)) for h, each in episodes.items()]


def _from_table(folder: Path) -> dict[Path, list[Episode]]:
    headers = {normalised(header.stem): header for header in sorted(folder.glob("*.hea"))}
    episodes: dict[Path, list[Episode]] = {header: [] for header in headers.values()}
    problems = []
    for line, row in read_rows(folder / TABLE, _COLUMNS, ()).items():
        try:
            if header := headers.get(normalised(row["record"])):  # a subset may lack some records
                episodes[header].append(_read_episode(row, len(read_header(header).signals)))
        except ValueError as error:
            problems.append(f"{folder / TABLE}: line {line}: {error}")
    raise_problems(problems)
    return episodes


def _read_episode(row: Row, n_signals: int) -> Episode:
    kind, (signal, start_s, end_s) = normalised(row["kind"]), (number(row, c) for c in _COLUMNS[2:])
    if kind not in (ISCHEMIC, RATE_RELATED):
        raise ValueError(f"the kind {row['kind']!r} is not {ISCHEMIC} or {RATE_RELATED}")
    if signal is None or start_s is None or end_s is None or end_s < start_s:
        raise ValueError("it needs a signal, a start_s, and an end_s that is no earlier")
    return Episode(kind if signal < n_signals else ABSENT_LEAD, start_s, end_s)


def _from_notes(header: Path, suffix: str) -> list[Episode]:
    """Read the episodes from annotations. An excerpt may lack an episode's start, end or both."""
    annotations = read_annotations(header, suffix, read_header(header).fs_hz)
    starts: dict[tuple[str, str], float] = {}
    episodes = []
    for time_s, text in zip(annotations.times_s.tolist(), annotations.notes, strict=True):
        if note := _NOTES[suffix].fullmatch(text):
            name = RATE_RELATED if note["rate"] else ISCHEMIC, note["lead"]
            starts.setdefault(name, time_s if note["opening"] == "(" else 0.0)
            if note["end"]:
                episodes.append(Episode(name[0], starts.pop(name), time_s))
    return episodes + [Episode(kind, start_s, math.inf) for (kind, _), start_s in starts.items()]


def _merged(episodes: list[Episode]) -> tuple[Episode, ...]:
    merged: list[Episode] = []
    for each in sorted(episodes, key=lambda episode: (episode.kind, episode.start_s)):
        if merged and merged[-1].kind == each.kind and each.start_s <= merged[-1].end_s:
            each = Episode(each.kind, merged[-1].start_s, max(merged.pop().end_s, each.end_s))
        merged.append(each)
    return tuple(merged)


def _patient(name: str) -> str:
    if european := _EUROPEAN_NAME.fullmatch(name):
        record = int(european[1])
        return next((f"e{a}" for a, b in _SAME_PATIENT if a <= record <= b), f"e{record}")
    return ltst_patient(name)
