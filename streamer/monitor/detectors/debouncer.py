"""Turning a score for each window into a condition that lasts."""

from streamer.dsp.windows import WINDOW_S

STALE_S = 120.0
"""Evidence does not wait longer than this for a window that can be judged."""

_CLEAR_SHARE = 0.6  # of the threshold


class Evidence:
    """Positive windows build up evidence and negative ones drain it, twice as fast.

    The condition holds when the evidence spans `raise_s`, and is over after `clear_s` of scores
    well below the threshold. `age_s` is how long ago the evidence began.
    """

    def __init__(self, raise_s: float, clear_s: float) -> None:
        self._raise_s, self._clear_s = raise_s, clear_s
        self.age_s = self._evidence_s = self._calm_s = self._unjudged_s = 0.0

    def pending_ages_s(self) -> list[float]:
        return [self.age_s] if self._evidence_s else []

    def weigh(
        self, score: float | None, threshold: float, step_s: float, lost_s: float
    ) -> bool | None:
        """Return True if the condition holds, False if it is over, and None for no news."""
        self.age_s += step_s + lost_s
        self._unjudged_s += lost_s
        if self._unjudged_s > STALE_S:
            self._evidence_s = self._calm_s = 0.0
        if score is None:
            self._unjudged_s += step_s
            return None
        self._unjudged_s = 0.0
        if score < threshold:
            self._evidence_s = max(0.0, self._evidence_s - 2 * step_s)
            if score < _CLEAR_SHARE * threshold:
                self._calm_s += step_s
            return None if self._calm_s < self._clear_s else False
        self._calm_s = 0.0
        if not self._evidence_s:
            self._evidence_s, self.age_s = WINDOW_S - step_s, WINDOW_S
        self._evidence_s = min(self._raise_s, self._evidence_s + step_s)
        return None if self._evidence_s < self._raise_s else True
