"""The `extreme_rate` alert."""

from itertools import pairwise
from statistics import fmean, median

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.alerts import Finding, Recovery, Report
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.protocol.alert_kinds import EXTREME_RATE
from streamer.state import State

_MARGIN_BPM = 3.0  # how far inside its limits the rate must be to count towards clearing
_CLEAR_S = 15.0


class ExtremeRateState(State, tag="extreme_rate/1"):
    """`normal_s` is how long the rate has been well inside its limits."""

    normal_s: float = 0.0


class ExtremeRate(Detector[ExtremeRateState]):
    """Raises when the rate is outside its limits throughout a window, and clears after 15 s well
    inside them."""

    kind = EXTREME_RATE
    state_type = ExtremeRateState

    def observe(self, observation: Observation) -> Report:
        rate = observation.analysis.heart_rate_bpm
        if rate is None:
            return None
        settings, state = self._configuration.settings, self._state
        low, high = settings.min_rate_bpm, settings.max_rate_bpm
        margin = min(_MARGIN_BPM, (high - low) / 4)
        is_normal = low + margin <= rate <= high - margin
        state.normal_s = state.normal_s + observation.step_s if is_normal else 0.0
        if state.normal_s >= _CLEAR_S:
            return Recovery(f"The heart rate is back within its limits, at {rate:.0f} bpm.")
        # One long or a few short intervals can move the mean past a limit. So the median interval,
        # and the mean of each half of the window, must all be past it.
        intervals = [later - r for r, later in pairwise(observation.analysis.r_s.tolist())]
        middle = (len(intervals) + 1) // 2
        halves = [fmean(half) for half in (intervals[:middle], intervals[middle:]) if half]
        intervals_s = median(intervals), *halves
        if not (min(intervals_s) * low > 60 or max(intervals_s) * high < 60):
            return None
        side, limit = ("below", low) if rate < low else ("above", high)
        return Finding(
            WINDOW_S,
            f"The heart rate has been {rate:.0f} bpm for {WINDOW_S} s, {side} the limit of "
            f"{limit:g}. Check the patient now.",
            {"heart_rate_bpm": round(rate, 1), "limit_bpm": limit},
        )
