"""Working out the shape of a delimited text file from its first lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamer.records.recording import RecordError
from streamer.records.table_cells import is_clock, is_missing, is_number
from streamer.records.table_preamble import Preamble, read_preamble
from streamer.records.units import microvolts_per

SAMPLE_LINES = 5000
_RUN = 10  # rows of samples in a row that mark the end of the preamble
_SINGLE_COLUMN = "\x1f"  # a delimiter that does not occur
_COMMA_DECIMAL = re.compile(r"\s*[-+\u2212]?\d+(,\d+([eE][-+]?\d+)?)?\s*")


@dataclass(frozen=True)
class Layout:
    """`columns` maps the position of each column of numbers or times to its sampled cells."""

    delimiter: str
    first_line: int
    labels: dict[int, str]
    columns: dict[int, list[str]]
    preamble: Preamble


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Yield the cells of each line."""
    for line in lines:
        line = line.rstrip("\n\x1a")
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
    # One bad cell near the top must be reported, not turn the rows above it into a preamble.
    for i in range(first - 2):
        if all(is_data[i : i + 2]):
            first = i
            break
    above = rows[:first]
    data = [row for (_, row), ok in zip(rows[first:], is_data[first:], strict=True) if ok]
    width = max(map(len, data))
    columns = {c: [_cell(row, c) for row in data] for c in range(width)}
    columns = {c: cells for c, cells in columns.items() if c in numeric or _is_blank(cells)}
    labels, header_rows = _find_labels([row for _, row in above], numeric, width)
    preamble = [lines[n].strip() for n, _ in above[: len(above) - header_rows]]
    return Layout(
        delimiter=delimiter,
        first_line=rows[first][0],
        labels={c: _cell(labels, c) for c in columns if c in numeric or _cell(labels, c)},
        columns=columns,
        preamble=read_preamble(preamble),
    )


def _find_labels(above: list[list[str]], numeric: list[int], width: int) -> tuple[list[str], int]:
    """Return the header's cells, with a row of units merged in, and how many rows it takes."""
    rows = [[cell.strip(" \t'\"#") for cell in row] for row in above[-2:]]
    if not rows:
        return [], 0
    last = rows[-1]
    facts = read_preamble([",".join(last)])
    if facts.uv_per_unit or facts.uv_per_count or any(map(is_number, last)):
        return [], 0
    if len(rows) == 2 and any(microvolts_per(cell.strip("()[]")) for cell in last):
        names = rows[0]
        is_full = all(_cell(names, c) for c in numeric[1:] or numeric)
        is_fact = any(map(is_number, names)) or read_preamble([",".join(names)]) != Preamble()
        if is_full and not is_fact:
            return [f"{_cell(names, c)} ({u.strip('()[]')})" for c, u in enumerate(last)], 2
    is_fact = bool(facts.fs_hz or (facts.lead and not last[0].strip()[-1:].isupper()))
    if is_fact and (width == 1 or len(numeric) == 1 or not all(_cell(last, c) for c in numeric)):
        return [], 0
    return last, 1


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def _is_text(cell: str) -> bool:
    return not (is_missing(cell) or _is_value(cell))


def _is_blank(cells: list[str]) -> bool:
    return all(map(is_missing, cells))
