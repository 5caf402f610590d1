"""Telling a real start from the date that an unset clock or an anonymiser leaves in a file."""

from datetime import datetime

_REAL_YEARS = range(1971, 2085)  # de-identified databases such as MIMIC shift dates past 2100
_YEARS_THAT_CLOCKS_START_AT = (1980, 1985, 2000)  # DOS, EDF, and most real-time clock chips


def real_start(start: datetime) -> datetime | None:
    """Return `start`, or None if its date is a placeholder."""
    is_unset = start.year in _YEARS_THAT_CLOCKS_START_AT and (start.month, start.day) == (1, 1)
    return start if start.year in _REAL_YEARS and not is_unset else None
