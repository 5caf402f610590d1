"""How other code follows a monitor without changing what it reports."""

from collections.abc import Sequence

from streamer.monitor.observation import Observation
from streamer.monitor.patient_state import PatientState
from streamer.monitor.session import Session
from streamer.protocol.events import Alert, Event, Result
from streamer.protocol.frames import Frame


class Observer:
    """Override the methods that you need, and pass an instance to `Monitor.attach`.

    An observer only reads what it is given. It is told of each event exactly once: in `on_window`
    if a window brought it about, and otherwise in `on_events`.
    """

    def on_patient(self, patient: PatientState) -> None:
        """Called on attaching, and with a new, empty state after each discharge."""

    def on_baseline_reset(self) -> None:
        """Called when someone has reset the baseline."""

    def before_gap(self, session: str, at_s: float) -> None:
        """Called before the monitor leaves behind signal that may still arrive: that of `session`
        from `at_s` on. A monitor that is saved now could analyse it as if it had come in time."""

    def on_frame(self, session: Session, frame: Frame) -> None:
        """Called for each frame that is accepted, before its windows."""

    def on_window(self, observation: Observation, result: Result, alerts: Sequence[Alert]) -> None:
        """Called for each window, with the alerts that it raised or cleared."""

    def on_events(self, events: Sequence[Event]) -> None:
        """Called with heart-rate variability, and with alerts that changed between windows."""
