"""Pausing one device's alerts, and raising afterwards what would not come again by itself."""

from streamer.monitor.monitor import Monitor
from streamer.protocol.alert_kinds import SYMPTOM
from streamer.protocol.control import Command
from streamer.protocol.events import Alert, Event
from streamer.service.worker.checkpoint import DeviceState
from streamer.service.worker.pauses import MOST_HELD_SYMPTOMS, Pause
from streamer.views.recorder import ViewRecorder


class Pausing:
    def __init__(self, monitor: Monitor, recorder: ViewRecorder, state: DeviceState) -> None:
        self._monitor = monitor
        self._recorder = recorder
        self._state = state
        monitor.pause_alerts(state.pause.kinds if state.pause else ())

    def pause(self, command: Command, now: float) -> list[Event]:
        """It replaces any earlier pause."""
        return self._change(Pause.of(command, now), now)

    def resume(self, now: float) -> list[Event]:
        return self._change(None, now) if self._state.pause else []

    def raise_symptom(self, alert: Alert) -> list[Event]:
        """Raise it now, or else when the pause ends."""
        if (pause := self._state.pause) and SYMPTOM.name in pause.kinds:
            pause.symptoms = [*pause.symptoms, alert][-MOST_HELD_SYMPTOMS:]
            return []
        _, *cleared_before = self._state.other_alerts.raise_symptom(alert)
        self._recorder.on_symptom(alert)
        self._recorder.on_events(cleared_before)
        return [alert, *cleared_before]

    def _change(self, pause: Pause | None, now: float) -> list[Event]:
        state = self._state
        held, state.pause = state.pause.symptoms if state.pause else [], pause
        self._monitor.pause_alerts(pause.kinds if pause else ())
        events = [event for alert in held for event in self.raise_symptom(alert)]
        if state.silent_since is not None:
            events += self._monitor.report_silence(now - state.silent_since)
        return events
