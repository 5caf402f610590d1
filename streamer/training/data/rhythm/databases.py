"""The databases of rhythms: their records, their patients, and their reference annotations."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from streamer.dsp.signal import Floats
from streamer.training.data import ptbxl
from streamer.training.data.annotated import (
    BEAT_SYMBOLS,
    list_headers,
    read_annotations,
    read_header_text,
)
from streamer.training.running import DataError

CREDITS = {
    "mitdb": "MIT-BIH Arrhythmia Database (Moody and Mark 2001)",
    "qtdb": "QT Database (Laguna et al. 1997; Taddei et al. 1992)",
    "stdb": "MIT-BIH ST Change Database (Albrecht 1983)",
    "cpsc2021": "China Physiological Signal Challenge 2021 (Wang et al.)",
    "vfdb": "MIT-BIH Malignant Ventricular Ectopy Database (Greenwald 1986)",
    "cudb": "CU Ventricular Tachyarrhythmia Database (Nolle et al. 1986)",
    "challenge-2015": "PhysioNet/CinC Challenge 2015 (Clifford et al. 2015)",
    "challenge-2017": "PhysioNet/CinC Challenge 2017 (Clifford et al. 2017)",
    "ptbxl": "PTB-XL, folds 1 to 8 (Wagner et al. 2020)",
    "motion": "single-lead ECG during movement (Kalouskova)",
}
"""Each database, by the name of its folder."""

ALARM_S = 300.0
"""When the alarm of each record of the 2015 Challenge went off."""

_AAMI_CLASSES = {"NLRBej": "N", "AaJSn": "S", "VrE": "V", "F": "F", "/fQ?": "Q"}
_CLASS_OF = {symbol: name for symbols, name in _AAMI_CLASSES.items() for symbol in symbols}
_ALARM = re.compile(r"#\s*(\w+)\s*#\s*(true|false) alarm")
# Which part of a record's name tells its patient, where a patient has several records.
_PATIENT = {"cpsc2021": re.compile(r"data_\d+"), "motion": re.compile(r"\d+")}
_SAME_PATIENT = {"mitdb/202": "mitdb/201"}


@dataclass(frozen=True)
class RhythmRecord:
    """`patient` is unique across databases. `codes` label the whole record: an alarm's kind and
    `true` or `false`, a class of the 2017 Challenge, or PTB-XL's statements."""

    database: str
    header: Path
    patient: str
    codes: frozenset[str] = frozenset()

    def __str__(self) -> str:
        return str(self.header)


@dataclass(frozen=True, eq=False)
class Reference:
    """A record's annotations. `classes` are those of ANSI/AAMI EC57: N, S, V, F and Q.

    `rhythms` has each rhythm's name, start and end. Flutter between brackets is named `[`.
    """

    beats_s: Floats
    symbols: str
    classes: str
    rhythms: list[tuple[str, float, float]]

    def spans_s(self, *names: str) -> list[tuple[float, float]]:
        """Return when any of these rhythms held. Spans that touch are joined."""
        spans: list[tuple[float, float]] = []
        for start_s, stop_s in sorted(each[1:] for each in self.rhythms if each[0] in names):
            if spans and start_s <= spans[-1][1]:
                spans[-1] = spans[-1][0], max(stop_s, spans[-1][1])
            else:
                spans.append((start_s, stop_s))
        return spans


def find_rhythm_records(folder: Path) -> list[RhythmRecord]:
    """Return the records of one database's folder, or of each database that a folder holds."""
    folders = [folder] if folder.name in CREDITS else [folder / name for name in CREDITS]
    records = [record for each in folders if each.is_dir() for record in _list_records(each)]
    if not records:
        raise DataError(f"{folder} holds no database of rhythms: {', '.join(CREDITS)}")
    return records


def read_reference(header: Path, fs_hz: float, duration_s: float) -> Reference:
    found = read_annotations(header, "atr", fs_hz)
    marks = list(zip(found.times_s.tolist(), found.symbols, found.notes, strict=True))
    beats = [(time_s, symbol) for time_s, symbol, _ in marks if symbol in BEAT_SYMBOLS]
    notes = [(note[1:], t) for t, symbol, note in marks if symbol == "+" and note.startswith("(")]
    brackets = [(symbol, t) for t, symbol, _ in marks if symbol in ("[", "]")]
    return Reference(
        beats_s=np.array([time_s for time_s, _ in beats]),
        symbols="".join(symbol for _, symbol in beats),
        classes="".join(_CLASS_OF[symbol] for _, symbol in beats),
        rhythms=[*_until_next(notes, duration_s), *_until_next(brackets, duration_s)],
    )


def assign_folds(records: list[RhythmRecord], count: int) -> dict[str, int]:
    """Deal each database's patients into folds, in the order of their names."""
    patients: dict[str, set[str]] = {}
    for record in records:
        patients.setdefault(record.database, set()).add(record.patient)
    return {name: i % count for each in patients.values() for i, name in enumerate(sorted(each))}


def _until_next(marks: list[tuple[str, float]], end_s: float) -> list[tuple[str, float, float]]:
    stops_s = [*(time_s for _, time_s in marks[1:]), end_s]
    return [(*mark, stop_s) for mark, stop_s in zip(marks, stops_s, strict=False)]


def _list_records(folder: Path) -> Iterator[RhythmRecord]:
    database = folder.name
    if database == "ptbxl":
        for header, row in ptbxl.training_rows(folder):
            codes = frozenset(ast.literal_eval(row["scp_codes"]))
            yield RhythmRecord(database, header, f"ptbxl/{row['patient_id']}", codes)
        return
    for header in list_headers(folder):
        part = _PATIENT[database].match(header.stem) if database in _PATIENT else None
        patient = f"{database}/{part[0] if part else header.stem}"
        if (found := _read_codes(database, header)) is not None:
            yield RhythmRecord(database, header, _SAME_PATIENT.get(patient, patient), found)


def _read_codes(database: str, header: Path) -> frozenset[str] | None:
    """Return the labels of the whole record, or None if the record lacks its reference."""
    if database == "challenge-2015":
        alarm = _ALARM.search(read_header_text(header))
        return frozenset(alarm.groups()) if alarm else None
    if database == "challenge-2017":
        label = _strip_labels(header.parent).get(header.stem)
        return frozenset(label) if label else None
    return frozenset() if database == "motion" or header.with_suffix(".atr").is_file() else None


@cache
def _strip_labels(folder: Path) -> dict[str, str]:
    table = folder / "REFERENCE.csv"
    try:
        rows = [line.split(",") for line in table.read_text(errors="replace").split()]
    except OSError as error:
        raise DataError(f"{table}: {error.strerror}") from None
    return {Path(row[0]).name: row[-1] for row in rows}
