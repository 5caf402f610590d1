"""One clock for all of a patient's sessions, with their alerts and heart-rate variability on it."""

import numpy as np
from msgspec import structs

from streamer.dsp.signal import Floats
from streamer.protocol.alert_kinds import DEVICE_SILENT
from streamer.protocol.events import DAY_S, Alert, Event, Hrv, HrvSummary, Result, parse_time
from streamer.state import Document, State, Stateful, upgrades
from streamer.views.encoding import View

_MOST_EPISODES = 200
_HRV_SERIES = ("sdrr_ms", "rmssd_ms")


class Episode(State, tag="episode/2"):
    """An alert's place on the timeline. `to_s` is None while it is open. A silence that has ended
    has `silent_s`, its length by the service's clock."""

    id: str
    kind: str
    severity: str
    from_s: float
    to_s: float | None = None
    silent_s: float | None = None


@upgrades("episode/1")
def _add_silence(old: Document) -> Document:
    return old | {"tag": "episode/2"}


class TimelineState(State, tag="timeline/3", kw_only=True):
    """`clock_s` is the end of the latest window, and `origin_unix_s` the Unix time of 0.

    `sessions` holds the last two sessions' names, each with the clock at its sample 0. A row of
    `hrv_series` is the clock at a segment's end, followed by its `_HRV_SERIES`. `resets_s` has the
    clock at the latest resets of the baseline. `break_s` is the silence since the latest window.
    """

    clock_s: float = 0.0
    origin_unix_s: float | None = None
    sessions: list[tuple[str, float]] = []
    episodes: list[Episode] = []
    hrv: Hrv | None = None
    hrv_summary: HrvSummary | None = None
    hrv_series: Floats
    resets_s: list[float] = []
    break_s: float = 0.0


@upgrades("timeline/1")
@upgrades("timeline/2")
def _add_new_fields(old: Document) -> Document:
    return old | {"tag": "timeline/3"}


class Timeline(Stateful[TimelineState]):
    """The clock counts seconds as the first session does. A later session follows on after the
    break that the frames' times give, or else after any silence. What is older than `span_s` may be
    dropped."""

    def __init__(self, span_s: float = DAY_S, most_episodes: int = _MOST_EPISODES) -> None:
        self._span_s = span_s
        self._most_episodes = most_episodes
        self._state = TimelineState(hrv_series=np.empty((0, 1 + len(_HRV_SERIES))))

    @property
    def clock_s(self) -> float:
        return self._state.clock_s

    def advance(self, result: Result, unix_s: float | None) -> float:
        """Move to the end of a window, which is at `unix_s` if that is known. Return the clock."""
        state = self._state
        silence = self._last_silence() if state.break_s else None
        if not state.sessions:
            state.sessions.append((result.session, 0.0))
        elif state.sessions[-1][0] != result.session:
            end_s = state.clock_s + result.end_s - result.start_s
            if unix_s is not None and state.origin_unix_s is not None:
                end_s = max(end_s, unix_s - state.origin_unix_s)
            elif silence:  # it began where the signal ended, which is after the last window
                end_s += state.break_s + max(0.0, silence.from_s - state.clock_s)
            else:
                end_s += state.break_s
            state.sessions = [state.sessions[-1], (result.session, end_s - result.end_s)]
        if silence and silence.to_s is not None and silence.from_s >= state.clock_s:
            silence.to_s = max(silence.to_s, self._clock_at(result.session, result.start_s))
        state.clock_s = self._clock_at(result.session, result.end_s)
        if not silence or state.clock_s > silence.from_s:  # else this window was from before it
            state.break_s = 0.0
        state.origin_unix_s = None if unix_s is None else unix_s - state.clock_s
        return state.clock_s

    def add(self, event: Event) -> None:
        state = self._state
        if isinstance(event, Alert):
            self._add_alert(event)
        elif isinstance(event, HrvSummary):
            state.hrv_summary = event
        elif isinstance(event, Hrv):
            state.hrv, series = event, state.hrv_series
            if event.parameters:
                end_s = self._clock_at(event.session, event.end_s)
                row = np.array([[end_s, *map(event.parameters.get, _HRV_SERIES)]], np.float64)
                state.hrv_series = np.vstack([series[series[:, 0] > end_s - self._span_s], row])

    def place(self, session: str, seconds: float, time: str | None) -> float | None:
        """Return the clock at an earlier point of the signal, or None if that cannot be known."""
        state = self._state
        if session in dict(state.sessions):
            return self._clock_at(session, seconds)
        if time is None or state.origin_unix_s is None:
            return None
        return round(parse_time(time) - state.origin_unix_s, 3)

    def note_silence(self, silent_s: float) -> None:
        """Call this before each frame that may end a silence."""
        self._state.break_s = silent_s
        if (silence := self._last_silence()) and silence.to_s is None:
            silence.silent_s = round(silent_s, 1)

    def mark_reset(self) -> None:
        state = self._state
        state.resets_s = [*dict.fromkeys([*state.resets_s, state.clock_s])][-self._most_episodes :]

    def onset_of(self, alert: Alert) -> float:
        return self._clock_at(alert.session, alert.onset_s)

    def position(self) -> View:
        return {"clock_s": self._state.clock_s, "origin_unix_s": self._state.origin_unix_s}

    def view(self) -> View:
        state = self._state
        columns = state.hrv_series.T.round(1).tolist()
        return {
            "episodes": [structs.asdict(episode) for episode in state.episodes],
            "baseline_resets_s": [*state.resets_s],
            "hrv": {
                "segment": state.hrv and state.hrv.to_dict(),
                "summary": state.hrv_summary and state.hrv_summary.to_dict(),
                **dict(zip(("clock_s", *_HRV_SERIES), columns, strict=True)),
            },
        }

    def _add_alert(self, alert: Alert) -> None:
        episodes = self._state.episodes
        at_s, onset_s = self._clock_at(alert.session, alert.at_s), self.onset_of(alert)
        if alert.retrospective:
            if (placed_s := self.place(alert.session, alert.at_s, alert.time)) is None:
                return
            at_s, onset_s = placed_s, placed_s - alert.at_s + alert.onset_s
        if alert.state == "raised":
            episodes.append(Episode(alert.id, alert.kind, alert.severity, onset_s))
            closed = [each for each in episodes if each.to_s is not None]
            if len(episodes) > self._most_episodes and closed:
                episodes.remove(min(closed, key=self._importance))
        elif alert.state == "cleared":
            for episode in episodes:
                if episode.id == alert.id:
                    episode.to_s = at_s

    def _last_silence(self) -> Episode | None:
        episodes = reversed(self._state.episodes)
        return next((each for each in episodes if each.kind == DEVICE_SILENT.name), None)

    def _importance(self, episode: Episode) -> tuple[bool, bool]:
        """Rank an episode for dropping: first those older than the span, then technical ones."""
        is_recent = episode.to_s is None or episode.to_s > self.clock_s - self._span_s
        return is_recent, episode.severity != "technical"

    def _clock_at(self, session: str, seconds: float) -> float:
        """Return the clock at a session's time, or the present if it has had no window yet."""
        offset_s = dict(self._state.sessions).get(session)
        return self.clock_s if offset_s is None else round(offset_s + seconds, 3)
