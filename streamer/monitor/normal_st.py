"""The usual range of the ST level, by which a recovery is told from a new episode."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.signal import Floats, Mask

# At J + 80 ms. A lead of unknown place may lie over the front wall, where the segment is raised.
_RANGES_UV = {"aVR": (-100, 0), **dict.fromkeys(("I", "II", "III", "aVL", "aVF", "V6"), (0, 100))}
_ELSEWHERE_UV = (0, 250)
_HOMEWARD_SHARE, _ASTRAY_UV = 0.6, 50.0
_ENDS, _UNSTEADY_UV = 3, 75.0


def is_recovery(leads: Sequence[str], levels_uv: Floats, changes_uv: Floats) -> bool:
    """Tell whether the largest change is mostly towards the range, and no lead leaves it."""
    gained = _outside_uv(leads, levels_uv) - _outside_uv(leads, levels_uv + changes_uv)
    largest = int(np.abs(changes_uv).argmax())
    is_homeward = gained[largest] > _HOMEWARD_SHARE * abs(changes_uv[largest])
    return bool(is_homeward and gained.min() > -_ASTRAY_UV)


def has_settled(leads: Sequence[str], before_uv: Floats, after_uv: Floats) -> bool:
    """Tell whether the levels have moved, and either recovered or all come to be isoelectric."""
    changes_uv = after_uv - before_uv
    if np.abs(changes_uv).max() < _UNSTEADY_UV:
        return False
    return bool(np.abs(after_uv).max() < _ASTRAY_UV) or is_recovery(leads, before_uv, changes_uv)


def steady_windows(leads: Sequence[str], levels_uv: Floats) -> Mask:
    """Choose among (windows, leads) to learn from: all, unless the level moves meanwhile. Then
    only those like the beginning, or like the end if it has settled."""
    levels_uv = np.where(np.isnan(levels_uv), np.nanmedian(levels_uv, axis=0), levels_uv)
    first, last = np.median(levels_uv[:_ENDS], axis=0), np.median(levels_uv[-_ENDS:], axis=0)
    lead = int(np.abs(last - first).argmax())
    if abs(last[lead] - first[lead]) < _UNSTEADY_UV:
        return np.ones(len(levels_uv), np.bool_)
    way = (levels_uv[:, lead] - first[lead]) / (last[lead] - first[lead])
    return way > 0.75 if has_settled(leads, first, last) else way < 0.25


def _outside_uv(leads: Sequence[str], levels_uv: Floats) -> Floats:
    low, high = np.array([_RANGES_UV.get(lead, _ELSEWHERE_UV) for lead in leads]).T
    return np.maximum(0, np.maximum(low - levels_uv, levels_uv - high))
