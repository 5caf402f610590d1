"""A monitor that also keeps an album. Its events are exactly those of a plain one."""

from collections.abc import Iterable

from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S, Window
from streamer.monitor.monitor import Monitor
from streamer.monitor.rules import Observation
from streamer.monitor.session import Session
from streamer.monitor.settings import Settings
from streamer.protocol.control import is_male
from streamer.protocol.events import Alert, Event, Result
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.strips import take_strip
from streamer.views.window_snapshot import take_scene

_REACH_S = WINDOW_S + LOOK_AHEAD_S  # a pause may begin in the context ahead of its window


class WatchedMonitor(Monitor):
    """`save` leaves out the album. After each call, its events must be given to `file`."""

    def __init__(
        self, device: str, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> None:
        super().__init__(device, settings, timer=timer)
        self.album = DisplayState()
        self._exhibits: dict[str, View] = {}

    def file(self, events: Iterable[Event]) -> dict[str, View]:
        """Note the events in the album, and return the exhibit of each raised alert, by id."""
        made, self._exhibits, exhibits = self._exhibits, {}, {}
        for event in events:
            self.album.timeline.note(event)
            if isinstance(event, Alert) and event.state == "raised":
                exhibit = made.get(event.id) or self.album.last_signal()
                exhibits[event.id] = exhibit | self._profile() | {"alert": event.to_dict()}
        return exhibits

    def view(self) -> View:
        self.album.follow_baselines(self._wearer.st.references)  # they may have been reset
        return self.album.latest() | self.album.course() | self._profile()

    def _profile(self) -> View:
        profile, sexes = self._wearer.profile, {True: "male", False: "female", None: None}
        sex = sexes[is_male(profile.sex)] or profile.sex
        return {"profile": vars(profile) | {"patient": self.patient, "sex": sex}}

    def _observed(
        self, session: Session, window: Window, seen: Observation, result: Result, news: list[Alert]
    ) -> None:
        album = self.album
        with self._timer("views"):
            clock_s = album.timeline.advance(result, session.unix_s_at(result.end_s))
            strip = take_strip(window, seen.analysis, result, clock_s)
            album.scene = take_scene(strip, seen, result)
            album.trend.add(clock_s, result)
            album.follow_baselines(self._wearer.st.references)
            raised = [alert for alert in news if alert.state == "raised"]
            settled = {alert.kind for alert in self.open_alerts if alert not in raised}
            ages_s = self._wearer.pending_ages_s(without=settled.union(self._alerts.muted))
            every_s = [age_s for some in ages_s.values() for age_s in some]
            here = album.onsets.advance(strip, seen.step_s + seen.lost_s, every_s)
            for alert in raised:
                # In a later session than its onset, an alert is older than it can say.
                lasted_s = alert.at_s - alert.onset_s
                age_s = min(ages_s.get(alert.kind) or [0.0], key=lambda each: abs(each - lasted_s))
                onset = album.onsets.find(age_s) or (here if lasted_s <= _REACH_S else None)
                self._exhibits[alert.id] = album.exhibit(alert, onset)

    def _discharge(self) -> list[Event]:
        self.album = DisplayState()
        return super()._discharge()
