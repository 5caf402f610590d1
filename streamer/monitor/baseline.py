"""A patient's own ST levels, against which later ones are given as a change."""

from collections.abc import Mapping
from statistics import median

LEARNING_S = 60.0


class StBaseline:
    """Each lead's reference is the median over its first minute of good signal."""

    def __init__(self, hop_s: float) -> None:
        self._needed = round(LEARNING_S / hop_s)
        self._levels: dict[str, list[float]] = {}

    def update(self, st_uv: Mapping[str, float]) -> dict[str, float]:
        """Learn from one window, and return the change in each lead that has a reference."""
        changes = {}
        for lead, level in st_uv.items():
            # Putting the lead last keeps the ones in use when the oldest are let go.
            levels = self._levels[lead] = self._levels.pop(lead, [])
            if len(levels) < self._needed:
                levels.append(level)
            else:
                changes[lead] = round(level - median(levels), 1)
        self._levels = dict(list(self._levels.items())[-64:])
        return changes
