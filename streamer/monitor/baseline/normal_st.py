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


def is_recovery(leads: Sequence[str], levels_uv: list[float], changes_uv: list[float]) -> bool:
    """Tell whether the largest of the changes that led to these levels is mostly towards the range,
    and no lead has left it."""
    change_uv = max(changes_uv, key=abs)
    largest = changes_uv.index(change_uv)
    return (
        _gained_uv(leads[largest], levels_uv[largest], change_uv) > _INWARD_SHARE * abs(change_uv)
        and min(map(_gained_uv, leads, levels_uv, changes_uv)) > -_TOLERANCE_UV
    )


def has_settled(leads: Sequence[str], levels_uv: list[float], changes_uv: list[float]) -> bool:
    """Tell whether the levels have moved, and either recovered or all come to be isoelectric."""
    if max(map(abs, changes_uv)) < _UNSTEADY_UV:
        return False
    return max(map(abs, levels_uv)) < _TOLERANCE_UV or is_recovery(leads, levels_uv, changes_uv)


def steady_windows(leads: Sequence[str], levels_uv: Floats) -> Mask | None:
    """Return which windows to learn a baseline from, given their ST levels as (windows, leads).

    None stands for all of them, if the level is steady. If it moves, it is those near the first
    level, or those near the last if the level has settled there.
    """
    if all(max(of_lead) - min(of_lead) < _UNSTEADY_UV for of_lead in levels_uv.T.tolist()):
        return None
    levels_uv = np.where(np.isnan(levels_uv), median_of_present(levels_uv), levels_uv)
    first, last = median_of_present(levels_uv[:_ENDS]), median_of_present(levels_uv[-_ENDS:])
    lead = int(np.abs(last - first).argmax())
    if abs(last[lead] - first[lead]) < _UNSTEADY_UV:
        return None
    progress = (levels_uv[:, lead] - first[lead]) / (last[lead] - first[lead])
    is_settled = has_settled(leads, last.tolist(), (last - first).tolist())
    return progress > 0.75 if is_settled else progress < 0.25


def _gained_uv(lead: str, level_uv: float, change_uv: float) -> float:
    """Return how much nearer to its range a change has brought a lead, whose level it now is."""
    low, high = _RANGES_UV.get(lead, _ELSEWHERE_UV)
    old_uv = level_uv - change_uv
    was_outside_uv = low - old_uv if old_uv < low else old_uv - high if old_uv > high else 0.0
    outside_uv = low - level_uv if level_uv < low else level_uv - high if level_uv > high else 0.0
    return was_outside_uv - outside_uv
