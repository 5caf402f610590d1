"""The `extreme_rate` alert."""

from bisect import bisect_left
from itertools import pairwise
from statistics import fmean, median

from streamer.dsp.holes import whole_intervals
from streamer.dsp.kernels.compiler import Values, kernel
from streamer.dsp.windows import WINDOW_S
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import EXTREME_RATE
from streamer.protocol.events import Alert
from streamer.state import State

_MARGIN_BPM = 3.0  # how far inside its limits the rate must be to count towards clearing
_CLEAR_S = 15.0
SLOW_BEATS, FAST_BEATS = 5, 13  # this many in a row are enough
_SLOWER, _FASTER = 0.75, 1.25  # a rate is clearly worse from these multiples of the alert's


class ExtremeRateState(State, tag="extreme_rate/1"):
    """`normal_s` is how long the rate has been well inside its limits."""

    normal_s: float = 0.0


class ExtremeRate(Detector[ExtremeRateState]):
    """Raises when the rate is outside its limits throughout a window, or for 5 slow or 13 fast
    beats. It clears after 15 s well inside them."""

    kind = EXTREME_RATE
    state_type = ExtremeRateState

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if it is now beyond the other limit, or a quarter further out."""
        before_bpm, limit_bpm = (alert.evidence.get(key) for key in ("heart_rate_bpm", "limit_bpm"))
        if not isinstance(before_bpm, int | float) or not isinstance(limit_bpm, int | float):
            return False
        (rate_bpm,), was_slow = finding.values, before_bpm < limit_bpm
        if finding.worse == "lower":
            return not was_slow or rate_bpm <= _SLOWER * before_bpm
        return was_slow or rate_bpm >= _FASTER * before_bpm

    def observe(self, observation: Observation) -> Report:
        settings, state = self._configuration.settings, self._state
        rate = observation.analysis.heart_rate_bpm
        low, high = observation.limits.rate_range(settings.min_rate_bpm, settings.max_rate_bpm)
        if rate is None:
            return None
        if found := _throughout(observation, rate, low, high) or _in_a_row(observation, low, high):
            state.normal_s = 0.0
            return _finding(*found, observation.end_s, low, high)
        margin = min(_MARGIN_BPM, (high - low) / 4)
        is_normal = low + margin <= rate <= high - margin
        state.normal_s = state.normal_s + observation.step_s if is_normal else 0.0
        if state.normal_s >= _CLEAR_S:
            return Recovery(f"The heart rate is back within its limits, at {round(rate)} bpm.")
        return None


_Stretch = tuple[float, float, float]  # a rate, and when it began and ended


def _throughout(observation: Observation, rate: float, low: float, high: float) -> _Stretch | None:
    """One long or a few short intervals can move the mean past a limit. So the median interval,
    and the mean of each half of the window, must all be past it."""
    if low <= rate <= high:
        return None
    intervals = observation.analysis.intervals_s.tolist()
    if observation.window.has_gap and sum(intervals) < WINDOW_S / 2:
        return None
    middle = (len(intervals) + 1) // 2
    halves = [fmean(half) for half in (intervals[:middle], intervals[middle:]) if half]
    intervals_s = median(intervals), *halves
    if min(intervals_s) * low > 60 if rate < low else max(intervals_s) * high < 60:
        return rate, observation.end_s - WINDOW_S, observation.end_s
    return None


@kernel
def _are_within(times_s: Values, low: float, high: float) -> bool:
    """Tell whether no stretch of beats has a mean rate past a limit, as is usual."""
    for last in range(SLOW_BEATS - 1, len(times_s)):
        if low * (times_s[last] - times_s[last - SLOW_BEATS + 1]) > 60 * (SLOW_BEATS - 1):
            return False
    for last in range(FAST_BEATS - 1, len(times_s)):
        if high * (times_s[last] - times_s[last - FAST_BEATS + 1]) < 60 * (FAST_BEATS - 1):
            return False
    return True


def _in_a_row(observation: Observation, low: float, high: float) -> _Stretch | None:
    """Return the latest new stretch of clear beats whose mean and median rates are past a limit."""
    beats, holes = observation.rhythm.recent, observation.rhythm.holes
    if _are_within(beats.times_s, float(low), float(high)):
        return None
    times_s, new_s = beats.times_s.tolist(), observation.end_s - observation.step_s - 1
    is_whole = whole_intervals(holes, beats.times_s).tolist() if holes else []
    for last in range(len(times_s) - 1, bisect_left(times_s, new_s) - 1, -1):
        for count, sign, limit in (SLOW_BEATS, -1, low), (FAST_BEATS, 1, high):
            first = last - count + 1
            if first < 0 or sign * 60 * (count - 1) <= sign * limit * (
                times_s[last] - times_s[first]
            ):
                continue
            if sign < 0 and not all(is_whole[first:last]):  # hidden beats only make it faster
                continue
            usual_s = median(b - a for a, b in pairwise(times_s[first : last + 1]))
            if sign * 60 > sign * limit * usual_s and beats.is_sure[first : last + 1].all():
                return (
                    60 * (count - 1) / (times_s[last] - times_s[first]),
                    times_s[first],
                    times_s[last],
                )
    return None


def _finding(
    rate: float, start_s: float, stop_s: float, end_s: float, low: float, high: float
) -> Finding:
    side, limit = ("below", low) if rate < low else ("above", high)
    return Finding(
        end_s - start_s,
        f"The heart rate has been {rate:.0f} bpm for {stop_s - start_s:.0f} s, {side} the limit of "
        f"{limit:g}. Check the patient now.",
        {"heart_rate_bpm": round(rate, 1), "limit_bpm": limit},
        values=(round(rate, 1),),
        worse="lower" if rate < low else "higher",
        ended_s_ago=end_s - stop_s,
    )
