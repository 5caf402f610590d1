"""The usual range of the ST level, by which a recovery is told from a new episode."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.kernels.medians import median_of_present
from streamer.dsp.signal import Floats, Mask

# At J + 80 ms. A lead of unknown place may lie over the front wall, where the segment is raised.
_RANGES_UV = {"aVR": (-100, 0), **dict.fromkeys(("I", "II", "III", "aVL", "aVF", "V6"), (0, 100))}
_ELSEWHERE_UV = (0, 250)
_HOMEWARD_SHARE, _ASTRAY_UV = 0.6, 50.0
_ENDS, _UNSTEADY_UV = 3, 75.0


def is_recovery(leads: Sequence[str], levels_uv: Floats, changes_uv: Floats) -> bool:
    """Tell whether the largest change is mostly towards the range, and no lead leaves it."""
    changes = changes_uv.tolist()
    gained = [
        _outside_uv(lead, level) - _outside_uv(lead, level + change)
        for lead, level, change in zip(leads, levels_uv.tolist(), changes, strict=True)
    ]
    largest = changes.index(max(changes, key=abs))
    return gained[largest] > _HOMEWARD_SHARE * abs(changes[largest]) and min(gained) > -_ASTRAY_UV


def has_settled(leads: Sequence[str], before_uv: Floats, after_uv: Floats) -> bool:
    """Tell whether the levels have moved, and either recovered or all come to be isoelectric."""
    changes_uv = after_uv - before_uv
    if np.abs(changes_uv).max() < _UNSTEADY_UV:
        return False
    return bool(np.abs(after_uv).max() < _ASTRAY_UV) or is_recovery(leads, before_uv, changes_uv)


def steady_windows(leads: Sequence[str], levels_uv: Floats) -> Mask:
    """Choose among (windows, leads) to learn from: all, unless the level moves meanwhile. Then
    only those like the beginning, or like the end if it has settled."""
    levels_uv = np.where(np.isnan(levels_uv), median_of_present(levels_uv), levels_uv)
    first, last = median_of_present(levels_uv[:_ENDS]), median_of_present(levels_uv[-_ENDS:])
    lead = int(np.abs(last - first).argmax())
    if abs(last[lead] - first[lead]) < _UNSTEADY_UV:
        return np.ones(len(levels_uv), np.bool_)
    way = (levels_uv[:, lead] - first[lead]) / (last[lead] - first[lead])
    return way > 0.75 if has_settled(leads, first, last) else way < 0.25


def _outside_uv(lead: str, level_uv: float) -> float:
    low, high = _RANGES_UV.get(lead, _ELSEWHERE_UV)
    return low - level_uv if level_uv < low else level_uv - high if level_uv > high else 0.0
