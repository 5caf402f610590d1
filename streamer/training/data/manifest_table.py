"""Parses manifests: CSV files that list recordings, with a label and a patient in each row."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from streamer.config.text_files import read_text
from streamer.records.recording import Hints
from streamer.training.data.cases import Case, raise_problems
from streamer.training.running import DataError

_DELIMITERS = ",;\t|"
_LABELS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "positive"), True) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "no", "negative"), False
)
_SPLITS = {"train": False, "test": True}
_THOUSANDS = re.compile(r"^(\d)[.,' ](\d{3})(?!\d)")  # as a sampling rate, 1.000 means 1000

Row = Mapping[str, str]
_Entry = TypeVar("_Entry")


class Manifest:
    """The rows of a manifest, and the columns that all kinds of manifest share.

    `records` names the columns that hold file names. If `positive` names a label, all other labels
    are negative.
    """

    def __init__(
        self, path: Path, records: Sequence[str], optional: Sequence[str], positive: str | None
    ) -> None:
        self._path = path
        self._needed = (*records, "label", "patient")
        self._rows = read_rows(path, self._needed, (*optional, "split", "fs", "unit"))
        self._labels = _LABELS if positive is None else _named_labels(path, self._rows, positive)
        self.labels = f"The manifest's labels; positive is {positive or '1'!r}."
        self.split = None
        if "split" in next(iter(self._rows.values())):
            self.split = "The manifest's split column. No patient is in both parts."

    def read_each(self, read: Callable[[Row], _Entry]) -> list[_Entry]:
        """Return `read(row)` for each row. A `DataError` lists the lines that it rejects."""
        entries, problems = [], []
        parts: dict[str, set[str]] = {}
        for line, row in self._rows.items():
            try:
                entries.append(read(row))
                parts.setdefault(normalised(row["patient"]), set()).add(
                    normalised(row.get("split", ""))
                )
            except ValueError as error:
                problems.append(f"line {line}: {error}")
        both = sorted(patient for patient, splits in parts.items() if len(splits) > 1)
        problems += [f"patient {patient!r} is in both train and test" for patient in both]
        raise_problems([f"{self._path}: {problems[0]}", *problems[1:]] if problems else [])
        return entries

    def case(self, row: Row, column: str) -> Case:
        """Return the recording that a column names. Raises `ValueError` for a bad cell."""
        if empty := [name for name in self._needed if not row[name]]:
            raise ValueError(f"the {empty[0]} is empty")
        label, split = normalised(row["label"]), normalised(row.get("split", "train"))
        if label not in self._labels:
            raise ValueError(
                f"the label {row['label']!r} is not 1 or 0: name a class with --positive"
            )
        if split not in _SPLITS:
            raise ValueError(f"the split {row['split']!r} is not train or test")
        return Case(
            path=_find(self._path.parent, row[column]),
            patient=normalised(row["patient"]),
            label=self._labels[label],
            is_test=_SPLITS[split],
            hints=Hints(number(row, "fs"), row.get("unit") or None),
        )


def _named_labels(path: Path, rows: dict[int, Row], positive: str) -> dict[str, bool]:
    labels = {
        normalised(row["label"]): normalised(row["label"]) == normalised(positive)
        for row in rows.values()
    }
    if not any(labels.values()):
        raise DataError(f"no label in {path} is {positive!r}; it has {sorted(labels)[:5]}")
    return labels


def read_rows(path: Path, needed: Sequence[str], optional: Sequence[str]) -> dict[int, Row]:
    """Return the rows below the header by line number, without the empty ones."""
    try:
        text = read_text(path).rstrip("\x1a")
        for delimiter in _DELIMITERS:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            lines = {}
            for cells in reader:
                lines[reader.line_num] = [cell.strip() for cell in cells]
            for line, cells in lines.items():
                header = [re.sub(r"[ -]+", "_", normalised(cell)) for cell in cells]
                if set(needed) <= set(header):
                    below = {n: row for n, row in lines.items() if n > line and any(row)}
                    return _by_name(path, header, below, (*needed, *optional))
    except OSError as error:
        raise DataError(f"{path}: {error.strerror}") from None
    except csv.Error as error:
        raise DataError(f"{path} is not a CSV file: {error}") from None
    columns = f"{', '.join(needed[:-1])} and {needed[-1]}"
    raise DataError(f"{path} is not a CSV file with the columns {columns}")


def _by_name(
    path: Path, header: list[str], lines: dict[int, list[str]], known: Sequence[str]
) -> dict[int, Row]:
    if twice := [name for name in known if header.count(name) > 1]:
        raise DataError(f"{path} has two columns named {twice[0]}")
    if long := [line for line, cells in lines.items() if any(cells[len(header) :])]:
        raise DataError(f"{path}: line {long[0]} has more cells than the header")
    if not lines:
        raise DataError(f"{path} lists no records")
    blank = dict.fromkeys(header, "")
    return {n: blank | dict(zip(header, cells, strict=False)) for n, cells in lines.items()}


def _find(folder: Path, record: str) -> Path:
    """Find a record's file. A WFDB name may lack its suffix, and a path may use backslashes."""
    for name in (record, record.replace("\\", "/")):
        for suffix in ("", ".hea"):
            try:
                if (path := folder / f"{name}{suffix}").is_file():
                    return path.absolute()
            except OSError as error:
                raise ValueError(f"the record {record!r}: {error.strerror}") from None
    raise ValueError(f"the record {record!r} is missing: no such file in {folder.absolute()}")


def number(row: Row, column: str, *, signed: bool = False) -> float | None:
    """Parse a cell as a number, allowing a decimal comma. An empty cell is None. Unless `signed`,
    it must be 0 or more."""
    if normalised(text := row.get(column, "")) in ("", "na", "n/a", "nan"):
        return None
    plain = _THOUSANDS.sub(r"\1\2", normalised(text)) if column == "fs" else normalised(text)
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", plain):
        either = f"{plain.replace(',', '')} or {plain.replace(',', '.')}"
        raise ValueError(f"the {column} {text!r} could be {either}: write one of those")
    try:
        value = float(plain.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or (value < 0 and not signed):
        raise ValueError(f"the {column} {text!r} is not a number{' of 0 or more' * (not signed)}")
    return value


def normalised(text: str) -> str:
    """Normalise text for comparison, ignoring case, outer spaces and Unicode variants."""
    return unicodedata.normalize("NFKC", text).strip().casefold()
