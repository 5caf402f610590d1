"""Reading the samples of a delimited text file."""

import re
import weakref
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryFile

import numpy as np

from streamer.config.text_files import detect_encoding
from streamer.records.channels import is_ecg_name, pick_ecg
from streamer.records.formats.table.cells import (
    Parser,
    is_clock,
    is_number,
    number_parser,
    parse_clock,
)
from streamer.records.formats.table.layout import SAMPLE_LINES, Layout, find_layout, split
from streamer.records.formats.table.timing import Timing, read_timing
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import PIECE_SAMPLES, Hints, RecordError, Samples, spans
from streamer.records.units import split_unit

_TIME = re.compile(
    r"(?i).*(time|zeit|temps|tiempo|tempo|elapsed).*|(t|s|ms|secs?|seconds?)([\W_].*)?"
)
_COUNTER = re.compile(r"(?i)(samples?|index|idx|n|nr|no|row|unnamed)([\W_].*)?")
_TIME_UNITS = {
    "ms": "ms|msec|millis\\w*",
    "us": "[uµμ]s|micros\\w*",
    "ns": "ns|nanos\\w*",
    "s": "s|secs?|seconds?",
}
_MAX_FOOTER_LINES = 20


class _Spool:
    """Parsed rows, kept in an unnamed temporary file so that memory does not grow with them."""

    def __init__(self, width: int) -> None:
        self._file = TemporaryFile()  # noqa: SIM115
        self._width = width
        self.n_rows = 0
        weakref.finalize(self, self._file.close)

    def write(self, rows: list[list[float]]) -> None:
        self._file.write(np.array(rows, dtype=np.float64).tobytes())
        self.n_rows += len(rows)

    def read(self) -> Iterator[Samples]:
        row_bytes = 8 * self._width
        for start, stop in spans(self.n_rows):
            self._file.seek(start * row_bytes)
            data = self._file.read((stop - start) * row_bytes)
            yield np.frombuffer(data).reshape(-1, self._width)


class TableReader(Reader):
    """Reads delimited text. The whole file is parsed once, when it is opened."""

    name = "CSV, TSV"

    def recognises(self, head: Head) -> bool:
        return head.suffix in (".csv", ".tsv", ".txt")

    def open(self, path: Path, hints: Hints) -> Contents:
        with path.open(encoding=detect_encoding(path), errors="replace") as file:
            layout = find_layout(list(islice(file, SAMPLE_LINES)))
            time_units, labels = _classify_columns(layout)
            names = {column: split_unit(label) for column, label in labels.items()}
            # The ECG columns are chosen before parsing, so that text in the others does no harm.
            leads = pick_ecg([name for name, _ in names.values()])
            columns = [list(names)[i] for i in leads]
            parsers = {column: number_parser(layout.columns[column]) for column in columns}
            time_unit = None
            if time_units and not hints.fs_hz:
                column, time_unit = next(iter(time_units.items()))
                is_text = time_unit == "clock"
                parsers[column] = parse_clock if is_text else number_parser(layout.columns[column])
            file.seek(0)
            spool, notes = _parse(islice(file, layout.first_line, None), layout, parsers)

        timing = _find_timing(spool, layout, hints, time_unit)
        n_lost = sum(timing.dropouts.values())
        if timing.dropouts:
            lost_s = n_lost / timing.fs_hz
            notes.append(f"its time column skips {lost_s:.2f} s in all, which is left as missing")
        stated = layout.preamble
        safe_labels = _safe_labels(list(leads.values()), stated.lead)
        channels = [
            Channel(
                label=label,
                fs_hz=timing.fs_hz,
                n_samples=spool.n_rows + n_lost,
                uv_per_unit=names[column][1] or stated.uv_per_count or stated.uv_per_unit,
            )
            for column, label in zip(columns, safe_labels, strict=True)
        ]
        return Contents(
            channels=channels,
            read=lambda positions: _read_with_dropouts(spool, timing.dropouts, positions),
            excerpt=next(spool.read()),
            start_time_us=timing.start_time_us,
            notes=notes,
        )


def _classify_columns(layout: Layout) -> tuple[dict[int, str], dict[int, str]]:
    """Return the units of the time columns, best first, and the labels of the possible leads.

    Both are by column. A time column's unit is `clock` for times of day, and empty if unknown.
    """
    time_units: dict[int, str] = {}
    others: dict[int, str] = {}
    for column, label in layout.labels.items():
        cells = layout.columns[column]
        if is_clock(cells[0]):
            time_units[column] = "clock"
        elif _TIME.fullmatch(label) and not split_unit(label)[1]:
            found = (u for u, p in _TIME_UNITS.items() if re.search(rf"(?i)(\b|_)({p})\b", label))
            time_units[column] = next(found, "")
        elif len(layout.labels) > 1 and _rises_steadily(cells):
            if not _COUNTER.fullmatch(label):
                time_units[column] = ""
        elif not (len(layout.labels) > 1 and _COUNTER.fullmatch(label)):
            others[column] = label
    ranked = sorted(
        time_units, key=lambda column: (not time_units[column], time_units[column] == "clock")
    )
    return {column: time_units[column] for column in ranked}, others


def _rises_steadily(cells: list[str]) -> bool:
    parse = number_parser(cells)
    try:
        return bool((np.diff([parse(cell) for cell in cells]) > 0).all())
    except ValueError:
        return False


def _safe_labels(names: list[str], stated_lead: str | None) -> list[str]:
    """Replace unknown names with `ECG`: the supposed header may be a title that names a person."""
    if len(names) == 1 and stated_lead:
        return [stated_lead]
    return [name if is_ecg_name(name) else "ECG" for name in names]


def _parse(
    lines: Iterator[str], layout: Layout, parsers: dict[int, Parser]
) -> tuple[_Spool, list[str]]:
    """Parse the columns that have a parser, and return the rows with any warnings.

    Text is allowed only in the last few lines. Anywhere else it is an error that names its line.
    """
    spool = _Spool(len(parsers))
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
            text_cells.append((number, column + 1))
        else:
            if cells[0].strip()[:1].isalpha() and 0 in layout.columns and 0 not in parsers:
                text_cells.append((number, 1))  # a row of totals
                continue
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


def _find_timing(spool: _Spool, layout: Layout, hints: Hints, time_unit: str | None) -> Timing:
    """Prefer the time column to a stated rate, and refuse the file if the two disagree."""
    stated_hz = hints.fs_hz or layout.preamble.fs_hz
    if time_unit is not None:
        try:
            timing = read_timing((piece[:, -1] for piece in spool.read()), time_unit or None)
        except RecordError:
            if not stated_hz:
                raise
        else:
            if stated_hz and abs(timing.fs_hz / stated_hz - 1) > 0.02:
                raise RecordError(
                    f"it states {stated_hz:g} Hz, but its time column gives {timing.fs_hz:g} Hz: "
                    "give the true rate with --fs"
                )
            return timing
    if not stated_hz:
        raise RecordError("it has no time column and states no sampling rate: give it with --fs")
    return Timing(stated_hz, {}, None)


def _read_with_dropouts(
    spool: _Spool, dropouts: dict[int, int], columns: list[int]
) -> Iterator[Samples]:
    """Yield the parsed rows, with rows of NaN where the time column skips."""
    rows = np.array(sorted(dropouts), dtype=np.int64)
    first = 0
    for piece in spool.read():
        cuts = rows[(rows >= first) & (rows < first + len(piece))]
        head, *rest = np.split(piece.take(columns, axis=1), cuts - first)
        yield head
        for row, part in zip(cuts, rest, strict=True):
            for start, stop in spans(dropouts[int(row)]):
                yield np.full((stop - start, len(columns)), np.nan)
            yield part
        first += len(piece)
