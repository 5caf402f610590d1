"""The extension point for a kind of alert."""

from abc import ABC, abstractmethod
from typing import ClassVar, TypeVar

from streamer.monitor.configuration import Configuration
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Report
from streamer.protocol.alert_kinds import AlertKind
from streamer.protocol.events import Alert
from streamer.state import State, Stateful

_S = TypeVar("_S", bound=State)


class Detector(Stateful[_S], ABC):
    """Watches one patient's windows for one condition.

    A subclass names its `kind`, which has the severity and the label, and its `state_type`, whose
    fields all have defaults. It keeps whatever it must remember in `self._state`. The monitor
    does the rest: ids, muting, acknowledging, saving, and a fresh start for each patient.

    If `uses_baseline` is true, `reset_baseline` also clears its alert and starts it afresh.
    """

    kind: ClassVar[AlertKind]
    state_type: type[_S]
    uses_baseline: ClassVar[bool] = False

    def __init__(self, configuration: Configuration) -> None:
        self._configuration = configuration
        self._state = self.state_type()

    @abstractmethod
    def observe(self, observation: Observation) -> Report:
        """Take the next window. Return a `Finding`, a `Recovery`, or None for no change.

        Repeating a report is harmless. A window that cannot be judged must never count as the
        recovery from a clinical condition.
        """

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """Tell whether a finding is clearly worse than what the open alert says. A new alert then
        supersedes it, so that an acknowledgement cannot hide the change."""
        return False

    def pending_ages_s(self) -> list[float]:
        """Return how long ago each condition began that may yet become an alert.

        The ECG of those moments is kept, so that the alert can show its onset. A detector that
        decides within one window has none.
        """
        return []
