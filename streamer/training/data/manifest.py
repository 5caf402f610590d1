"""A user's own cases: a CSV file of record, label and patient."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

from streamer.records.decoding import read_text
from streamer.records.recording import Hints
from streamer.training.data.cases import Case, Dataset, refuse
from streamer.training.running import DataError

_NEEDED = ("record", "label", "patient")
_OPTIONAL = ("age", "sex", "split", "fs", "unit")
_DELIMITERS = ",;\t|"
_LABELS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "positive"), True) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "negative"), False
)
_SEXES = {"m": "male", "male": "male", "f": "female", "female": "female", "": None}
_SPLITS = {"train": False, "test": True}
_THOUSANDS = re.compile(r"^(\d)[.,' ](\d{3})(?!\d)")  # no ECG has a rate of 1.000 Hz

_Row = Mapping[str, str]


def read_manifest(path: Path, positive: str | None = None) -> Dataset:
    """Read a manifest. With `positive`, that label is one class and all others are the other."""
    rows = _read_rows(path)
    labels = _LABELS if positive is None else _named_labels(path, rows, positive)
    cases: dict[Path, Case] = {}
    problems = []
    for line, row in rows.items():
        try:
            case = _read_case(row, path.parent, labels)
            if cases.setdefault(case.path, case) is not case:
                raise ValueError(f"{row['record']!r} is listed twice")
        except ValueError as error:
            problems.append(f"line {line}: {error}")
    tested = {case.patient for case in cases.values() if case.is_test}
    both = sorted(tested & {case.patient for case in cases.values() if not case.is_test})
    problems += [f"patient {patient!r} is in both train and test" for patient in both]
    refuse([f"{path}: {problems[0]}", *problems[1:]] if problems else [])
    has_split = "split" in next(iter(rows.values()))
    return Dataset(
        cases=tuple(cases.values()),
        source=f"The manifest {path.name}: {len(cases)} records.",
        labels=f"The manifest's labels; positive is {positive or '1'!r}.",
        target=f"the training cases labelled {positive or 'positive'}",
        split="The manifest's split column. No patient is in both parts." if has_split else None,
    )


def _read_rows(path: Path) -> dict[int, _Row]:
    """Return the rows below the header by line number, without the empty ones."""
    try:
        text = read_text(path).rstrip("\x1a")
        for delimiter in _DELIMITERS:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = {}
            for cells in reader:
                lines[reader.line_num] = [cell.strip() for cell in cells]
            for number, cells in lines.items():
                if set(_NEEDED) <= set(map(_key, cells)):
                    below = {n: row for n, row in lines.items() if n > number and any(row)}
                    return _by_name(path, list(map(_key, cells)), below)
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}") from None
    except csv.Error as error:
        raise DataError(f"{path} is not a CSV file: {error}") from None
    raise DataError(f"{path} is not a CSV file with the columns record, label and patient")


def _by_name(path: Path, header: list[str], lines: dict[int, list[str]]) -> dict[int, _Row]:
    if twice := [name for name in (*_NEEDED, *_OPTIONAL) if header.count(name) > 1]:
        raise DataError(f"{path} has two columns named {twice[0]}")
    if long := [number for number, cells in lines.items() if any(cells[len(header) :])]:
        raise DataError(f"{path}: line {long[0]} has more cells than the header")
    if not lines:
        raise DataError(f"{path} lists no records")
    blank = dict.fromkeys(header, "")
    return {n: blank | dict(zip(header, cells, strict=False)) for n, cells in lines.items()}


def _named_labels(path: Path, rows: dict[int, _Row], positive: str) -> dict[str, bool]:
    labels = {_key(row["label"]): _key(row["label"]) == _key(positive) for row in rows.values()}
    if not any(labels.values()):
        raise DataError(f"no label in {path} is {positive!r}; it has {sorted(labels)[:5]}")
    return labels


def _read_case(row: _Row, folder: Path, labels: Mapping[str, bool]) -> Case:
    if empty := [name for name in _NEEDED if not row[name]]:
        raise ValueError(f"the {empty[0]} is empty")
    label, sex, split = (
        _key(row["label"]),
        _key(row.get("sex", "")),
        _key(row.get("split", "train")),
    )
    if label not in labels:
        raise ValueError(f"the label {row['label']!r} is not 1 or 0: name a class with --positive")
    if sex not in _SEXES:
        raise ValueError(f"the sex {row['sex']!r} is not male, female, m, f or empty")
    if split not in _SPLITS:
        raise ValueError(f"the split {row['split']!r} is not train or test")
    return Case(
        path=_find(folder, row["record"]),
        patient=_key(row["patient"]),
        label=labels[label],
        is_test=_SPLITS[split],
        age=_number(row, "age"),
        sex=_SEXES[sex],
        hints=Hints(_number(row, "fs"), row.get("unit") or None),
    )


def _find(folder: Path, record: str) -> Path:
    """Allow for a WFDB name without its suffix, and for a path that was typed on Windows."""
    for name in (record, record.replace("\\", "/")):
        for suffix in ("", ".hea"):
            try:
                if (path := folder / f"{name}{suffix}").is_file():
                    return path.absolute()
            except OSError as error:
                raise ValueError(f"the record {record!r}: {error.strerror}") from None
    raise ValueError(f"the record {record!r} is missing: no such file in {folder.absolute()}")


def _number(row: _Row, column: str) -> float | None:
    if _key(text := row.get(column, "")) in ("", "na", "n/a", "nan"):
        return None
    plain = _THOUSANDS.sub(r"\1\2", _key(text)) if column == "fs" else _key(text)
    try:
        number = float(plain.replace(",", "."))
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"the {column} {text!r} is not a number of 0 or more")
    return number


def _key(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()
