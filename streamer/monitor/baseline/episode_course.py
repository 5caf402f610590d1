"""The course of an ST episode: when it has resolved, when it comes again, and what it leaves."""

import math
from collections.abc import Mapping

from streamer.state import State

EDGE_SHARE = 0.6
"""Of the threshold: an episode begins where the change crosses this, and can always end there."""

WANDERING_SHARE = 0.7
"""Soon after an episode, only this much counts of a change with another pattern."""

# An episode has also resolved once it is down to this share of its peak, and under this size.
_RESOLVED = ((0.5, 0.95), (0.3, 1.5))
_REPEAT_S = 20.0  # a new rise must last this long
_WANDERING_S = 600.0
_SAME_PATTERN = 0.5  # the cosine between two changes
_RESIDUAL_FOLLOWS_S = 30.0


class EpisodeCourse(State, tag="st_episode_course/1", kw_only=True):
    """Sizes are shares of the threshold. `peak` is the open or last episode's largest, when each
    lead had changed by `pattern_uv`. `rise_peak` and `trough` are those of its latest rise and
    fall, and `risen_s` is how long it has been well above the trough. `repeats` counts the rises.

    `wandering_left_s` is left of the time after an episode in which ST levels often wander.
    `residual_uv` is what the episode has left in each lead. The next is measured from there.
    """

    peak: float = 0.0
    pattern_uv: dict[str, float] = {}
    rise_peak: float = 0.0
    trough: float = 0.0
    risen_s: float = 0.0
    repeats: int = 0
    wandering_left_s: float = 0.0
    residual_uv: dict[str, float] = {}

    @property
    def resolved_below(self) -> float:
        return max(EDGE_SHARE, *(min(share * self.peak, most) for share, most in _RESOLVED))

    def begin(self) -> None:
        self.peak = self.rise_peak = self.trough = self.risen_s = self.wandering_left_s = 0.0
        self.repeats = 0

    def add(self, size: float, changes_uv: Mapping[str, float], step_s: float) -> None:
        """Take a window of the open episode. It is a repeat if the change has fallen by a threshold
        and by two fifths, and has then risen by a threshold."""
        if size > self.peak:
            self.peak, self.pattern_uv = size, dict(changes_uv)
        has_fallen = self.rise_peak - self.trough >= max(1.0, 0.4 * self.rise_peak)
        self.risen_s = self.risen_s + step_s if has_fallen and size >= self.trough + 1 else 0.0
        is_repeat = self.risen_s >= _REPEAT_S
        self.repeats += is_repeat
        if is_repeat or (size > self.rise_peak and not has_fallen):
            self.rise_peak, self.trough, self.risen_s = size, size, 0.0
        self.trough = min(self.trough, size)

    def end(self, changes_uv: Mapping[str, float]) -> None:
        self.wandering_left_s = _WANDERING_S
        self.residual_uv = {
            lead: uv + self.residual_uv.get(lead, 0.0)
            for lead, uv in changes_uv.items()
            if uv * self.pattern_uv.get(lead, 0.0) > 0
        }

    def beyond_residual(self, changes_uv: dict[str, float], step_s: float) -> dict[str, float]:
        """Return the changes without the residual, which shrinks as they do and never grows."""
        if not self.residual_uv:
            return changes_uv
        beyond_uv, rate = dict(changes_uv), min(1.0, step_s / _RESIDUAL_FOLLOWS_S)
        for lead in self.residual_uv.keys() & changes_uv.keys():
            left_uv = self.residual_uv[lead]
            within_uv = min(max(changes_uv[lead], min(0.0, left_uv)), max(0.0, left_uv))
            beyond_uv[lead] -= within_uv
            self.residual_uv[lead] += rate * (within_uv - left_uv)
            if abs(self.residual_uv[lead]) < 1:
                del self.residual_uv[lead]
        return beyond_uv

    def is_wandering(self, changes_uv: Mapping[str, float]) -> bool:
        """Tell whether a change comes soon after an episode, and does not look like a repeat."""
        if self.wandering_left_s <= 0:
            return False
        pattern_uv = [self.pattern_uv.get(lead, 0.0) for lead in changes_uv]
        product = sum(a * b for a, b in zip(pattern_uv, changes_uv.values(), strict=True))
        return product < _SAME_PATTERN * math.hypot(*pattern_uv) * math.hypot(*changes_uv.values())
