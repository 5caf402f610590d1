"""Telling a table's times, counters and other measurements from its leads."""

import re

import numpy as np

from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.channels import is_ecg_name
from streamer.records.formats.table.cells import is_clock, is_missing, number_parser
from streamer.records.formats.table.devices import SAMPLE_COUNTER
from streamer.records.formats.table.layout import TIME_LABEL, Layout
from streamer.records.formats.table.spool import Spool
from streamer.records.recording import Samples
from streamer.records.units import split_unit

_COUNTER = re.compile(r"(?i)(samples?|index|idx|n|nr|no|row|unnamed|seq\w*|packet\w*)([\W_].*)?")
_COUNTS = re.compile(r"(?i)(?<![a-z])(adc|adu|counts?|lsb|analog\w*)(?![a-z])")
_TIME_UNITS = {
    "ms": "ms|msecs?|millis\\w*",
    "us": "[uµμ]s|micros\\w*",
    "ns": "ns|nanos\\w*",
    "s": "s|secs?|seconds?",
}


def classify_columns(layout: Layout) -> tuple[dict[int, str], dict[int, str]]:
    """Return the units of the time columns, best first, and the labels of the possible leads.

    Both are by column. A time column's unit is `clock` for times of day, `count` for a device's
    sample counter, and empty if unknown.
    """
    time_units: dict[int, str] = {}
    others: dict[int, str] = {}
    for column, label in layout.labels.items():
        cells = [cell for cell in layout.columns[column] if not is_missing(cell)]
        name, unit_uv = split_unit(label)
        if cells and is_clock(cells[0]):
            time_units[column] = "clock"
        elif label == SAMPLE_COUNTER:
            time_units[column] = "count"
        elif TIME_LABEL.fullmatch(label) and not unit_uv:
            found = (u for u, p in _TIME_UNITS.items() if re.search(rf"(?i)(\b|_)({p})\b", label))
            if cells:
                time_units[column] = next(found, "")
        elif len(layout.labels) == 1 or unit_uv or is_ecg_name(name):
            others[column] = label
        elif _rises(steps := _steps(cells)):
            if not _COUNTER.fullmatch(label):
                time_units[column] = ""
        elif not _counts(steps) and not (
            _COUNTER.fullmatch(label) and (steps < 0).sum() < len(steps) / 10
        ):
            others[column] = label

    def rank(column: int) -> tuple[bool, bool, bool]:
        is_arrival = re.search("(?i)phone|host|receiv|arriv|system", layout.labels[column])
        return bool(is_arrival), not time_units[column], time_units[column] == "clock"

    return {column: time_units[column] for column in sorted(time_units, key=rank)}, others


def _steps(cells: list[str]) -> Samples:
    parse = number_parser(cells)
    try:
        return np.diff([parse(cell) for cell in cells])
    except ValueError:
        return np.empty(0)


def _rises(steps: Samples) -> bool:
    """Tell whether a column rises as times do, which may be repeated or now and then swapped."""
    n_rises = int((steps > 0).sum())
    return n_rises > 0 and (n_rises == len(steps) or n_rises > 10 + 50 * int((steps < 0).sum()))


def _counts(steps: Samples) -> bool:
    """Tell whether a column counts up and starts again."""
    moves = steps[steps != 0]
    return len(moves) > 10 and bool((moves == np.median(moves)).mean() > 0.7 > -np.median(moves))


def live_columns(spool: Spool, names: list[str]) -> list[int]:
    """Return the positions of the columns that may be leads, judging by all their values.

    Beside a column that moves, one that is constant is an unused input. One with an unknown name
    that is 0 or 1, or seldom changes, is a pin or a rate. A standard lead is kept even if flat.
    """
    changes, is_binary = np.zeros(len(names)), np.ones(len(names), dtype=bool)
    for piece in spool.read():
        values = piece[:, : len(names)]
        changes += (np.abs(np.diff(values, axis=0)) > 0).sum(axis=0)
        is_binary &= ((values == 0) | (values == 1) | np.isnan(values)).all(axis=0)
    changes[is_binary] = 0
    return [
        i
        for i, name in enumerate(names)
        if name in STANDARD_LEADS
        or not changes.any()
        or changes[i]
        > (0 if re.match("(?i)e[ck]g", name) or is_ecg_name(name) else changes.max() / 20)
    ]


def holds_counts(label: str, values: Samples) -> bool:
    """Tell whether a column without a unit is a converter's counts: whole and never negative."""
    known = values[np.isfinite(values)]
    is_whole = known.any() and (known == np.round(known)).all()
    return bool(is_whole and (_COUNTS.search(label) or known.min() >= 0))
