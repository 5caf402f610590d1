"""The usual range of the ST level, which tells a recovery from a new episode."""

from collections.abc import Sequence

import numpy as np

from streamer.dsp.kernels.medians import median_of_present
from streamer.dsp.signal import Floats, Mask

# At J + 80 ms. A lead of unknown place may lie over the front wall, where the segment is raised.
_RANGES_UV = {"aVR": (-100, 0), **dict.fromkeys(("I", "II", "III", "aVL", "aVF", "V6"), (0, 100))}
_ELSEWHERE_UV = (0, 250)
_INWARD_SHARE = 0.6  # of a change: this much must lead back towards the range for a recovery
_TOLERANCE_UV = 50.0
_UNSTEADY_UV = 75.0  # a smaller move of the level is ignored
_ENDS = 3  # the windows that give the level at the beginning, and at the end


def is_recovery(leads: Sequence[str], levels_uv: Floats, changes_uv: Floats) -> bool:
    """Tell whether the largest change is mostly towards the range, and no lead leaves it."""
    changes = changes_uv.tolist()
    gained = [
        _outside_uv(lead, level) - _outside_uv(lead, level + change)
        for lead, level, change in zip(leads, levels_uv.tolist(), changes, strict=True)
    ]
    largest = changes.index(max(changes, key=abs))
    return gained[largest] > _INWARD_SHARE * abs(changes[largest]) and min(gained) > -_TOLERANCE_UV


def has_settled(leads: Sequence[str], before_uv: Floats, after_uv: Floats) -> bool:
    """Tell whether the levels have moved, and either recovered or all come to be isoelectric."""
    changes_uv = after_uv - before_uv
    if np.abs(changes_uv).max() < _UNSTEADY_UV:
        return False
    return bool(np.abs(after_uv).max() < _TOLERANCE_UV) or is_recovery(leads, before_uv, changes_uv)


def steady_windows(leads: Sequence[str], levels_uv: Floats) -> Mask:
    """Return which windows to learn a baseline from, given their ST levels as (windows, leads).

    That is all of them if the level is steady. If it moves, it is those near the first level, or
    those near the last if the level has settled there.
    """
    levels_uv = np.where(np.isnan(levels_uv), median_of_present(levels_uv), levels_uv)
    first, last = median_of_present(levels_uv[:_ENDS]), median_of_present(levels_uv[-_ENDS:])
    lead = int(np.abs(last - first).argmax())
    if abs(last[lead] - first[lead]) < _UNSTEADY_UV:
        return np.ones(len(levels_uv), np.bool_)
    progress = (levels_uv[:, lead] - first[lead]) / (last[lead] - first[lead])
    return progress > 0.75 if has_settled(leads, first, last) else progress < 0.25


def _outside_uv(lead: str, level_uv: float) -> float:
    low, high = _RANGES_UV.get(lead, _ELSEWHERE_UV)
    return low - level_uv if level_uv < low else level_uv - high if level_uv > high else 0.0
