"""How long the condition behind an open alert has lasted, and how bad it has been."""

from datetime import datetime
from typing import Self

from streamer.monitor.reports import Finding, SignalTime
from streamer.protocol.events import Alert
from streamer.state import State

_MEASURED = ("peak_uv", "heart_rate_bpm", "pause_s", "score")


class AlertEpisode(State, tag="alert_episode/1", kw_only=True):
    """One episode, which goes on through the alerts that supersede each other.

    At the time `as_of` it was `age_s` old, and was last found to hold `duration_s` after its
    start. `values` are the lowest and the highest that were measured, and `worse` is the direction
    of the latest alert.
    """

    as_of: SignalTime
    age_s: float
    duration_s: float = 0.0
    values: tuple[float, ...] = ()
    worse: str = "higher"

    @classmethod
    def of_alert(cls, alert: Alert) -> Self:
        """Return what an alert tells of its episode, for when nothing else has been kept."""
        evidence = alert.evidence
        values = [v for key in _MEASURED if isinstance(v := evidence.get(key), int | float)][:1]
        limit = evidence.get("limit_bpm", 0)
        is_low = bool(values) and isinstance(limit, int | float) and values[0] < limit
        return cls(
            as_of=SignalTime(alert.session, alert.at_s, alert.time),
            age_s=alert.at_s - alert.onset_s,
            values=tuple(map(float, values)),
            worse="lower" if is_low else "higher",
        )

    def advance(self, now: SignalTime) -> None:
        """Add the time since `as_of`. The break between two sessions counts if both have times."""
        last = self.as_of
        if now.session == last.session:
            self.age_s += now.at_s - last.at_s
        elif now.time and last.time:
            passed = datetime.fromisoformat(now.time) - datetime.fromisoformat(last.time)
            self.age_s += max(0.0, passed.total_seconds())
        else:
            self.age_s += now.at_s
        self.as_of = now

    def add(self, finding: Finding) -> None:
        self.duration_s = max(self.duration_s, self.age_s - finding.ended_s_ago)
        if values := (*self.values, *finding.values):
            self.values = float(min(values)), float(max(values))  # as they are once restored

    def summary(self, ended_s_ago: float | None) -> dict[str, float | None]:
        """Return what a cleared alert's evidence gains."""
        # An episode that was rebuilt from its alert may have had no finding since.
        is_known = ended_s_ago is None and self.duration_s
        lasted_s = self.duration_s if is_known else self.age_s - (ended_s_ago or 0.0)
        return {
            "duration_s": round(max(lasted_s, self.duration_s), 1),
            "extreme": (min if self.worse == "lower" else max)(self.values, default=None),
        }
