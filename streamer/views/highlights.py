"""What a report shows of a recording. However long that is, only a few windows are kept."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from streamer.monitor.settings import Settings
from streamer.protocol.events import Alert, Event, Result
from streamer.protocol.frames import Frame
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.timeline import Timeline
from streamer.views.trend import Trend
from streamer.views.watched import WatchedMonitor

_TREND_STEPS = 720
_MOST_EPISODES = 5000
_MOST_EXHIBITS, _MOST_ST_EXHIBITS = 1, 4  # of each kind
_NOTABLE_UV = 50.0


@dataclass
class Story:
    """One alert: as it was raised, and when it was cleared."""

    raised: Alert
    cleared_s: float | None = None


class Highlights(WatchedMonitor):
    """Keeps every alert's story, the exhibits of the strongest ones, and a few examples.

    It sees the last window of each frame, so frames should last no longer than a hop.
    """

    def __init__(self, device: str, settings: Settings, duration_s: float) -> None:
        super().__init__(device, settings)
        step_s = max(1, round(duration_s / _TREND_STEPS / 30)) * 30.0
        self.album = DisplayState(Trend(step_s, duration_s), Timeline(duration_s, _MOST_EPISODES))
        self.stories: dict[str, Story] = {}
        self._threshold: float | None = None
        self._kept: defaultdict[str, list[tuple[float, View]]] = defaultdict(list)
        self._examples: dict[str, tuple[float, View]] = {}

    def push(self, frame: Frame) -> list[Event]:
        return self._gather(super().push(frame))

    def finish(self) -> list[Event]:
        return self._gather(super().finish())

    def exhibits(self) -> list[View]:
        kept = (exhibit for some in self._kept.values() for _, exhibit in some)
        return sorted(kept, key=lambda exhibit: exhibit["onset_clock_s"])

    def overview(self) -> View:
        """An example that is best in two ways is given once."""
        titles: dict[float, list[str]] = defaultdict(list)
        pictures = {picture["clock_s"]: picture for _, picture in self._examples.values()}
        for title, (_, picture) in self._examples.items():
            titles[picture["clock_s"]].append(title)
        return {
            "course": self.album.course(),
            "threshold": self._threshold,
            "examples": [
                {"title": f"The {', and the '.join(titles[at])}", "picture": pictures[at]}
                for at in sorted(pictures)
            ],
        }

    def _gather(self, events: list[Event]) -> list[Event]:
        exhibits = self.file(events)
        for alert in (event for event in events if isinstance(event, Alert)):
            if alert.state == "cleared":
                self.stories[alert.id].cleared_s = alert.at_s
                continue
            self.stories[alert.id] = Story(alert)
            kept = self._kept[alert.kind]
            kept.append((_strength(alert.evidence), exhibits[alert.id]))
            kept.sort(key=lambda each: -each[0])
            del kept[_MOST_ST_EXHIBITS if alert.kind == "st_episode" else _MOST_EXHIBITS :]
        if (scene := self.album.scene) and any(isinstance(event, Result) for event in events):
            self._threshold = scene.threshold or self._threshold
            for title, merit in _merits(scene.result):
                if title not in self._examples or merit > self._examples[title][0]:
                    self._examples[title] = merit, self.album.latest()
        return events


def _merits(result: Result) -> Iterator[tuple[str, float]]:
    yield "opening ECG", result.quality.ok
    if result.positive and result.score:
        yield "highest score", result.score
    if (change_uv := max(map(abs, result.st_change_uv.values()), default=0)) >= _NOTABLE_UV:
        yield "largest ST change", change_uv


def _strength(evidence: Mapping[str, object]) -> float:
    values = (evidence.get(key) for key in ("peak_uv", "pause_s", "score"))
    return next((abs(value) for value in values if isinstance(value, int | float)), 0.0)
