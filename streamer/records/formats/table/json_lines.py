"""Reading packets of samples from JSON, or from JSON lines, as Polar and Movesense apps write."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from streamer.config.text_files import decode_start, read_text
from streamer.records.formats.table.cells import number_text
from streamer.records.formats.table.devices import MOVESENSE_UV_PER_COUNT
from streamer.records.formats.table.lines import read_lines
from streamer.records.formats.table.reader import read_table
from streamer.records.limits import LONGEST_LINE_BYTES
from streamer.records.reader import Contents, Head, Reader
from streamer.records.recording import Hints, RecordError

_LARGEST_DOCUMENT_BYTES = 64 << 20  # parsed JSON takes some ten times the memory of its text
_DEEPEST = 12
_OTHER_SENSOR = re.compile(
    r"(meas|array)?(acc\w*|gyro\w*|magn\w*|imu\w*|hr|heartrate|rr\w*|pp[gi]|temp\w*)"
)
_QUOTED_NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?([eE][-+]?[0-9]{1,2})?")
_TIME_KEYS = ("timestamp", "timestampns", "timestampms", "time", "t")
_VALUE_KEYS = (
    "voltage",
    "microvolts",
    "ecguv",
    "ecgmv",
    "ecg",
    "samples",
    "waveformsamples",
    "signal",
    "data",
    "value",
)
_RATE_KEYS = (
    "samplerate",
    "samplingrate",
    "samplingfrequency",
    "samplingfrequencyhz",
    "frequency",
    "fs",
    "fshz",
)


@dataclass
class _Stated:
    """What the JSON says beside its samples."""

    fs_hz: float | None = None
    unit: str = ""
    uv_per_count: float | None = None
    phone_ms: float | None = None


class JsonLinesReader(Reader):
    name = "JSON"

    def recognises(self, head: Head) -> bool:
        # JSON below a comment is taken too, so that its error names that line.
        return (
            re.match(r'\s*((//|/\*|```).*\n\s*)?(\[\s*)?\{\s*"', decode_start(head.data))
            is not None
        )

    def open(self, path: Path, hints: Hints) -> Contents:
        stated = _Stated()
        notes: list[str] = []
        rows = (row for item in _documents(path, notes) for row in _samples(item, stated, "", 0))
        if (first := next(rows, None)) is None:
            raise RecordError("it is JSON, but holds no ECG samples in a known layout")
        header = [f"Sample rate: {stated.fs_hz} Hz"] if stated.fs_hz else []
        if stated.uv_per_count and not stated.unit:
            header.append(f"Gain: {stated.uv_per_count:.9f} uV/count")
        label = f"ECG ({stated.unit})" if stated.unit else "ECG"
        header.append(f"time\t{label}")
        contents = read_table(chain(header, [first], rows), hints)
        start_us = contents.start_time_us
        if start_us is None and stated.phone_ms and 1e12 < stated.phone_ms < 4e12:
            start_us = round(stated.phone_ms * 1000)  # late by the length of a packet
        return replace(contents, start_time_us=start_us, notes=[*contents.notes, *notes])


def _documents(path: Path, notes: list[str]) -> Iterator[Any]:
    """Yield the JSON of each line, or else of the whole file."""
    with path.open("rb") as file:
        start = decode_start(file.read(LONGEST_LINE_BYTES))
    if not re.match(r"\s*\{[^\r\n]*\}[ \t]*[\r\n]\s*\{", start):
        if (size := path.stat().st_size) > _LARGEST_DOCUMENT_BYTES:
            raise RecordError(
                f"it holds {size >> 20} MB; the limit for one JSON document is "
                f"{_LARGEST_DOCUMENT_BYTES >> 20} MB"
            )
        try:
            yield json.loads(read_text(path).rstrip("\x1a").replace("\xa0", " "))
        except (ValueError, RecursionError) as error:
            raise RecordError(f"line {getattr(error, 'lineno', 1)} is not valid JSON") from None
        return
    broken = 0
    for number, line in enumerate(read_lines(path), start=1):
        if not line.strip():
            continue
        if broken:
            raise RecordError(f"line {broken} is not valid JSON")
        try:
            yield json.loads(line)
        except (ValueError, RecursionError):
            broken = number
    if broken:
        notes.append(f"ignoring line {broken}, the last, which is cut short")


def _samples(node: Any, stated: _Stated, parent: str, depth: int) -> Iterator[str]:
    """Yield a row for each ECG sample within `node`. `parent` joins the keys that lead to it."""
    if depth > _DEEPEST:
        return
    if isinstance(node, list):
        for item in node:
            yield from _samples(item, stated, parent, depth + 1)
    if not isinstance(node, dict):
        return
    fields = {re.sub(r"[\W_]", "", key).casefold(): _unquoted(value) for key, value in node.items()}
    kind = str(fields.get("datatype") or fields.get("type") or fields.get("uri") or "").casefold()
    if any(map(_OTHER_SENSOR.fullmatch, re.split(r"\W", kind))):
        return
    parent += kind[:40]
    _note_statements(fields, stated)
    time = next((fields[key] for key in _TIME_KEYS if key in fields), None)
    for key in _VALUE_KEYS:
        values = fields.get(key)
        if _is_number(values) and key not in ("samples", "signal", "data") and time is not None:
            values = [values]
        if isinstance(values, list) and any(map(_is_number, values)):
            if "ecgmv" in parent + key:
                stated.unit = "mV"
            elif key in ("microvolts", "ecguv") or (key == "voltage" and _are_whole(values)):
                stated.unit = stated.unit or "uV"
            elif "Samples" in node and "Timestamp" in node and _are_whole(values):
                stated.uv_per_count = MOVESENSE_UV_PER_COUNT
            elif key == "waveformsamples" and _is_number(scale := fields.get("scalingfactor")):
                if stated.uv_per_count:
                    raise RecordError("it holds several recordings: save each in a file of its own")
                stated.uv_per_count = 1000 / scale if scale else None  # Fitbit's counts per mV
            stamp = f"{_cell(time)}\t"
            yield from (stamp + _cell(value) for value in values)
            return
    for key, value in fields.items():
        if not _OTHER_SENSOR.fullmatch(key):
            yield from _samples(value, stated, parent + key[:40], depth + 1)


def _note_statements(fields: dict[str, Any], stated: _Stated) -> None:
    for key in _RATE_KEYS:
        if _is_number(fields.get(key)):
            stated.fs_hz = fields[key]
    if isinstance(unit := fields.get("unit") or fields.get("units"), str):
        stated.unit = " ".join(unit[:20].split())
    if stated.phone_ms is None and _is_number(fields.get("phonetimestamp")):
        stated.phone_ms = fields["phonetimestamp"]


def _unquoted(value: Any) -> Any:
    """Turn a number that is written as a string, or a list of them, into numbers."""
    if isinstance(value, list):
        return [_unquoted(item) if isinstance(item, str) else item for item in value]
    if isinstance(value, str) and _QUOTED_NUMBER.fullmatch(value):
        return int(value) if value.lstrip("-").isdigit() else float(value)
    return value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float)


def _are_whole(values: list[Any]) -> bool:
    return not any(value % 1 > 0 for value in values if _is_number(value))


def _cell(value: Any) -> str:
    return number_text(value) if type(value) is float else " ".join(str(value)[:50].split())
