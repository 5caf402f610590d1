"""Reading the samples of a delimited text file."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import chain, islice
from pathlib import Path

import numpy as np

from streamer.config.text_files import decode_start
from streamer.records.channels import is_ecg_name, pick_ecg
from streamer.records.formats.table.cells import Parser, number_parser, parse_clock, parse_moment
from streamer.records.formats.table.columns import classify_columns, holds_counts, live_columns
from streamer.records.formats.table.devices import apply_device
from streamer.records.formats.table.layout import Layout, find_layout
from streamer.records.formats.table.lines import read_lines, take_sample
from streamer.records.formats.table.ordering import put_in_order
from streamer.records.formats.table.parsing import parse_rows
from streamer.records.formats.table.rewriting import rewrite
from streamer.records.formats.table.spool import Spool
from streamer.records.formats.table.timing import ClockResetError, Timing, counter_gaps, read_timing
from streamer.records.limits import check_duration
from streamer.records.reader import Channel, Contents, Head, Reader
from streamer.records.recording import Hints, RecordError, Samples
from streamer.records.units import split_unit

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# A tag that only styles text may be in a table's first cell.
_OTHER_TEXT = re.compile(r"\s*(<(?!(?:b|i|u|em|strong|span)\b)[?!A-Za-z]|%PDF|\{\\rtf)")
_NUMBERS = re.compile(r"(?m)(^|[,;\t|:> ])[\"(]?[-\u2212]?\d[\d.]*[\")]?([,;\t|]| *\r|$)")
_DEVICE_MARK = re.compile("OpenSignals|result_classification.*waveform_samples")
_RATE_TOLERANCE = 0.02


class TableReader(Reader):
    """Reads delimited text. The whole file is parsed once, when it is opened."""

    name = "CSV, TSV"

    def recognises(self, head: Head) -> bool:
        text = decode_start(head.data).rstrip("\0")
        if len(_CONTROL.findall(text)) > len(text) / 100 or _OTHER_TEXT.match(text):
            return False
        if head.suffix in (".csv", ".tsv", ".txt"):
            return True
        is_wfdb = head.suffix == ".dat" and head.path.with_suffix(".hea").exists()
        return not is_wfdb and (
            len(_NUMBERS.findall(text)) >= 20 or bool(_DEVICE_MARK.search(text))
        )

    def open(self, path: Path, hints: Hints) -> Contents:
        return read_table(read_lines(path), hints)


def read_table(lines: Iterator[str], hints: Hints) -> Contents:
    """Read lines of delimited text, which may be made from a spreadsheet or from JSON."""
    notes: list[str] = []
    lines = rewrite(lines, notes)
    sample = take_sample(lines)
    layout = apply_device(find_layout(sample), sample)
    notes += layout.notes
    time_units, labels = classify_columns(layout)
    if not labels:
        raise RecordError(layout.unreadable or "it has only times and counters, and no ECG column")
    # The ECG columns are chosen before parsing, so that text in the others does no harm.
    try:
        leads = pick_ecg([split_unit(label)[0] for label in labels.values()])
    except RecordError as error:
        raise RecordError(layout.unreadable or str(error)) from None
    columns = [list(labels)[i] for i in leads]
    parsers = {column: number_parser(layout.columns[column]) for column in columns}
    time_column, time_unit = next(iter(time_units.items()), (0, None))
    if time_unit is None and layout.unreadable and not (hints.fs_hz or layout.preamble.fs_hz):
        raise RecordError(f"it has no sampling rate, and {layout.unreadable}, or give --fs")
    if time_unit is not None:
        parse = parse_clock if time_unit == "clock" else number_parser(layout.columns[time_column])
        parsers[time_column] = _or_missing(parse) if hints.fs_hz else parse
    rows = islice(chain(sample, lines), layout.first_line, None)
    spool, more_notes = parse_rows(rows, layout, parsers)
    notes += more_notes

    spool, timing = _find_timing(spool, layout.preamble.fs_hz, hints, time_unit, notes)
    n_lost = sum(timing.gaps.values())
    if n_lost:
        check_duration((spool.n_rows + n_lost) / timing.fs_hz)
        lost_s = n_lost / timing.fs_hz
        notes.append(f"its time column skips {lost_s:.2f} s in all, which is left as missing")
    live = live_columns(spool, list(leads.values()))
    if dead := [str(column + 1) for i, column in enumerate(columns) if i not in live]:
        notes.append(f"leaving out column {', '.join(dead)}: flat or stepped, unlike an ECG")

    excerpt, stated = next(spool.read()), layout.preamble
    names = _safe_labels([list(leads.values())[i] for i in live], stated.lead)
    channels = []
    for i, name in zip(live, names, strict=True):
        label = labels[columns[i]]
        size_uv = split_unit(label)[1] or layout.uv_per_count.get(columns[i])
        size_uv = size_uv or stated.uv_per_count or stated.uv_per_unit
        channels.append(
            Channel(
                label=name,
                fs_hz=timing.fs_hz,
                n_samples=spool.n_rows + n_lost,
                uv_per_unit=size_uv,
                is_counts=not size_uv and (layout.is_counts or holds_counts(label, excerpt[:, i])),
                highpass_hz=stated.highpass_hz,
            )
        )
    zeros = np.array([layout.zero_counts.get(column, 0.0) for column in columns])

    def read(positions: list[int]) -> Iterator[Samples]:
        wanted = [live[position] for position in positions]
        return (piece - zeros[wanted] for piece in spool.read_with_gaps(timing.gaps, wanted))

    start_time_us, start_clock = _find_start(layout, timing, time_units)
    return Contents(
        channels=channels,
        read=read,
        excerpt=excerpt[:, live],
        start_time_us=start_time_us,
        start=start_clock,
        has_lost_packets=n_lost > 0,
        notes=notes,
    )


def _or_missing(parse: Parser) -> Parser:
    def lenient(cell: str) -> float:
        try:
            return parse(cell)
        except ValueError:
            return math.nan

    return lenient


def _safe_labels(names: list[str], stated_lead: str | None) -> list[str]:
    """Replace unknown names with `ECG`: the supposed header may be a title that names a person."""
    if len(names) == 1 and stated_lead:
        return [stated_lead]
    return [name if is_ecg_name(name) else "ECG" for name in names]


def _find_timing(
    spool: Spool, header_hz: float | None, hints: Hints, time_unit: str | None, notes: list[str]
) -> tuple[Spool, Timing]:
    """Return the rows in order, and their timing.

    An even time column is preferred to the header's rate, and the file is refused if the two
    disagree. With `--fs`, the column still shows the gaps, unless it gives another rate.
    """
    stated_hz = hints.fs_hz or header_hz
    if time_unit in (None, "count"):
        if not stated_hz:
            raise RecordError(
                "it has no time column and states no sampling rate: give it with --fs"
            )
        return spool, Timing(stated_hz, counter_gaps(spool) if time_unit else {})
    try:
        ordered, order_notes = put_in_order(spool, time_unit == "clock")
        timing = read_timing(ordered, time_unit or None)
    except RecordError as error:
        if not stated_hz or (isinstance(error, ClockResetError) and not hints.fs_hz):
            raise
        return spool, Timing(stated_hz)
    if stated_hz and abs(timing.fs_hz / stated_hz - 1) > _RATE_TOLERANCE:
        if hints.fs_hz:
            notes.append(f"its time column gives {timing.fs_hz:g} Hz, and is ignored for --fs")
            return spool, Timing(stated_hz)
        raise RecordError(
            f"it states {stated_hz:g} Hz, but its time column gives {timing.fs_hz:g} Hz: "
            "give the true rate with --fs"
        )
    notes += order_notes
    if stated_hz and (hints.fs_hz or not timing.is_even):
        timing = replace(timing, fs_hz=stated_hz)
    return ordered, timing


def _find_start(
    layout: Layout, timing: Timing, time_units: dict[int, str]
) -> tuple[int | None, datetime | None]:
    """Return the start in Unix microseconds if its time zone is known, else by the local clock."""
    if timing.start_time_us is not None:
        return timing.start_time_us, None
    clocks = [layout.columns[column][0] for column, unit in time_units.items() if unit == "clock"]
    start = next(filter(None, map(parse_moment, clocks)), layout.preamble.start)
    if start and start.tzinfo:
        return round(start.timestamp() * 1e6), None
    return None, start
