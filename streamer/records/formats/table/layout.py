"""Working out the shape of a delimited text file from its first lines."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.channels import is_ecg_name, lead_name
from streamer.records.formats.table.cells import is_clock, is_missing, is_number
from streamer.records.formats.table.preamble import Preamble, read_preamble
from streamer.records.recording import RecordError
from streamer.records.units import microvolts_per, split_unit

SAMPLE_LINES = 5000
_RUN = 10  # this many consecutive rows of samples mark the end of the preamble
_SINGLE_COLUMN = "\x1f"  # a delimiter that does not occur
_COMMA_DECIMAL = re.compile(r"\s*[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?\s*")


@dataclass(frozen=True)
class Layout:
    """The shape of a text file.

    `first_line` is the line of the first row of samples, counted from 0. `labels` and `columns`
    hold the header and the first cells of each column of numbers or times, by its position.
    """

    delimiter: str
    first_line: int
    labels: dict[int, str]
    columns: dict[int, list[str]]
    preamble: Preamble


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    for line in lines:
        line = line.rstrip("\n\x1a")
        if not line.isascii():
            line = unicodedata.normalize("NFKC", line)  # full-width digits and brackets
        if delimiter == " ":
            yield line.split()
        elif '"' in line:
            yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        else:
            yield line.split(delimiter)


def find_layout(lines: list[str]) -> Layout:
    """Find the delimiter, the first row of samples, the header and the preamble."""
    filled = [line for line in lines if line.strip(' \t\n,;|"')]
    body = filled[len(filled) // 2 :]
    layout = _layout_with(lines, body, _find_delimiter(body))
    if layout.delimiter == "," and all(map(_COMMA_DECIMAL.fullmatch, body[:-_RUN])):
        # "-12,5" is one value with a decimal comma, as Apple Watch writes, or two whole ones.
        named = [label for label in layout.labels.values() if label]
        if len(named) == 1 or layout.preamble.lead or any(re.search(r",0\d", x) for x in body):
            return _layout_with(lines, body, _SINGLE_COLUMN)
        if not named:
            raise RecordError(
                "its rows may be two columns, or one with a decimal comma: add a header line"
            )
    return layout


def _find_delimiter(body: list[str]) -> str:
    for delimiter in "\t;|, ":
        rows = list(split(body, delimiter))
        if delimiter == " " and not all(is_number(cell) for row in rows[:_RUN] for cell in row):
            continue
        if sum(len(row) > 1 for row in rows) > 0.6 * len(rows):
            return delimiter
    return _SINGLE_COLUMN


def _layout_with(lines: list[str], body: list[str], delimiter: str) -> Layout:
    tail = list(split(body, delimiter))[:200]
    numeric = [
        column
        for column in range(max(map(len, tail), default=0))
        if sum(_is_value(_cell(row, column)) for row in tail)
        > sum(_is_text(_cell(row, column)) for row in tail)
    ]
    rows = [(n, row) for n, row in enumerate(split(lines, delimiter)) if "".join(row).strip()]
    is_data = [
        any(_is_value(_cell(row, c)) for c in numeric)
        and not any(_is_text(_cell(row, c)) for c in numeric)
        for _, row in rows
    ]
    first = next((i for i in range(len(rows)) if all(is_data[i : i + _RUN])), None)
    if first is None:
        raise RecordError("it holds no rows of numbers")
    # Start at any earlier pair of data rows. Otherwise one bad cell near the top would not be
    # reported, and the rows above it would pass for a preamble.
    first = next((i for i in range(first - 2) if all(is_data[i : i + 2])), first)
    above = [[cell.strip(" \t'\"#") for cell in row] for _, row in rows[:first]]
    header = _find_header(above, numeric)
    labels = above[header] if header < first else []
    for i in range(header + 1, first):
        if any(map(_is_value, above[i])):
            first = i
            break
        labels = [_with_unit(label, _cell(above[i], c)) for c, label in enumerate(labels)]
    data = [row for (_, row), ok in zip(rows[first:], is_data[first:], strict=True) if ok]
    # Keep a column that is named as a lead but starts empty: its electrode may have been off.
    leads = {c for c, x in enumerate(labels) if lead_name(split_unit(x)[0]) in STANDARD_LEADS}
    late = leads if leads & set(numeric) else set()
    columns = {c: [_cell(row, c) for row in data] for c in sorted({*numeric, *late})}
    return Layout(
        delimiter=delimiter,
        first_line=rows[first][0],
        labels={c: _cell(labels, c) for c in columns},
        columns=columns,
        preamble=read_preamble([lines[n].strip() for n, _ in rows[:header]]),
    )


def _find_header(above: list[list[str]], numeric: list[int]) -> int:
    """Return the position of the row that names the columns, or one past the end if none does."""
    possible = [
        i
        for i in range(max(0, len(above) - 3), len(above))
        if not any(map(_is_value, above[i])) and read_preamble([",".join(above[i])]) == Preamble()
    ]
    for i in reversed(possible):
        names = [split_unit(_cell(above[i], column))[0] for column in numeric]
        is_whole = sum(map(bool, names)) >= len(names) - 1
        follows = read_preamble([",".join(row) for row in above[i + 1 :]]) != Preamble()
        if is_whole and not follows and any(is_ecg_name(lead_name(name)) for name in names):
            return i
    if possible[-2:] == [len(above) - 2, len(above) - 1] and any(map(_unit_in, above[-1])):
        return len(above) - 2
    return len(above) - 1 if len(above) - 1 in possible else len(above)


def _unit_in(cell: str) -> float | None:
    return microvolts_per(cell.strip("()[]"))


def _with_unit(label: str, cell: str) -> str:
    """Merge a cell from a row of units into the label above it."""
    is_known = is_missing(cell) or split_unit(label)[1]
    return label if is_known else f"{label} ({cell.strip('()[]')})"


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or _is_value(cell))
