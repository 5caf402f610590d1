"""Rewriting exports that are not one sample to a row, or not in known words, as plain tables.

Each function takes the first lines and all lines. If it knows the layout, it returns new lines.
Lines keep their numbers where they can, since errors name them.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.channels import lead_name
from streamer.records.formats.table.cells import is_clock, is_number
from streamer.records.formats.table.layout import body_of, find_delimiter, split
from streamer.records.formats.table.lines import take_sample
from streamer.records.formats.table.preamble import Preamble, read_preamble
from streamer.records.recording import RecordError
from streamer.records.units import microvolts_per

Lines = Iterator[str]
_PREAMBLE_LINES = 40
_PADDING = " \t,;|\"'"
_WATCH_RATE = re.compile(r"[^\d,;\t|]+[,;\t|][^\d,;\t|]*(\d{3}(?:[.,;\t\u066b] *\d+)?)\D*")
_WATCH_DATE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [-+]\d{4}")
_MARKUP = re.compile(r"</?[A-Za-z][^<>]*>")
# As Fitbit's Web API states them beside each reading.
_FITBIT_HZ, _FITBIT_COUNTS_PER_MV = 250, 10922
_MONITOR_STAMP = re.compile(r"(\d\d:\d\d:\d\d[.:]\d{3}) ?(?:->|>) ?(.*)")
_LEADS_OFF = re.compile(r"(?i)\W*leads?[ _-]?off\W*")
_PLOTTER_LABEL = re.compile(r">?([A-Za-z][\w ]{0,30}?) ?[:=] ?(?=-?\d)")
_ECG_KIND = re.compile(
    r"(?i)((raw|polar)[ _])?e[ck]g([ _-]?(raw|data|signal|samples?|\d|\W?.v\W?))?"
)
_LIST = re.compile(r"\[?\s*-?\d[\d.]*(?:[,; ] {0,2}-?\d[\d.]*){7}")
_LIST_ITEM = re.compile(r"[^\s,;\[\]]+")


def rewrite(lines: Lines, notes: list[str]) -> Lines:
    """Return the lines of a plain table. Warnings are added to `notes` as the lines are read."""
    sample = take_sample(lines)
    lines = chain(sample, lines)
    return (
        _withings(sample, lines, notes)
        or _fitbit(sample, lines, notes)
        or _apple_watch(sample, lines)
        or _serial_log(sample, lines)
        or _by_cells(sample, lines)
        or lines
    )


def _withings(sample: list[str], lines: Lines, notes: list[str]) -> Lines | None:
    """Withings' signal.csv is in microvolts, or from a blood pressure monitor in millivolts."""
    if (record := _first_recording(sample, lines, "wearposition", "signal", notes)) is None:
        return None
    values = _LIST_ITEM.findall(record["signal"])
    is_millivolts = "." in record["signal"] and not re.search(r"(?<![.\d])\d{3}", record["signal"])
    stated = [f"Start: {record.get('date')}", f"Sample rate: {record.get('frequency')}"]
    return chain(stated, ["I (mV)" if is_millivolts else "I (uV)"], values)


def _fitbit(sample: list[str], lines: Lines, notes: list[str]) -> Lines | None:
    """Fitbit's CSV states neither its rate nor its gain."""
    record = _first_recording(sample, lines, "result_classification", "waveform_samples", notes)
    if record is None:
        return None
    notes.append(f"taking Fitbit's usual {_FITBIT_HZ} Hz and {_FITBIT_COUNTS_PER_MV} counts per mV")
    stated = [f"Sample rate: {_FITBIT_HZ} Hz", f"Gain: {_FITBIT_COUNTS_PER_MV} counts/mV", "I"]
    return chain(stated, _LIST_ITEM.findall(record["waveform_samples"]))


def _first_recording(
    sample: list[str], lines: Lines, mark: str, column: str, notes: list[str]
) -> dict[str, str] | None:
    """Read a table with a row for each recording, which has all its samples in one cell.

    Return the first such row by column name, or None if no header names the column `mark`.
    """
    for top, line in enumerate(sample[:_PREAMBLE_LINES]):
        if mark in line[:500].casefold():
            delimiter = max(",;\t|", key=line.count)
            rows = split(islice(lines, top, None), delimiter)
            names = [name.strip(_PADDING).casefold() for name in next(rows)]
            break
    else:
        return None
    records = (dict(zip(names, row, strict=False)) for row in rows)
    ecgs = (record for record in records if _LIST.match(record.get(column, "").strip()))
    if (first := next(ecgs, None)) is None:
        raise RecordError(f"it lists recordings, but no row has a list of samples under {column}")
    if n_more := sum(1 for _ in ecgs):
        notes.append(f"it holds {n_more + 1} recordings, one to a row; reading only the first")
    return first


def _apple_watch(sample: list[str], lines: Lines) -> Lines | None:
    """In every language the header ends with the rate, the lead and the unit, in that order."""
    top = [_MARKUP.sub("", line[:200]).replace('"', "") for line in sample[:_PREAMBLE_LINES]]
    top = [line.strip(_PADDING) for line in top]
    filled = [i for i, line in enumerate(top) if line]
    has_watch = any(re.search(r"Watch\d+\W\d", line) for line in top)
    for rate, lead, unit, first in zip(filled, filled[1:], filled[2:], filled[3:], strict=False):
        stated = _WATCH_RATE.fullmatch(top[rate])
        names = [cell.strip() for cell in re.split("[,;\t|]", top[unit])]
        unit_name = next(filter(microvolts_per, names[1:]), names[-1])
        is_unit = microvolts_per(unit_name) or (has_watch and not re.search(r"\d", top[unit]))
        is_lead = has_watch or re.search(r"[,;\t|].*(?<![A-Z])I$", top[lead])
        if stated and is_unit and is_lead and is_number(re.sub("[;\t]", ",", top[first])):
            header = [""] * first
            if dates := _WATCH_DATE.findall("\n".join(top[:rate])):
                header[0] = f"Start: {dates[-1]}"
            header[rate] = "Sample rate: {} Hz".format(re.sub(r"\D+", ".", stated[1]))
            header[lead] = "Lead: I"
            header[unit] = f"Unit: {unit_name if microvolts_per(unit_name) else 'uV'}"
            # A spreadsheet splits -12,5 at the comma and saves two cells, which are joined again.
            cells = (line.replace('"', "").strip(_PADDING) for line in islice(lines, first, None))
            return chain(header, (re.sub("[,;\t|] *", ",", line) for line in cells))
    return None


def _serial_log(sample: list[str], lines: Lines) -> Lines | None:
    """Arduino's monitor puts `09:00:00.000 ->` before a line; its plotter takes `ecg:349`."""
    body = [line[:200] for line in body_of(sample)[:200]]
    stamps = [_MONITOR_STAMP.match(line) for line in body]
    texts = [stamp[2] if stamp else line for stamp, line in zip(stamps, body, strict=True)]
    labels = Counter(tuple(_PLOTTER_LABEL.findall(t)) for t in texts if _PLOTTER_LABEL.match(t))
    is_stamped, is_labelled = sum(map(bool, stamps)) > len(body) / 2, labels.total() > len(body) / 2
    if not is_stamped and not is_labelled:
        return None
    names = labels.most_common(1)[0][0] if is_labelled else ()

    def plain() -> Lines:
        if names:
            yield "\t".join(["time"] * is_stamped + list(names))
        for line in lines:
            stamp = _MONITOR_STAMP.match(line)
            text = (stamp[2] if stamp else line).strip()
            if text == "!" or _LEADS_OFF.fullmatch(text):
                text = "!"
            elif names:
                is_sample = tuple(_PLOTTER_LABEL.findall(text)) == names
                text = _PLOTTER_LABEL.sub(" ", text) if is_sample else ""
            if text and stamp:
                text = f"{stamp[1][:8]}.{stamp[1][9:]} {text}"
            yield re.sub(r"[,;\s]+", "\t", text.strip())

    return plain()


def _by_cells(sample: list[str], lines: Lines) -> Lines | None:
    """Find a column that holds packets of samples, or one that names each row's measurement."""
    body = body_of(sample)
    delimiter = find_delimiter(body)
    rows = [[cell.strip() for cell in row] for row in split(body, delimiter)]
    for column in range(min(map(len, rows[:-20] or rows), default=0)):
        kinds = Counter(row[column] for row in rows if len(row) > column)
        if all(map(_LIST.match, kinds)):
            return _unpack(lines, delimiter, column)
        if len(kinds) > 50 or kinds[""] > len(rows) / 20:
            continue
        ecgs = [k for k in kinds if _ECG_KIND.fullmatch(k) or lead_name(k[:50]) in STANDARD_LEADS]
        ecgs = [kind for kind in ecgs if kinds[kind] > len(rows) / 50]
        if len(ecgs) > 1:
            raise RecordError(
                f"column {column + 1} names several leads, whose samples share one column: "
                "give each lead a column of its own"
            )
        if ecgs and (_ECG_KIND.fullmatch(ecgs[0]) or kinds[ecgs[0]] > len(rows) / 2):
            return _only_kind(lines, delimiter, column, ecgs[0])
    return None


def _unpack(lines: Lines, delimiter: str, column: int) -> Lines:
    for row in split(lines, delimiter):
        is_packet = len(row) > column and _LIST.match(row[column].strip())
        if not is_packet:
            yield "\t".join(row)
            continue
        for value in _LIST_ITEM.findall(row[column]):
            yield "\t".join([*row[:column], value, *row[column + 1 :]])


def _only_kind(lines: Lines, delimiter: str, column: int, kind: str) -> Lines:
    """Blank the rows of other measurements, such as the heart rate."""
    has_begun = False
    for line in lines:
        row = next(split([line], delimiter))
        if len(row) <= column or row[column].strip().casefold() == kind.casefold():
            has_begun |= len(row) > column and any(map(is_number, row))
            yield line
        elif has_begun or not any(is_number(cell) or is_clock(cell) for cell in row):
            yield "" if has_begun else line
        else:
            yield line if read_preamble([line]) != Preamble() else ""
