"""Hysteresis: turning a score for each window into a condition that lasts."""

from dataclasses import dataclass

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.observation import Observation
from streamer.state import State

STALE_S = 120.0
"""After this long without a window that can be judged, a detector starts counting anew."""


class DebouncerState(State, tag="debouncer/1", kw_only=True):
    """Seconds of positive windows, of clearly negative ones, and of those without a score.

    `age_s` is how long ago the first of the positive windows began.
    """

    positive_s: float = 0.0
    negative_s: float = 0.0
    unjudged_s: float = 0.0
    age_s: float = 0.0

    def pending_ages_s(self) -> list[float]:
        return [self.age_s] if self.positive_s else []


@dataclass(frozen=True)
class Debouncer:
    """A condition holds once positive windows span `raise_s`; each negative one takes back twice
    its step. It is over after `clear_s` of scores below `clear_share` of the threshold."""

    raise_s: float
    clear_s: float
    clear_share: float = 0.6

    def update(
        self, state: DebouncerState, observation: Observation, score: float | None, threshold: float
    ) -> bool | None:
        """Return True if the condition holds, False if it is over, and None if that is open."""
        step_s, lost_s = observation.step_s, observation.lost_s
        state.age_s += step_s + lost_s
        state.unjudged_s += lost_s
        if state.unjudged_s > STALE_S:
            state.positive_s = state.negative_s = 0.0
        if score is None:
            state.unjudged_s += step_s
            return None
        state.unjudged_s = 0.0
        if score < threshold:
            if state.positive_s:
                state.positive_s = max(0.0, state.positive_s - 2 * step_s)
            if score < self.clear_share * threshold:
                state.negative_s += step_s
            return None if state.negative_s < self.clear_s else False
        state.negative_s = 0.0
        if not state.positive_s:  # the first positive window counts with its whole length
            state.positive_s, state.age_s = WINDOW_S - step_s, WINDOW_S
        state.positive_s = min(self.raise_s, state.positive_s + step_s)
        return None if state.positive_s < self.raise_s else True
