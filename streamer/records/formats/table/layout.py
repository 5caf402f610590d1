"""Working out the shape of a delimited text file from its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.channels import is_ecg_name, lead_name
from streamer.records.formats.table.cells import is_clock, is_missing, is_number
from streamer.records.formats.table.preamble import Preamble, read_preamble
from streamer.records.limits import check_channels
from streamer.records.recording import RecordError
from streamer.records.units import microvolts_per, split_unit

TIME_LABEL = re.compile(
    r"(?i).*(time|zeit|temps|tiempo|tempo|elapsed|millis|micros).*"
    r"|(t|ts|s|ms|us|secs?|seconds?)([\W_].*)?"
)
_LONGEST_LABEL = 200
_RUN = 10  # this many consecutive rows of samples mark the end of the preamble
_LONGEST_RISE = 200  # rows
_ODD_NUMBER = "is not a number: save the values as plain numbers, without units or symbols"
_SINGLE_COLUMN = "\x1f"  # a delimiter that does not occur
_COMMA_DECIMAL = re.compile(r"\s*[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?\s*")


@dataclass(frozen=True)
class Layout:
    """The shape of a text file.

    `first_line` is the line of the first row of samples, counted from 0. `labels` and `columns`
    hold the header and the first cells of each column of numbers or times, by its position.
    `unreadable` is the error for the first cell of a column that has digits but is not numbers.
    The last four fields are for what a device's header says of its converter and its sensors.
    """

    delimiter: str
    first_line: int
    labels: dict[int, str]
    columns: dict[int, list[str]]
    preamble: Preamble
    header_cells: list[str]
    unreadable: str | None
    is_counts: bool = False
    uv_per_count: dict[int, float] = field(default_factory=dict)
    zero_counts: dict[int, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    for line in lines:
        if delimiter == " ":
            yield line.split()
        elif '"' in line:
            try:
                yield next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:
                limit = csv.field_size_limit()
                raise RecordError(
                    f"a cell is longer than the limit of {limit:,} characters"
                ) from None
        else:
            yield line.split(delimiter)


def find_layout(lines: list[str]) -> Layout:
    """Find the delimiter, the first row of samples, the header and the preamble."""
    body = body_of(lines)
    layout = _layout_with(lines, body, find_delimiter(body))
    if layout.delimiter == "," and all(map(_COMMA_DECIMAL.fullmatch, body[:-_RUN])):
        # "-12,5" is one value with a decimal comma, as Apple Watch writes, or two whole ones.
        if _starts_with_times(body[:-_RUN]):
            return layout
        named = [label for label in layout.labels.values() if label]
        if len(named) == 1 or layout.preamble.lead or any(re.search(r",0\d", x) for x in body):
            return _layout_with(lines, body, _SINGLE_COLUMN)
        if not named:
            raise RecordError(
                "its rows may be two columns, or one with a decimal comma: add a header line"
            )
    return layout


def _starts_with_times(lines: list[str]) -> bool:
    """Tell whether the number before the comma rises for longer than any wave of an ECG."""
    firsts = [float(line.partition(",")[0].replace("\u2212", "-")) for line in lines]
    return len(firsts) >= _LONGEST_RISE and all(a < b for a, b in pairwise(firsts))


def body_of(lines: list[str]) -> list[str]:
    """Return the later half of the lines that have digits, which is past any preamble."""
    filled = [line for line in lines if re.search(r"\d", line)]
    return filled[len(filled) // 2 :]


def find_delimiter(body: list[str]) -> str:
    """Return the delimiter that most lines have, and refuse more columns than the limit."""
    for delimiter in "\t;|, ":
        rows = list(split(body, delimiter))
        if delimiter == " " and any(_is_text(cell) for row in rows[:_RUN] for cell in row[:_RUN]):
            continue
        if sum(len(row) > 1 for row in rows) > 0.6 * len(rows):
            check_channels(max(map(len, rows)))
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
    unreadable = _find_unreadable(lines, delimiter, tail, numeric)
    rows = [(n, row) for n, row in enumerate(split(lines, delimiter)) if "".join(row).strip()]
    is_data = [
        any(_is_value(_cell(row, c)) or _is_marked_missing(_cell(row, c)) for c in numeric)
        and not any(_is_text(_cell(row, c)) for c in numeric)
        for _, row in rows
    ]
    first = next((i for i in range(len(rows)) if all(is_data[i : i + _RUN])), None)
    if first is None:
        raise RecordError(unreadable or "it holds no rows of numbers")
    # Start at any earlier pair of data rows. Otherwise one bad cell near the top would not be
    # reported, and the rows above it would pass for a preamble.
    first = next((i for i in range(first - 2) if all(is_data[i : i + 2])), first)
    above = [[cell.strip(" \t'\"#")[:_LONGEST_LABEL] for cell in row] for _, row in rows[:first]]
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
    late |= {
        c
        for c, x in enumerate(labels)
        if TIME_LABEL.fullmatch(x) and data and _is_value(_cell(data[0], c))
    }
    if unreadable and len(labels) > len(numeric):
        for c, label in enumerate(labels):
            is_lead = is_ecg_name(lead_name(split_unit(label)[0])) or split_unit(label)[1]
            if is_lead and c not in numeric and _has_odd_numbers(tail, c):
                raise RecordError(f"line {rows[first][0] + 1}, column {c + 1} {_ODD_NUMBER}")
    preamble = read_preamble([lines[n].strip() for n, _ in rows[:header]])
    for units in zip(*tail[:_RUN], strict=False):  # a column that names the unit in every row
        if len(units) > 1 and len(set(units)) == 1 and len(units[0].strip()) > 1:
            preamble.uv_per_unit = preamble.uv_per_unit or microvolts_per(units[0])
    columns = {c: [_cell(row, c) for row in data] for c in sorted({*numeric, *late})}
    return Layout(
        delimiter=delimiter,
        first_line=rows[first][0],
        labels={c: _cell(labels, c) for c in columns},
        columns=columns,
        preamble=preamble,
        header_cells=rows[header][1] if header < first else [],
        unreadable=unreadable,
    )


def _find_unreadable(
    lines: list[str], delimiter: str, tail: list[list[str]], numeric: list[int]
) -> str | None:
    for column in range(len(tail[0]) if tail else 0):
        if column not in numeric and _has_odd_numbers(tail, column):
            line = next(n for n, row in enumerate(split(lines, delimiter), 1) if row == tail[0])
            return f"line {line}, column {column + 1} {_ODD_NUMBER}"
    return None


def _has_odd_numbers(rows: list[list[str]], column: int) -> bool:
    return len(rows) >= _RUN and all(re.search(r"\d", _cell(row, column)) for row in rows[:_RUN])


def _is_marked_missing(cell: str) -> bool:
    """Tell whether a cell marks a missing sample. Dashes do not, since a row of units has them."""
    return is_missing(cell) and bool(cell.strip(" -"))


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
