"""Following episodes through the windows, for what their alerts do not tell."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

from streamer.reports.episodes import Episode, Peak
from streamer.reports.windows import Window
from streamer.views.alert_strength import value_in_window

ST_KINDS = ("st_episode", "st_elevation")

_ST_WINDOWS = 3  # an ST alert's extreme is the mean of this many
_WINDOWS_BEFORE = 60  # an ST episode is compared with the calmest of this many


@dataclass
class _Search:
    """The search for one peak's window. `worst` is the highest rating so far."""

    episode: Episode
    peak: Peak
    recent: deque[tuple[float, Window]] = field(default_factory=deque)
    worst: float | None = None

    def add(self, window: Window) -> None:
        kind, peak, recent = self.episode.kind, self.peak, self.recent
        value = value_in_window(kind, peak.direction, peak.leads, window.result)
        if value is not None or window.result.rhythm == kind:
            self.episode.seen_s = max(self.episode.seen_s, window.result.end_s + window.offset_s)
        if value is None:
            return
        recent.append((value, window))
        wanted = _ST_WINDOWS if kind in ST_KINDS else 1
        if len(recent) > wanted:
            recent.popleft()
        if len(recent) < wanted:
            peak.window = window
            return
        mean = fmean(each for each, _ in recent)
        if self.worst is None or peak.direction * mean > self.worst:
            self.worst, peak.window = peak.direction * mean, recent[len(recent) // 2][1]
            if not self.episode.is_complete and kind != "st_elevation":
                peak.include(mean)


class EpisodeFollower:
    """Finds the window of each episode's peak, and the peak's value if no alert gives it.

    `st_s` has the seconds in each kind of ST episode during which the ST level was measured. An
    alert stays open while there is no signal, and that time is no burden.
    """

    def __init__(self, episodes: Sequence[Episode]) -> None:
        self._waiting = deque(each for each in episodes if each.severity != "technical")
        self._searches: list[_Search] = []
        self._before: deque[Window] = deque(maxlen=_WINDOWS_BEFORE)
        self.st_s = dict.fromkeys(ST_KINDS, 0.0)

    def add(self, window: Window, from_s: float, to_s: float) -> None:
        """Take the next window. The time from `from_s` to `to_s` on the clock is new in it."""
        result = window.result
        while self._waiting and self._waiting[0].onset.clock_s < to_s:
            self._begin(self._waiting.popleft())
        start_s = result.start_s + window.offset_s
        self._searches = [
            search
            for search in self._searches
            if search.episode.end_s is None or search.episode.end_s > start_s
        ]
        inside_s: dict[str, float] = {}
        for search in self._searches:
            search.add(window)
            episode = search.episode
            if episode.kind in ST_KINDS:
                end_s = to_s if episode.end_s is None else min(to_s, episode.end_s)
                overlap_s = end_s - max(from_s, episode.onset.clock_s)
                inside_s[episode.kind] = max(inside_s.get(episode.kind, 0.0), overlap_s)
        if result.st_uv:
            for kind, seconds in inside_s.items():
                self.st_s[kind] += seconds * result.coverage
            if "st_episode" not in inside_s:
                self._before.append(window)

    def _begin(self, episode: Episode) -> None:
        self._searches += [_Search(episode, peak) for peak in episode.peaks.values()]
        if episode.kind == "st_episode":
            episode.before = min(reversed(self._before), key=_st_change_uv, default=None)


def _st_change_uv(window: Window) -> float:
    return max(map(abs, window.result.st_change_uv.values()), default=float("inf"))
