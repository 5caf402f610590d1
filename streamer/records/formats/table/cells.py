"""Numbers and times as spreadsheets and other locales write them."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime

_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys(" '\u2019\xa0\u202f"))
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:[.,]\d+)?)(?: ?[AaPp][Mm])?\]?$")

Parser = Callable[[str], float]


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip().translate(_TIDY)) is not None


def is_clock(cell: str) -> bool:
    """Tell whether the cell is a time of day, with or without a date."""
    try:
        return cell.strip(" '[")[:1].isdigit() and ":" in cell and math.isfinite(parse_clock(cell))
    except ValueError:
        return False


def parse_clock(cell: str) -> float:
    """Return Unix seconds for an ISO date with a time zone, else seconds since midnight."""
    cell = cell.strip(" '")
    if is_missing(cell):
        return math.nan
    if re.search(r"\d{4}-\d\d-\d\d[T ].*(Z|[-+]\d\d:?\d\d)$", cell):
        return datetime.fromisoformat(cell).astimezone(UTC).timestamp()
    match = _CLOCK.search(cell)
    if not match:
        raise ValueError(cell)
    return int(match[1] or 0) * 3600 + int(match[2]) * 60 + float(match[3].replace(",", "."))


def number_parser(cells: Iterable[str]) -> Parser:
    """Return the parser for a column, given a sample of its cells.

    A point or a comma is the decimal mark if some cell, such as 0,5, cannot be using it to group
    thousands. In a column of whole numbers, 1,234 and 1.234 both mean 1234.
    """
    numbers = [cell.strip().translate(_TIDY) for cell in cells if is_number(cell)]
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
    text = cell.strip().translate(_TIDY)
    whole, _, fraction = text.partition(decimal) if decimal else (text, "", "")
    for mark, pattern in _GROUPED.items():
        if pattern.fullmatch(whole):
            whole = whole.replace(mark, "")
    if decimal is None:
        return float(whole.replace(",", "."))
    if "." in whole:
        raise ValueError(cell)
    return float(f"{whole}.{fraction}" if fraction else whole)
