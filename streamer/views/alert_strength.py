"""How bad an alert is, so that a report can show the worst of each kind."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamer.protocol.events import Result

HIGHER, LOWER = 1, -1
"""The directions in which a value can get worse. Multiplied by its direction, worse is larger."""

_VALUE_KEYS = {
    "extreme_rate": "heart_rate_bpm",
    "st_episode": "peak_uv",
    "st_elevation": "peak_uv",
    "pause": "pause_s",
    "no_beats": "pause_s",
    "ischemia_pattern": "score",
    "serial_change": "score",
    "low_battery": "battery_pc",
    "ventricular_tachycardia": "heart_rate_bpm",
    "ventricular_rhythm": "heart_rate_bpm",
    "atrial_fibrillation": "heart_rate_bpm",
}
_BEATS_IN_A_ROW = {HIGHER: 13, LOWER: 5}  # as many as raise `extreme_rate`


def is_ranked_by_duration(kind: str) -> bool:
    """Tell whether the longest episode of this kind is the worst, and not the most extreme."""
    return kind not in _VALUE_KEYS or kind.startswith(("ventricular_", "atrial_"))


def value_when_raised(kind: str, evidence: Mapping[str, Any]) -> float | None:
    """Return what an alert measured, in the unit of the `extreme` that it has once cleared."""
    value = evidence.get(_VALUE_KEYS.get(kind, ""))
    return float(value) if isinstance(value, int | float) else None


def direction_of(kind: str, evidence: Mapping[str, Any]) -> int:
    """Return `LOWER` for a slow rate, an ST depression or a low battery, and else `HIGHER`."""
    value = value_when_raised(kind, evidence)
    is_low = value is not None and value < evidence.get("limit_bpm", 0)
    return LOWER if is_low or kind == "low_battery" else HIGHER


def value_in_window(
    kind: str, direction: int, leads: Sequence[str], result: Result
) -> float | None:
    """Return a window's worst value for an alert about `leads`, or None if it shows none.

    For `st_elevation` that is the result's ST level, which is read later after the J point than
    the alert's. It tells which window is the worst, but is no `extreme`.
    """
    worst = max if direction == HIGHER else min
    match kind:
        case "extreme_rate":
            return worst(_rates_bpm(result, _BEATS_IN_A_ROW[direction]), default=None)
        case "st_episode" | "st_elevation":
            by_lead = result.st_change_uv if kind == "st_episode" else result.st_uv
            return worst((by_lead[lead] for lead in leads if lead in by_lead), default=None)
        case "pause" | "no_beats":
            return max((stop_s - start_s for start_s, stop_s in result.pauses_s), default=None)
        case "ischemia_pattern":
            return result.score
        case "serial_change":
            return result.serial_score
        case "ventricular_rhythm":
            return result.heart_rate_bpm if kind in result.quality.reasons else None
    return result.heart_rate_bpm if result.rhythm == kind else None


def _rates_bpm(result: Result, n_beats: int) -> list[float]:
    """Return the window's mean rate, and that of every `n_beats` in a row."""
    if result.heart_rate_bpm is None:
        return []
    r_s = result.beats.r_s if result.coverage == 1 else ()  # a gap hides beats
    stretches = zip(r_s, r_s[n_beats - 1 :], strict=False)
    return [result.heart_rate_bpm, *(60 * (n_beats - 1) / (b - a) for a, b in stretches if b > a)]
