"""What the headers of particular devices say about their columns."""

import json
import re
from dataclasses import replace
from typing import Any

from streamer.records.formats.table.cells import parse_moment
from streamer.records.formats.table.layout import Layout
from streamer.records.formats.table.preamble import Preamble
from streamer.records.recording import RecordError

MOVESENSE_UV_PER_COUNT = 0.38147
SAMPLE_COUNTER = "nSeq"
# The converter's whole range at the electrodes: the supply voltage over the ECG sensor's gain.
_BITALINO_RANGE_UV = 3.3e6 / 1100
_BIOSIGNALSPLUX_RANGE_UV = 3.0e6 / 1019
_MOVESENSE_TITLE = re.compile(r"(?i)movesense|ECG\s+\d\d\.\d\d\.\d{4}\.\d\d\.\d\d")
_SHIMMER_LEAD = re.compile(r"(?i)ECG[ _](LA.RA|LL.RA|LL.LA|Vx.RL)(?:[ _]\d\dBIT)?[ _]?(\w*)(.*)")
_SHIMMER_TICKS = re.compile(r"(?i)(?!.*(unix|\bms))(.*(uncal|raw|ticks))")
_UNIX_MS = re.compile(r"\d{13}")
_BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by columns: Ganglion, Cyton, Cyton with Daisy
_SHIMMER_LEADS = {"LARA": "I", "LLRA": "II", "LLLA": "III", "VXRL": "V"}


def apply_device(layout: Layout, sample: list[str]) -> Layout:
    """Return the layout with only the time and ECG columns of a known device, and their gain."""
    header = "\n".join(sample[: layout.first_line])
    if "opensignals" in header.casefold() and "{" in header:
        return _opensignals(layout, header)
    if "%openbci" in header.casefold():
        return _openbci(layout, header)
    if _is_brainflow(layout):
        return _brainflow(layout)
    if any(map(_SHIMMER_LEAD.search, layout.labels.values())):
        return _shimmer(layout)
    if _MOVESENSE_TITLE.search(header) and not layout.preamble.uv_per_unit:
        cells = layout.columns[max(layout.columns)]
        if not any(re.search(r"[.,]0*[1-9]", cell) for cell in cells):
            gain_uv = layout.preamble.uv_per_count or MOVESENSE_UV_PER_COUNT
            return replace(layout, preamble=replace(layout.preamble, uv_per_count=gain_uv))
    return layout


def _opensignals(layout: Layout, header: str) -> Layout:
    if re.search(r"EndOfHeader.*\n.*\t\d+\t\d+\t", header):
        raise RecordError(f"line {layout.first_line} has a cell that is not a number")
    text = header[header.index("{") :]
    try:
        # A spreadsheet doubles the quotes when it saves the header again.
        devices = json.JSONDecoder().raw_decode(
            text.replace('""', '"') if text[1:3] == '""' else text
        )
        return _opensignals_columns(layout, list(devices[0].values()))
    except RecordError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        raise RecordError("its OpenSignals header is damaged: use the file as exported") from None


def _opensignals_columns(layout: Layout, devices: list[dict[str, Any]]) -> Layout:
    """Each device has a counter, digital pins, and then a column for each of its sensors."""
    named: dict[int, str] = {}
    raw: dict[int, str] = {}
    end = 0
    for device in sorted(devices, key=lambda device: device.get("position", 0)):
        sensors = [str(sensor).upper() for sensor in device["sensor"]]
        end += len(device["column"])
        is_bitalino = "bitalino" in str(device.get("device")).casefold()
        range_uv = _BITALINO_RANGE_UV if is_bitalino else _BIOSIGNALSPLUX_RANGE_UV
        for back, sensor in enumerate(reversed(sensors), start=1):
            column = end - back
            if column not in layout.columns:
                continue
            if sensor.startswith("ECG") and device.get("convertedValues"):
                named[column] = "ECG (mV)"
            elif sensor.startswith("ECG"):
                named[column] = "ECG"
                bits = float(device["resolution"][-back])
                layout.uv_per_count[column] = range_uv / 2.0**bits
                layout.zero_counts[column] = 2.0 ** (bits - 1)
            elif sensor.startswith(("RAW", "CUSTOM")):
                raw[column] = "raw"
    if not named and not raw:
        raise RecordError("its OpenSignals header lists no ECG sensor")
    stated = Preamble(
        fs_hz=float(devices[0]["sampling rate"]),
        start=parse_moment(f"{devices[0].get('date')} {devices[0].get('time')}"),
    )
    labels = {0: SAMPLE_COUNTER} if 0 in layout.columns else {}
    labels |= dict(sorted((named or raw).items()))
    notes = () if named else ("its header names no ECG sensor; taking its raw channels for ECG",)
    return replace(layout, labels=labels, preamble=stated, notes=notes)


def _openbci(layout: Layout, header: str) -> Layout:
    """Old files have no column names: an index, the channels, three axes, and times."""
    labels = {}
    if any("exg" in label.casefold() for label in layout.labels.values()):
        for column, label in layout.labels.items():
            if "exg" in label.casefold():
                labels[column] = "ECG (uV)"
            elif "timestamp" in label.casefold():
                labels[column] = label
    else:
        stated = re.search(r"(?i)number of channels\D*(\d{1,2})", header)
        width = len(layout.columns)
        count = int(stated[1]) if stated else 16 if width > 17 else 8 if width > 10 else 4
        labels = {column: "ECG (uV)" for column in layout.columns if 1 <= column <= count}
        labels |= {column: "" for column in layout.columns if column > count + 3}
        labels = {c: x for c, x in labels.items() if x or ":" in layout.columns[c][0]}
        if _UNIX_MS.fullmatch(layout.columns[last := max(layout.columns)][0].strip()):
            labels[last] = "timestamp (ms)"
    return replace(layout, labels=labels)


def _is_brainflow(layout: Layout) -> bool:
    """BrainFlow writes no header: a packet number, the channels, others, Unix time and a marker."""
    width = len(layout.columns)
    if width not in _BRAINFLOW_CHANNELS or any(layout.labels.values()):
        return False
    shapes = {0: r"\d{1,3}\.0{6}", width - 2: r"\d{10}\.\d{6}"}
    return all(
        re.fullmatch(shape, cell.strip())
        for column, shape in shapes.items()
        for cell in layout.columns.get(column, [""])[:10]
    )


def _brainflow(layout: Layout) -> Layout:
    width = len(layout.columns)
    labels = {c: "ECG (uV)" for c in layout.columns if 1 <= c <= _BRAINFLOW_CHANNELS[width]}
    return replace(layout, labels=labels | {width - 2: "timestamp (s)"})


def _shimmer(layout: Layout) -> Layout:
    """Of a lead that is there both raw and calibrated, the calibrated column is read."""
    found = {c: m for c, label in layout.labels.items() if (m := _SHIMMER_LEAD.search(label))}
    calibrated = {c: m for c, m in found.items() if m[2].upper() == "CAL" or "mV" in m[3]}
    labels = {c: label for c, label in layout.labels.items() if "timestamp" in label.casefold()}
    # Raw stamps are clock ticks that wrap around, and would pass for microseconds.
    labels = {c: label for c, label in labels.items() if not _SHIMMER_TICKS.match(label)}
    for column, match in (calibrated or found).items():
        name = _SHIMMER_LEADS[(match[1][:2] + match[1][3:]).upper()]
        labels[column] = f"{name} (mV)" if calibrated else name
    return replace(layout, labels=labels, is_counts=not calibrated)
