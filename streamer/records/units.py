"""Parsing the names of units of voltage."""

import re
import unicodedata

# A wrong code page often garbles the micro sign, so any odd characters before a V count as one.
# The escapes are mV and uV in Cyrillic.
_UNITS = (
    (re.compile(r"m ?v|milli ?volts?|\u043c\u0432"), 1e3),
    (re.compile(r"(u|mc|\?|[^\x00-\x7f]{1,3}) ?v|mi[ck]ro ?volts?|\u043c\u043a\u0432"), 1.0),
    (re.compile(r"n ?v|nano ?volts?"), 1e-3),
    (re.compile(r"v|volts?"), 1e6),
)
_UNIT_SUFFIX = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$|[ _/]+(?:in )?([^ _/]+)$")


def microvolts_per(unit: str) -> float | None:
    """Return the size of `unit` in microvolts, or None if it is not a unit of voltage."""
    spelled = unicodedata.normalize("NFKC", unit).strip().casefold()
    return next((size for pattern, size in _UNITS if pattern.fullmatch(spelled)), None)


def split_unit(label: str) -> tuple[str, float | None]:
    """Split `II (mV)` or `ecg_uV` into the name and the unit's size in microvolts."""
    match = _UNIT_SUFFIX.search(label)
    size = microvolts_per(match[1] or match[2] or "") if match else None
    if match and size and (match[1] or match[2].upper() != "V"):
        return label[: match.start()], size
    return ("", bare) if len(label) > 1 and (bare := microvolts_per(label)) else (label, None)
