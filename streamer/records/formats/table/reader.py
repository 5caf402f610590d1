"""CSV and TSV files, as devices and spreadsheets write them."""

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
from streamer.records.recording import PIECE_SAMPLES, Hints, RecordError, Recording, Samples, spans
from streamer.records.units import infer_unit, microvolts_per, split_unit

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


def open_table(path: Path, hints: Hints) -> Recording:
    """Parse the whole file once, and return its ECG columns."""
    with path.open(encoding=detect_encoding(path), errors="replace") as file:
        layout = find_layout(list(islice(file, SAMPLE_LINES)))
        clocks, labels = _sort_columns(layout)
        names = {column: split_unit(label) for column, label in labels.items()}
        picked = pick_ecg([name for name, _ in names.values()])
        columns = [list(names)[i] for i in picked]
        time_column = None if hints.fs_hz else next(iter(clocks), None)
        parsers = {column: number_parser(layout.columns[column]) for column in columns}
        if time_column is not None:
            is_text = clocks[time_column] == "clock"
            cells = layout.columns[time_column]
            parsers[time_column] = parse_clock if is_text else number_parser(cells)
        file.seek(0)
        spool, notes = _parse(islice(file, layout.first_line, None), layout, parsers)

    timing = _find_timing(
        spool, layout, hints, None if time_column is None else clocks[time_column]
    )
    if timing.dropouts:
        lost_s = sum(timing.dropouts.values()) / timing.fs_hz
        notes.append(f"its time column skips {lost_s:.2f} s in all, which is left as missing")
    facts = layout.preamble
    stated = [names[column][1] or facts.uv_per_count or facts.uv_per_unit for column in columns]
    sizes = [microvolts_per(hints.unit)] * len(columns) if hints.unit else stated
    if not all(sizes):
        unknown = [i for i, size in enumerate(sizes) if not size]
        size, note = infer_unit(next(spool.read())[:, unknown], timing.fs_hz)
        sizes = [known or size for known in sizes]
        notes.append(note)
    return Recording(
        name=path.stem,
        fs_hz=timing.fs_hz,
        leads=_safe_names(list(picked.values()), facts.lead),
        n_samples=spool.n_rows + sum(timing.dropouts.values()),
        read=lambda: _with_dropouts(spool, timing.dropouts, np.array(sizes, dtype=np.float64)),
        start_time_us=timing.start_time_us,
        notes=tuple(notes),
    )


def _sort_columns(layout: Layout) -> tuple[dict[int, str], dict[int, str]]:
    """Return the time columns with their units, best first, and the labels of possible leads."""
    clocks: dict[int, str] = {}
    others: dict[int, str] = {}
    for column, label in layout.labels.items():
        cells = layout.columns[column]
        if is_clock(cells[0]):
            clocks[column] = "clock"
        elif _TIME.fullmatch(label) and not split_unit(label)[1]:
            found = (u for u, p in _TIME_UNITS.items() if re.search(rf"(?i)(\b|_)({p})\b", label))
            clocks[column] = next(found, "")
        elif len(layout.labels) > 1 and _rises_steadily(cells):
            if not _COUNTER.fullmatch(label):
                clocks[column] = ""
        elif not (len(layout.labels) > 1 and _COUNTER.fullmatch(label)):
            others[column] = label
    ranked = sorted(clocks, key=lambda column: (not clocks[column], clocks[column] == "clock"))
    return {column: clocks[column] for column in ranked}, others


def _rises_steadily(cells: list[str]) -> bool:
    parse = number_parser(cells)
    try:
        return bool((np.diff([parse(cell) for cell in cells]) > 0).all())
    except ValueError:
        return False


def _safe_names(names: list[str], stated_lead: str | None) -> tuple[str, ...]:
    """Keep only names of leads: what passed for a header may be a title with a person's name."""
    if len(names) == 1 and stated_lead:
        return (stated_lead,)
    return tuple(pick_ecg([name if is_ecg_name(name) else "ECG" for name in names], True).values())


def _parse(
    lines: Iterator[str], layout: Layout, parsers: dict[int, Parser]
) -> tuple[_Spool, list[str]]:
    spool = _Spool(len(parsers))
    width = max(parsers) + 1
    rows: list[list[float]] = []
    strays: list[tuple[int, int]] = []
    for number, cells in enumerate(split(lines, layout.delimiter), start=layout.first_line + 1):
        if not "".join(cells).strip() or (cells[0].startswith("#") and not is_number(cells[-1])):
            continue
        cells += [""] * (width - len(cells))
        row = []
        try:
            for column, parse in parsers.items():
                row.append(parse(cells[column]))
        except ValueError:
            strays.append((number, column + 1))
        else:
            if cells[0].strip()[:1].isalpha() and 0 in layout.columns and 0 not in parsers:
                strays.append((number, 1))  # a row of totals
                continue
            rows.append(row)
        if strays and (len(row) == len(parsers) or len(strays) > _MAX_FOOTER_LINES):
            raise RecordError("line {}, column {} is not a number".format(*strays[0]))
        if len(rows) >= PIECE_SAMPLES // 8:
            spool.write(rows)
            rows = []
    spool.write(rows)
    if not spool.n_rows:
        raise RecordError("it holds no rows of numbers")
    return spool, [f"ignoring the text from line {strays[0][0]} to the end"] if strays else []


def _find_timing(spool: _Spool, layout: Layout, hints: Hints, time_unit: str | None) -> Timing:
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


def _with_dropouts(spool: _Spool, dropouts: dict[int, int], scales: Samples) -> Iterator[Samples]:
    rows = np.array(sorted(dropouts), dtype=np.int64)
    first = 0
    for piece in spool.read():
        cuts = rows[(rows >= first) & (rows < first + len(piece))]
        head, *rest = np.split(piece[:, : len(scales)] * scales, cuts - first)
        yield head
        for row, part in zip(cuts, rest, strict=True):
            for start, stop in spans(dropouts[int(row)]):
                yield np.full((stop - start, len(scales)), np.nan)
            yield part
        first += len(piece)
