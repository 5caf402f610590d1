"""What a report shows of a recording. However long that is, only a few windows are kept."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streamer.monitor.monitor import Monitor
from streamer.monitor.observation import Observation
from streamer.monitor.observer import Observer
from streamer.protocol.alert_kinds import EXTREME_RATE, PAUSE, ST_ELEVATION, ST_EPISODE
from streamer.protocol.events import Alert, Event, Result
from streamer.views.alert_strength import (
    HIGHER,
    LOWER,
    direction_of,
    is_ranked_by_duration,
    value_in_window,
    value_when_raised,
)
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.recorder import ViewRecorder
from streamer.views.timeline import Timeline
from streamer.views.trend import Trend

_TREND_STEPS = 720
_MOST_EPISODES = 5000
_MOST_SHOWN, _MOST_ST_SHOWN = 1, 4  # how many alerts of each kind and direction have their ECG
_NOTABLE_UV = 50.0  # a smaller ST change is not worth an example

# An alert's strips end when it is raised. Its worst window can come later, and has these titles.
_WORST_WINDOWS = {
    (EXTREME_RATE.name, HIGHER): "fastest rate",
    (EXTREME_RATE.name, LOWER): "slowest rate",
    (PAUSE.name, HIGHER): "longest pause",
    (ST_ELEVATION.name, HIGHER): "highest ST level",
}


@dataclass
class AlertSpan:
    """One alert as it was raised, and when it was cleared."""

    raised: Alert
    cleared_s: float | None = None


@dataclass
class _Candidate:
    """An alert whose evidence may be shown. `worst` is its episode's extreme so far, multiplied by
    `direction`, and `duration_s` how long the episode has lasted."""

    alert: Alert
    evidence: View
    direction: int
    worst: float
    duration_s: float

    @property
    def strength(self) -> tuple[bool, float, float]:
        is_urgent = self.alert.severity == "urgent"
        if is_ranked_by_duration(self.alert.kind):
            return is_urgent, self.duration_s, self.worst
        return is_urgent, self.worst, self.duration_s


class Highlights(Observer):
    """Observes a monitor through one recording. It keeps the span of every alert, the evidence
    for the strongest alerts of each kind and direction, and a few example windows."""

    def __init__(self, monitor: Monitor, duration_s: float) -> None:
        step_s = max(1, round(duration_s / _TREND_STEPS / 30)) * 30.0
        self._recorder = ViewRecorder(monitor)  # attached first, so it sees each window first
        self._display = self._recorder.display = DisplayState(
            Trend(step_s, duration_s), Timeline(duration_s, _MOST_EPISODES)
        )
        self.alerts: dict[str, AlertSpan] = {}
        self._threshold: float | None = None
        self._open: dict[str, _Candidate] = {}
        self._cleared: list[_Candidate] = []
        self._examples: dict[str, tuple[float, View]] = {}
        monitor.attach(self)

    def alert_evidence(self) -> list[View]:
        """Return the evidence for the strongest alerts, in the order of their onsets."""
        kept = (each.evidence for each in _strongest([*self._cleared, *self._open.values()]))
        return sorted(kept, key=lambda evidence: evidence["onset_clock_s"])

    def overview(self) -> View:
        """Return the trends and the examples. A window that is two examples is given once."""
        titles: dict[float, list[str]] = defaultdict(list)
        views = {view["clock_s"]: view for _, view in self._examples.values()}
        for title, (_, view) in self._examples.items():
            titles[view["clock_s"]].append(title)
        return {
            "course": self._display.course(),
            "threshold": self._threshold,
            "examples": [
                {"title": f"The {', and the '.join(titles[at])}", "picture": views[at]}
                for at in sorted(views)
            ],
        }

    def on_window(self, observation: Observation, result: Result, alerts: Sequence[Alert]) -> None:
        self.on_events(alerts)
        if window := self._display.window:
            self._threshold = window.threshold or self._threshold
        for title, rating in (*_rate_as_example(result), *self._follow_open_alerts(result)):
            if title not in self._examples or rating > self._examples[title][0]:
                self._examples[title] = rating, self._display.latest()

    def on_events(self, events: Sequence[Event]) -> None:
        evidence = self._recorder.take_alert_evidence()
        for alert in (event for event in events if isinstance(event, Alert)):
            if alert.state == "cleared":
                self.alerts[alert.id].cleared_s = alert.at_s
                self._settle(self._open.pop(alert.id), alert.evidence)
            elif alert.state == "raised":
                self.alerts[alert.id] = AlertSpan(alert)
                direction = direction_of(alert.kind, alert.evidence)
                worst = direction * (value_when_raised(alert.kind, alert.evidence) or 0.0)
                self._open[alert.id] = _Candidate(
                    alert, evidence[alert.id], direction, worst, alert.at_s - alert.onset_s
                )

    def _follow_open_alerts(self, result: Result) -> list[tuple[str, float]]:
        """Update each open alert's strength, since the recording may end before it is cleared.
        Return the titles of the worst windows that this one could be, with its ratings."""
        ratings = []
        for each in self._open.values():
            kind, evidence = each.alert.kind, dict[str, Any](each.alert.evidence)
            each.duration_s = result.end_s - each.alert.onset_s
            value = value_in_window(kind, each.direction, evidence.get("leads", ()), result)
            if value is None:
                continue
            if kind != ST_ELEVATION.name:
                each.worst = max(each.worst, each.direction * value)
            if title := _WORST_WINDOWS.get((kind, each.direction)):
                ratings.append((title, each.direction * value))
        return ratings

    def _settle(self, candidate: _Candidate, evidence: Mapping[str, Any]) -> None:
        """Rank a cleared alert by what it says of its whole episode."""
        candidate.duration_s = evidence["duration_s"]
        if evidence["extreme"] is not None:
            candidate.worst = candidate.direction * evidence["extreme"]
        self._cleared = _strongest([*self._cleared, candidate])


def _strongest(candidates: Sequence[_Candidate]) -> list[_Candidate]:
    groups: defaultdict[tuple[str, int], list[_Candidate]] = defaultdict(list)
    for each in sorted(candidates, key=lambda each: each.strength, reverse=True):
        groups[each.alert.kind, each.direction].append(each)
    return [
        each
        for (kind, _), group in groups.items()
        for each in group[: _MOST_ST_SHOWN if kind == ST_EPISODE.name else _MOST_SHOWN]
    ]


def _rate_as_example(result: Result) -> Iterator[tuple[str, float]]:
    """Yield the title of each example that a window could be. The highest rating wins."""
    yield "opening ECG", result.quality.ok
    if result.positive and result.score:
        yield "highest score", result.score
    if (change_uv := max(map(abs, result.st_change_uv.values()), default=0)) >= _NOTABLE_UV:
        yield "largest ST change", change_uv
