"""Numbers and times as spreadsheets and other locales write them."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import datetime

_MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "-",
    "--",
    "!",
    "-nan",
    "inf",
    "-inf",
    "ovf",
    "leads off",
    "leads off!",
}
_LONGEST_CELL = 64
_TIDY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u066b": "."}
    | dict.fromkeys(" '\u2019\xa0\u202f\u200e\u200f\u061c")
)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)(?: ?([AaPp])[Mm])?\]?$")
_MOMENT = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)[T _](\d\d?):(\d\d?):(\d\d?)([.,]\d+)?"
    r" ?(Z|UTC|[-+]\d\d:?\d\d|[AaPp][Mm])?"
)
_PLACEHOLDER_YEARS = 2000  # clocks that were never set start in this year or before it

_FAR_MIDNIGHT = datetime.fromisoformat("2060-01-01")

Parser = Callable[[str], float]


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    cell = cell.strip()
    return len(cell) <= _LONGEST_CELL and _NUMBER.fullmatch(_tidy(cell)) is not None


def _tidy(cell: str) -> str:
    """Remove spaces and Excel's ="...", and write the negatives (1.5) and 1.5- as -1.5."""
    text = cell.strip().translate(_TIDY).removeprefix("=").strip('"')
    if text[:1] == "(" and text[-1:] == ")":
        return f"-{text[1:-1]}"
    return f"-{text[:-1]}" if text[-1:] == "-" else text


def number_text(value: float) -> str:
    """Write a number so that its point cannot be taken to group thousands."""
    text = f"{value:.0f}" if value.is_integer() else repr(value)
    return f"{text}0" if _GROUPED["."].fullmatch(text) else text


def parse_moment(text: str) -> datetime | None:
    """Return the date and time in `text`, if its year comes first and is no placeholder."""
    match = _MOMENT.search(text)
    if not match or int(match[1]) <= _PLACEHOLDER_YEARS:
        return None
    year, month, day, hour, minute, second = map(int, match.groups()[:6])
    zone = (match[8] or "").upper().replace("UTC", "Z")
    if zone in ("AM", "PM"):
        hour, zone = hour % 12 + 12 * (zone == "PM"), ""
    try:
        return datetime.fromisoformat(
            f"{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}{match[7] or ''}{zone}"
        )
    except ValueError:
        return None


def is_clock(cell: str) -> bool:
    """Tell whether the cell is a time of day, with or without a date."""
    if len(cell) > _LONGEST_CELL:
        return False
    try:
        return cell.strip(" '[")[:1].isdigit() and ":" in cell and math.isfinite(parse_clock(cell))
    except ValueError:
        return False


def parse_clock(cell: str) -> float:
    """Return Unix seconds for an ISO date with a time zone, else seconds since a midnight.

    That midnight lies far in the future of a dated cell, so that it is not taken for Unix time.
    """
    cell = cell.strip(" '")
    if is_missing(cell):
        return math.nan
    if len(cell) > _LONGEST_CELL:
        raise ValueError(cell)
    if moment := parse_moment(cell):
        return moment.timestamp() if moment.tzinfo else (moment - _FAR_MIDNIGHT).total_seconds()
    cell = re.sub(r"(?<=:\d\d:\d\d):(?=\d{3}$)", ".", re.sub(r" ?(Z|[-+]\d\d:?\d\d)$", "", cell))
    match = _CLOCK.search(cell)
    if not match:
        raise ValueError(cell)
    hour = int(match[1] or 0)
    if match[4]:
        hour = hour % 12 + 12 * (match[4] in "Pp")
    return hour * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))


def number_parser(cells: Iterable[str]) -> Parser:
    """Return the parser for a column, given a sample of its cells.

    A point or a comma is the decimal mark if some cell, such as 0,5, cannot be using it to group
    thousands. In a column of whole numbers, 1,234 and 1.234 both mean 1234.
    """
    numbers = [_tidy(cell) for cell in cells if is_number(cell)]
    last_marks = {
        max(".,", key=cell.rfind)
        for cell in numbers
        if ("." in cell or "," in cell) and not any(p.fullmatch(cell) for p in _GROUPED.values())
    }
    if not last_marks and not any(re.fullmatch(r"[-+]?\d{3}|0", cell) for cell in numbers):
        # Whole numbers would include some below a thousand. So cells such as 1.234 and 1.236 are
        # decimals, from a signal with an offset.
        last_marks = {mark for mark in ".," for cell in numbers if cell.count(mark) == 1}
    decimal = "." if "." in last_marks else "," if last_marks else None

    def parse(cell: str) -> float:
        if decimal == "." or "." not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        return math.nan if is_missing(cell) else _parse_number(cell, decimal)

    return parse


def _parse_number(cell: str, decimal: str | None) -> float:
    text = _tidy(cell)
    whole, _, fraction = text.partition(decimal) if decimal else (text, "", "")
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(whole):
            whole = whole.replace(mark, "")
    if decimal is None:
        return float(whole.replace(",", "."))
    if "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if fraction else whole)
