"""Units of voltage: parsing their names, and inferring a missing one from the signal's size."""

import re
import unicodedata

import numpy as np

from streamer.records.recording import RecordError, Samples

# A wrong code page often garbles the micro sign, so any odd characters before a V count as one.
# The escapes are mV and uV in Cyrillic.
_UNITS = (
    (re.compile(r"m ?v|milli ?volts?|\u043c\u0432"), 1e3),
    (re.compile(r"(u|mc|\?|[^\x00-\x7f]{1,3}) ?v|mi[ck]ro ?volts?|\u043c\u043a\u0432"), 1.0),
    (re.compile(r"n ?v|nano ?volts?"), 1e-3),
    (re.compile(r"v|volts?"), 1e6),
)
_UNIT_SUFFIX = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$|[ _/]+(?:in )?([^ _/]+)$")
_CANDIDATES = {"uV": 1.0, "mV": 1e3, "V": 1e6}
_PLAUSIBLE_SWING_UV = (100.0, 10_000.0)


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


def infer_unit(signal: Samples, fs_hz: float) -> tuple[float, str]:
    """Find the unit in which (samples, leads) has the amplitude of an ECG.

    Returns the unit's size in microvolts, and a warning for the user. The amplitude is the median
    peak-to-peak range of the largest lead, over blocks of about 2 s.
    """
    blocks = np.array_split(signal, max(1, int(len(signal) / fs_hz / 2)))
    swings = np.array([np.fmax.reduce(block) - np.fmin.reduce(block) for block in blocks])
    largest = np.fmax.reduce(swings, axis=1)
    swing = float(np.median(largest[largest > 0])) if (largest > 0).any() else 0.0
    low, high = _PLAUSIBLE_SWING_UV
    for name, size in _CANDIDATES.items():
        if low <= swing * size <= high:
            return size, f"it names no unit; reading it as {name}, the only one that fits an ECG"
    raise RecordError(
        f"it names no unit, and its swing of {swing:.3g} fits an ECG in none of uV, mV and V: "
        "give --unit mV or --unit uV"
    )
