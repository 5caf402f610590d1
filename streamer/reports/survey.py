"""One pass over a span's results and alerts, whose memory does not grow with the results."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from streamer.protocol.events import Result
from streamer.reports.ectopy import Ectopy
from streamer.reports.episode_follower import EpisodeFollower
from streamer.reports.episodes import Episode, read_episodes, read_symptoms
from streamer.reports.trend import SpanTrend
from streamer.reports.windows import Moment, Window, read_window
from streamer.views.rhythm_tally import RhythmTally
from streamer.views.stay import StayRecords

_FAST_RR_S = 0.6  # 100 bpm
_HRV_PARAMETERS = ("sdrr_ms", "rmssd_ms")


class Pause(NamedTuple):
    start: Moment
    duration_s: float


class Survey:
    """All that a report says of a span.

    `seconds` has the time that was `analysed`, `rated`, `st_measured`, `scored` and `positive`.
    `unusable_s` and `unscored_s` are keyed by reason. Lost samples are in none of these.
    `notable` has the `opening`, `slowest`, `fastest` and `fastest_af` windows, where there are any.
    """

    def __init__(self, records: StayRecords) -> None:
        self.records = records
        from_s, to_s, changes = records.from_s, records.to_s, records.alerts()
        self.episodes = read_episodes(changes, from_s, to_s)
        self.symptoms = read_symptoms(changes, from_s, to_s)
        self.follower = EpisodeFollower(self.episodes)
        self.rhythm = RhythmTally()
        self.ectopy = {"V": Ectopy("V"), "S": Ectopy("S"), "fast V": Ectopy("V", _FAST_RR_S)}
        self.trend = SpanTrend(from_s, to_s)
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.unusable_s: defaultdict[str, float] = defaultdict(float)
        self.unscored_s: defaultdict[str, float] = defaultdict(float)
        self.warnings: set[str] = set()
        self.notable: dict[str, Window] = {}
        self.longest_pause: Pause | None = None
        self.hrv_segments = 0
        self.hrv_sums = dict.fromkeys(_HRV_PARAMETERS, 0.0)
        self.rate_sum = 0.0
        self._last_signal_s = from_s
        self._ratings: dict[str, float] = {}
        self._session, self._session_from_s, self._session_end_s = "", from_s, 0.0
        for timed in records.results():
            if timed.message["type"] == "result":
                self._add_window(read_window(timed))
            elif timed.message["type"] == "hrv" and from_s < timed.clock_s <= to_s:
                self._add_hrv(timed.message["parameters"])

    def duration_s(self, episode: Episode) -> float:
        """Return an episode's time within the span."""
        return max(0.0, self.end_s(episode) - max(episode.onset.clock_s, self.records.from_s))

    def end_s(self, episode: Episode) -> float:
        """Return when an episode ended. A clinical one that is open ends where it was last seen."""
        if episode.end_s is not None:
            return episode.end_s
        to_s = self.records.to_s
        return to_s if episode.severity == "technical" else min(to_s, episode.seen_s)

    def _add_window(self, window: Window) -> None:
        if window.result.session != self._session:
            # Two sessions can claim the same time, and it must count only once.
            self._session, self._session_end_s = window.result.session, 0.0
            self._session_from_s = self._last_signal_s
        result = window.between(self._session_from_s, self.records.to_s)
        if result is None or result.end_s < self._session_end_s:
            return
        self._session_end_s = result.end_s
        counted = self.rhythm.add(result, result.coverage)
        end_s, seconds = result.end_s + window.offset_s, counted.step_s * result.coverage
        self._last_signal_s = max(self._last_signal_s, end_s)
        self.follower.add(window, end_s - counted.step_s, end_s)
        self.warnings.update(result.quality.warnings)
        self._add_pauses(window, result)
        self._rate_as_example(window)
        if result.rhythm is None and result.heart_rate_bpm is None:
            self.unusable_s[next(iter(result.quality.reasons), "noise")] += seconds
            return
        self._add_analysed(result, seconds)
        self.trend.add(result, counted, window.offset_s)
        for ectopy in self.ectopy.values():
            ectopy.add(window, counted.beats)

    def _add_analysed(self, result: Result, seconds: float) -> None:
        self.seconds["analysed"] += seconds
        self.seconds["st_measured"] += seconds * bool(result.st_uv)
        if result.heart_rate_bpm is not None:
            self.seconds["rated"] += seconds
            self.rate_sum += seconds * result.heart_rate_bpm
        if result.score is not None:
            self.seconds["scored"] += seconds
            self.seconds["positive"] += seconds * bool(result.positive)
        elif result.quality.reasons:
            self.unscored_s[result.quality.reasons[0]] += seconds

    def _add_pauses(self, window: Window, result: Result) -> None:
        for start_s, stop_s in result.pauses_s:
            if self.longest_pause is None or stop_s - start_s > self.longest_pause.duration_s:
                self.longest_pause = Pause(window.moment(start_s), stop_s - start_s)

    def _rate_as_example(self, window: Window) -> None:
        result, quality = window.result, window.result.quality
        is_clean = quality.ok and not quality.bad_leads and result.coverage == 1
        ratings: dict[str, float] = {"opening": bool(result.rhythm) + quality.ok + is_clean}
        is_inside = self.records.from_s <= window.middle.clock_s <= self.records.to_s
        if is_inside and (rate_bpm := result.heart_rate_bpm) is not None:
            ratings |= {"fastest": rate_bpm, "slowest": -rate_bpm}
            if result.rhythm == "atrial_fibrillation":
                ratings["fastest_af"] = rate_bpm
        for name, rating in ratings.items():
            if name not in self._ratings or rating > self._ratings[name]:
                self._ratings[name], self.notable[name] = rating, window

    def _add_hrv(self, parameters: Mapping[str, Any] | None) -> None:
        if parameters and all(parameters.get(name) is not None for name in _HRV_PARAMETERS):
            self.hrv_segments += 1
            for name in _HRV_PARAMETERS:
                self.hrv_sums[name] += parameters[name]
