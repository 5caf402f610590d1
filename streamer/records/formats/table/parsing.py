"""Parsing a table's rows into numbers."""

import re
from collections.abc import Iterator

from streamer.records.formats.table.cells import Parser, is_number
from streamer.records.formats.table.layout import Layout, split
from streamer.records.formats.table.spool import Spool
from streamer.records.recording import PIECE_SAMPLES, RecordError

_MAX_FOOTER_LINES = 20
_TOTALS = re.compile(r"\s*(?!(?i:nan?|n/a|null|none)\s*$)[^\W\d_]")


def parse_rows(
    lines: Iterator[str], layout: Layout, parsers: dict[int, Parser]
) -> tuple[Spool, list[str]]:
    """Parse the columns that have a parser, and return the rows with any warnings.

    Text is allowed only in the last few lines. Anywhere else it is an error that names its line.
    """
    spool = Spool(len(parsers))
    width = max(parsers) + 1
    rows: list[list[float]] = []
    text_cells: list[tuple[int, int]] = []
    for number, cells in enumerate(split(lines, layout.delimiter), start=layout.first_line + 1):
        if not "".join(cells).strip() or (cells[0].startswith("#") and not is_number(cells[-1])):
            continue
        cells += [""] * (width - len(cells))
        row = []
        try:
            for column, parse in parsers.items():
                row.append(parse(cells[column]))
        except ValueError:
            if cells == layout.header_cells:
                continue  # a logger that was started again
            text_cells.append((number, column + 1))
        else:
            if 0 in layout.columns and _TOTALS.match(cells[0]):
                text_cells.append((number, 1))
                row = []
            else:
                rows.append(row)
        if text_cells and (len(row) == len(parsers) or len(text_cells) > _MAX_FOOTER_LINES):
            raise RecordError("line {}, column {} is not a number".format(*text_cells[0]))
        if len(rows) >= PIECE_SAMPLES // 8:
            spool.write(rows)
            rows = []
    spool.write(rows)
    if not spool.n_rows:
        raise RecordError("it holds no rows of numbers")
    notes = [f"ignoring the text from line {text_cells[0][0]} to the end"] if text_cells else []
    return spool, notes
