"""The header that EDF, EDF+, BDF and BDF+ share."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from streamer.config.text_files import LEGACY_ENCODING
from streamer.records import limits
from streamer.records.formats.placeholder_dates import real_start
from streamer.records.recording import RecordError

EDF_MARK, BDF_MARK = b"0       ", b"\xffBIOSEMI"
BLOCK_BYTES = 256
"""The size of the header's first part, and of what each signal adds to it."""

_SIGNAL_FIELD_BYTES = {
    "label": 16, "transducer": 80, "unit": 8, "physical minimum": 8, "physical maximum": 8,
    "digital minimum": 8, "digital maximum": 8, "prefiltering": 80, "sample count": 8,
}  # fmt: skip
_RANGE_FIELDS = ("physical minimum", "physical maximum", "digital minimum", "digital maximum")
_START = re.compile(r"\D?".join([r" ?(\d\d?)"] * 6))
_FIRST_YEAR = 1985  # two digits stand for 1985 to 2084
_NUMBER = r"(\d*[.,]?\d+(?:e-?\d)?)"
_HIGHPASS = re.compile(
    rf"(?i)(?<![a-z])(hpf?|high.?pass|lff|low.?cut|tc)[ :=]*{_NUMBER} *(m?hz|m?s)?"
)
_PASSBAND = re.compile(rf"(?i)(?:^|bpf?|band.?pass)[ :=]*{_NUMBER} *(?:hz)? *- *[\d.,]+ *hz")


@dataclass(frozen=True)
class Signal:
    """One signal. A stored count means `(count + zero) * step` in `unit`, if `is_calibrated`."""

    label: str
    unit: str
    step: float
    zero: float
    is_calibrated: bool
    highpass_hz: float | None
    per_record: int
    offset_bytes: int

    @property
    def is_annotations(self) -> bool:
        return self.label in ("EDF Annotations", "BDF Annotations")


@dataclass(frozen=True)
class Header:
    """How a file is laid out. `n_records` counts the whole data records that are on disk."""

    signals: list[Signal]
    sample_bytes: int
    header_bytes: int
    record_bytes: int
    record_s: float
    n_records: int
    is_complete: bool
    has_pauses: bool
    start: datetime | None


def is_edf_layout(data: bytes) -> bool:
    """Tell whether the header's stated size is the one that its number of signals gives."""
    size, count = _text(data[184:192]), _text(data[252:256])
    return size.isdecimal() and count.isdecimal() and int(size) == BLOCK_BYTES * (int(count) + 1)


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        first = file.read(BLOCK_BYTES)
        if len(first) < BLOCK_BYTES:
            raise RecordError("its EDF header is cut short")
        count = _count(_text(first[252:256]), "number of signals")
        limits.check_channels(count)
        rest = file.read(BLOCK_BYTES * count)
    if len(rest) < BLOCK_BYTES * count:
        raise RecordError("its EDF header is cut short")
    sample_bytes = 3 if first[1:8] == BDF_MARK[1:] else 2
    signals, record_bytes = [], 0
    for i in range(count):
        fields, position = {}, 0
        for name, size in _SIGNAL_FIELD_BYTES.items():
            fields[name] = _text(rest[position + i * size : position + (i + 1) * size])
            position += size * count
        signals.append(_parse_signal(fields, record_bytes))
        record_bytes += signals[-1].per_record * sample_bytes
    record_s = _number(_text(first[244:252]), "record duration")
    if not record_bytes or record_s <= 0:
        raise RecordError("it holds no samples")
    header_bytes = BLOCK_BYTES * (count + 1)
    on_disk, extra = divmod(path.stat().st_size - header_bytes, record_bytes)
    declared = _number(_text(first[236:244]) or "-1", "number of records")  # -1 while recording
    return Header(
        signals=signals,
        sample_bytes=sample_bytes,
        header_bytes=header_bytes,
        record_bytes=record_bytes,
        record_s=record_s,
        n_records=on_disk,
        is_complete=declared in (on_disk, -1) and not extra,
        has_pauses=first[192:197] in (b"EDF+D", b"BDF+D"),
        start=None if first[88:100] == b"Startdate X " else _parse_start(_text(first[168:184])),
    )


def highpass_hz(prefiltering: str) -> float | None:
    """Return the corner in `HP:0.5Hz`, `HP:0,5`, `0.5-40 Hz`, or a time constant: `HP:0.3s`."""
    if match := _HIGHPASS.search(prefiltering):
        unit = (match[3] or ("s" if match[1].lower() == "tc" else "hz")).lower()
        value = float(match[2].replace(",", ".")) * (1e-3 if unit.startswith("m") else 1)
        return 1 / (2 * math.pi * value) if unit.endswith("s") and value else value
    match = _PASSBAND.search(prefiltering)
    return float(match[1].replace(",", ".")) if match else None


def _parse_signal(fields: dict[str, str], offset_bytes: int) -> Signal:
    try:
        low, high, low_count, high_count = (_number(fields[name], name) for name in _RANGE_FIELDS)
        step = (high - low) / (high_count - low_count)
        zero, is_calibrated = high / step - high_count, True
    except (RecordError, ZeroDivisionError):  # common in channels that nobody reads
        step, zero, is_calibrated = 1.0, 0.0, False
    return Signal(
        label=fields["label"],
        unit=fields["unit"],
        step=step,
        zero=zero,
        is_calibrated=is_calibrated,
        highpass_hz=highpass_hz(fields["prefiltering"]),
        per_record=_count(fields["sample count"], "sample count"),
        offset_bytes=offset_bytes,
    )


def _parse_start(text: str) -> datetime | None:
    match = _START.fullmatch(text)
    if not match:
        return None
    day, month, year, hour, minute, second = map(int, match.groups())
    try:
        year = _FIRST_YEAR + (year - _FIRST_YEAR) % 100
        return real_start(datetime(year, month, day, hour, minute, second))
    except ValueError:
        return None


def _text(field: bytes) -> str:
    field = field.replace(b"\0", b" ").strip()
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode(LEGACY_ENCODING, "replace")


def _number(text: str, name: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise RecordError(f"the {name} in its EDF header is not a number")
    return value


def _count(text: str, name: str) -> int:
    value = _number(text, name)
    if value < 0 or not value.is_integer():
        raise RecordError(f"the {name} in its EDF header is not a count")
    return int(value)
