"""One clock for all of a wearer's sessions, and the episodes and variability that lie on it."""

from collections import deque

import numpy as np

from streamer.protocol.events import Alert, Event, Hrv, HrvSummary, Result
from streamer.views.encoding import View

_MOST_EPISODES = 200
_HRV_SERIES = ("sdrr_ms", "rmssd_ms")


class Timeline:
    """The clock counts seconds as the first session does. A later session follows on after the
    pause that the frames' times give, or at once. What is older than `span_s` is dropped."""

    def __init__(self, span_s: float, most_episodes: int = _MOST_EPISODES) -> None:
        self.clock_s = 0.0
        self._span_s = span_s
        self._most_episodes = most_episodes
        self._origin_unix_s: float | None = None
        self._sessions: deque[tuple[str, float]] = deque(maxlen=2)
        self._episodes: list[View] = []
        self._hrv: View | None = None
        self._hrv_summary: View | None = None
        self._hrv_series = np.empty((0, 1 + len(_HRV_SERIES)))

    def advance(self, result: Result, unix_s: float | None) -> float:
        """Move to the end of a window, which is at `unix_s` if that is known."""
        if not self._sessions:
            self._sessions.append((result.session, 0.0))
        elif self._sessions[-1][0] != result.session:
            end_s = self.clock_s + result.end_s - result.start_s
            if unix_s is not None and self._origin_unix_s is not None:
                end_s = max(end_s, unix_s - self._origin_unix_s)
            self._sessions.append((result.session, end_s - result.end_s))
        self.clock_s = self._clock_at(result.session, result.end_s)
        self._origin_unix_s = None if unix_s is None else unix_s - self.clock_s
        return self.clock_s

    def note(self, event: Event) -> None:
        if isinstance(event, Alert):
            self._note_alert(event)
        elif isinstance(event, HrvSummary):
            self._hrv_summary = event.to_dict()
        elif isinstance(event, Hrv):
            self._hrv, series = event.to_dict(), self._hrv_series
            if event.parameters:
                end_s = self._clock_at(event.session, event.end_s)
                row = np.array([[end_s, *map(event.parameters.get, _HRV_SERIES)]], np.float64)
                self._hrv_series = np.vstack([series[series[:, 0] > end_s - self._span_s], row])

    def onset_of(self, alert: Alert) -> float:
        return self._clock_at(alert.session, alert.onset_s)

    def place(self) -> View:
        return {"clock_s": self.clock_s, "origin_unix_s": self._origin_unix_s}

    def view(self) -> View:
        columns = self._hrv_series.T.round(1).tolist()
        return {
            "episodes": self._episodes,
            "hrv": {
                "segment": self._hrv,
                "summary": self._hrv_summary,
                **dict(zip(("clock_s", *_HRV_SERIES), columns, strict=True)),
            },
        }

    def _note_alert(self, alert: Alert) -> None:
        if alert.state == "raised":
            episode: View = {"id": alert.id, "kind": alert.kind, "severity": alert.severity}
            self._episodes.append(episode | {"from_s": self.onset_of(alert), "to_s": None})
            closed = [each for each in self._episodes if each["to_s"] is not None]
            if len(self._episodes) > self._most_episodes and closed:
                self._episodes.remove(min(closed, key=self._worth))
        elif alert.state == "cleared":
            for episode in self._episodes:
                if episode["id"] == alert.id:
                    episode["to_s"] = self._clock_at(alert.session, alert.at_s)

    def _worth(self, episode: View) -> tuple[bool, bool]:
        """What has left the span goes first, and then what is only technical."""
        return episode["to_s"] > self.clock_s - self._span_s, episode["severity"] != "technical"

    def _clock_at(self, session: str, seconds: float) -> float:
        """A session that has had no window has no place yet, and counts as the present."""
        offset_s = dict(self._sessions).get(session)
        return self.clock_s if offset_s is None else round(offset_s + seconds, 3)
