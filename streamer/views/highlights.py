"""What a report shows of a recording. However long that is, only a few windows are kept."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from streamer.monitor.monitor import Monitor
from streamer.monitor.observation import Observation
from streamer.monitor.observer import Observer
from streamer.protocol.alert_kinds import ST_EPISODE
from streamer.protocol.events import Alert, Event, Result
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.recorder import ViewRecorder
from streamer.views.timeline import Timeline
from streamer.views.trend import Trend

_TREND_STEPS = 720
_MOST_EPISODES = 5000
_MOST_SHOWN, _MOST_ST_SHOWN = 1, 4  # how many alerts of each kind are shown with their ECG
_NOTABLE_UV = 50.0  # a smaller ST change is not worth an example


@dataclass
class AlertSpan:
    """One alert as it was raised, and when it was cleared."""

    raised: Alert
    cleared_s: float | None = None


class Highlights(Observer):
    """Observes a monitor through one recording. It keeps the span of every alert, the evidence
    for the strongest alerts of each kind, and a few example windows."""

    def __init__(self, monitor: Monitor, duration_s: float) -> None:
        step_s = max(1, round(duration_s / _TREND_STEPS / 30)) * 30.0
        self._recorder = ViewRecorder(monitor)  # attached first, so it sees each window first
        self._display = self._recorder.display = DisplayState(
            Trend(step_s, duration_s), Timeline(duration_s, _MOST_EPISODES)
        )
        self.alerts: dict[str, AlertSpan] = {}
        self._threshold: float | None = None
        self._strongest: defaultdict[str, list[tuple[float, View]]] = defaultdict(list)
        self._examples: dict[str, tuple[float, View]] = {}
        monitor.attach(self)

    def alert_evidence(self) -> list[View]:
        """Return the evidence for the strongest alerts, in the order of their onsets."""
        kept = (evidence for of_kind in self._strongest.values() for _, evidence in of_kind)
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
        for title, rating in _rate_as_example(result):
            if title not in self._examples or rating > self._examples[title][0]:
                self._examples[title] = rating, self._display.latest()

    def on_events(self, events: Sequence[Event]) -> None:
        evidence = self._recorder.take_alert_evidence()
        for alert in (event for event in events if isinstance(event, Alert)):
            if alert.state == "cleared":
                self.alerts[alert.id].cleared_s = alert.at_s
            elif alert.state == "raised":
                self.alerts[alert.id] = AlertSpan(alert)
                kept = self._strongest[alert.kind]
                kept.append((_strength(alert.evidence), evidence[alert.id]))
                kept.sort(key=lambda each: -each[0])
                del kept[_MOST_ST_SHOWN if alert.kind == ST_EPISODE.name else _MOST_SHOWN :]


def _rate_as_example(result: Result) -> Iterator[tuple[str, float]]:
    """Yield the title of each example that a window could be. The highest rating wins."""
    yield "opening ECG", result.quality.ok
    if result.positive and result.score:
        yield "highest score", result.score
    if (change_uv := max(map(abs, result.st_change_uv.values()), default=0)) >= _NOTABLE_UV:
        yield "largest ST change", change_uv


def _strength(evidence: Mapping[str, object]) -> float:
    values = (evidence.get(key) for key in ("peak_uv", "pause_s", "run_s", "score"))
    return next((abs(value) for value in values if isinstance(value, int | float)), 0.0)
