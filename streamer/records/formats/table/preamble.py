"""The preamble: the lines that devices write above their samples.

It may name the patient, so only the rate, the unit or gain, the lead, the start and the high-pass
corner are taken from it.
"""

import re
from dataclasses import dataclass
from datetime import datetime

from streamer.protocol.frames import MIN_FS_HZ
from streamer.protocol.leads import STANDARD_LEADS
from streamer.records.channels import lead_name
from streamer.records.formats.table.cells import parse_moment
from streamer.records.units import microvolts_per

_VALUE = re.compile(r"\d+(?:[.,]\d+)*")
_RATE = re.compile(
    r"(?i)sampl\w*[ _-]?(rate|freq)|\b(fs|s?rate|sfreq)\b|abtast|messrate|chantillon|muestreo"
    r"|campionamento|sample_rate"
)
_HERTZ = re.compile(r"(?i)\d\W*(hz|hertz)\b")
_OTHER_FREQUENCY = re.compile(r"(?i)filt|pass|notch|mains|power|line|band|heart|pulse|resp")
_UNIT = re.compile(r"(?i)\W*(units?|einheit|unit.{1,2}|unidad|eenheid)\b(.*)")
_LEAD = re.compile(r"(?i)\W*(lead|ableitung|d.{1,2}riva\w*|afleiding) ?\W?[\t,;:=|](.*)")
_COUNTS = r"(?:digit|count|lsb|adu|bit|unit)s?"
_COUNTS_PER_UNIT = re.compile(rf"(?i){_COUNTS} ?(?:/|per) ?([^\s\W]+)")
_UNIT_PER_COUNT = re.compile(rf"(?i)([^\W\d]+) ?(?:/|per) ?{_COUNTS}")
_START = re.compile(
    r"(?i)\W*(start\w*|record\w*|acqui\w*|created|date|time)([ _](date|time|at|on))*\W+\d"
)
_HIGHPASS = re.compile(r"(?i)(?:high.?pass|\bHPF?\b)\D{0,20}(\d+(?:[.,]\d+)?) ?hz")
_LONGEST_LINE = 300
_PUNCTUATION = " \t,;:=|\"'"


@dataclass
class Preamble:
    """What a preamble states. `uv_per_count` comes from a gain, and `uv_per_unit` from a unit."""

    fs_hz: float | None = None
    uv_per_unit: float | None = None
    uv_per_count: float | None = None
    lead: str | None = None
    start: datetime | None = None
    highpass_hz: float | None = None


def read_preamble(lines: list[str]) -> Preamble:
    """Find the sampling rate, the unit or gain, and the lead, in the lines above the samples."""
    found = Preamble()
    for line in lines:
        line = line[:_LONGEST_LINE]
        if _START.match(line):
            found.start = found.start or parse_moment(line)
        if corner := _HIGHPASS.search(line):
            found.highpass_hz = _decimal(corner[1])
            continue
        value = _VALUE.search(line)
        is_rate = _RATE.search(line) or (_HERTZ.search(line) and found.fs_hz is None)
        if value and is_rate and not _OTHER_FREQUENCY.search(line):
            found.fs_hz = _rate_hz(line)
        if value and (gain := _gain_uv(line, value[0])):
            found.uv_per_count = gain
        elif unit := _UNIT.fullmatch(line):
            found.uv_per_unit = microvolts_per(_first_cell(unit[2]))
        elif lead := _LEAD.fullmatch(line):
            name = lead_name(_first_cell(lead[2]))
            found.lead = name if name in STANDARD_LEADS else None
    return found


def _first_cell(text: str) -> str:
    return re.split("[\t,;|]", text.strip(_PUNCTUATION))[0].strip(_PUNCTUATION)


def _rate_hz(line: str) -> float | None:
    beside_unit = re.search(rf"(?i)({_VALUE.pattern})\W*k?(hz|hertz)", line)
    key = _RATE.search(line)
    after_key = _VALUE.search(line, key.end()) if key else None
    text = beside_unit[1] if beside_unit else after_key[0] if after_key else None
    if text is None:
        return None
    if re.search(r"(?i)khz", line):
        return _decimal(text) * 1000
    return _decimal(text) if _decimal(text) >= MIN_FS_HZ else _whole(text)


def _gain_uv(line: str, value: str) -> float | None:
    if (match := _COUNTS_PER_UNIT.search(line)) and _whole(value):
        return (microvolts_per(match[1]) or 0) / _whole(value)
    if match := _UNIT_PER_COUNT.search(line):
        return (microvolts_per(match[1]) or 0) * _decimal(value)
    return None


def _decimal(text: str) -> float:
    *whole, fraction = re.split("[.,]", text)
    return float(f"{''.join(whole)}.{fraction}" if whole else fraction)


def _whole(text: str) -> float:
    """Read a value that is usually large, so that 2,048 and 2.048 are thousands."""
    is_grouped = re.fullmatch(r"[1-9]\d?[.,]\d{3}", text)
    return float(re.sub("[.,]", "", text)) if is_grouped else _decimal(text)
