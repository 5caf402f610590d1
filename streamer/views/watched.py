"""A monitor with a recorder attached, for the service's worker."""

from collections.abc import Iterable

from streamer.dsp.timing import StageTimer, untimed
from streamer.monitor.monitor import Monitor
from streamer.monitor.settings import Settings
from streamer.protocol.events import Event
from streamer.views.display_state import DisplayState
from streamer.views.encoding import View
from streamer.views.recorder import ViewRecorder


class WatchedMonitor(Monitor):
    def __init__(
        self, device: str, settings: Settings | None = None, *, timer: StageTimer = untimed
    ) -> None:
        super().__init__(device, settings, timer=timer)
        self._recorder = ViewRecorder(self, timer=timer)  # new code passes `timer` like this
        self.view = self._recorder.view

    @property
    def album(self) -> DisplayState:
        return self._recorder.display

    @album.setter
    def album(self, display: DisplayState) -> None:
        self._recorder.display = display

    def file(self, events: Iterable[Event]) -> dict[str, View]:
        return self._recorder.take_alert_evidence()
