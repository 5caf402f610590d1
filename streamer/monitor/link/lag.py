"""How old a session's signal is when it arrives."""

from msgspec import structs

from streamer.monitor.reports import Finding, Report
from streamer.protocol.events import DAY_S, OLD_SIGNAL_S
from streamer.state import State

_SLOW_CLOCK = 0.01  # a device may sample this much more slowly than it says
_WRONG_CLOCK_S = 7 * DAY_S  # frames that are dated earlier come from a clock that is not set


class Lag(State, tag="lag/1", kw_only=True):
    """An offset is a frame's time of arrival less the time of its last sample: Unix time if
    `is_dated`, and otherwise that from the session's start. `least_offset_s` is the lowest so far,
    and `arrived_s` the last arrival."""

    lag_s: float = 0.0
    least_offset_s: float | None = None
    is_dated: bool = False
    arrived_s: float = 0.0

    def update(self, arrived_s: float, signal_s: float, unix_s: float | None) -> None:
        """Take a frame that ends at `signal_s`, which is `unix_s` by the gateway's clock.

        Without a clock that can be believed, the frame that came soonest counts as live.
        """
        is_dated, least_s = unix_s is not None, self.least_offset_s
        offset_s = arrived_s - (signal_s if unix_s is None else unix_s)
        if least_s is None or is_dated != self.is_dated:
            least_s = offset_s
        least_s = min(offset_s, least_s + _SLOW_CLOCK * max(0.0, arrived_s - self.arrived_s))
        self.lag_s = offset_s if is_dated and 0 <= least_s < _WRONG_CLOCK_S else offset_s - least_s
        self.least_offset_s, self.is_dated, self.arrived_s = least_s, is_dated, arrived_s


def with_lag(report: Report, lag_s: float | None) -> Report:
    """Make a finding say so if it comes from old signal."""
    if not isinstance(report, Finding) or lag_s is None or lag_s < OLD_SIGNAL_S:
        return report
    age = f"{lag_s:.0f} s" if lag_s < 120 else f"{lag_s / 60:.0f} min"
    report = report.described()
    return structs.replace(
        report,
        message=f"{report.message} This signal arrived late, and is {age} old.",
        evidence={**report.evidence, "lag_s": round(lag_s)},
    )
