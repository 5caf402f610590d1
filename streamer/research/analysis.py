"""Running a monitor over a whole array, and going back to any of its windows."""

import operator
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from streamer.monitor.monitor import Monitor
from streamer.monitor.observation import Observation
from streamer.monitor.observer import Observer
from streamer.monitor.settings import Settings
from streamer.protocol.control import Profile
from streamer.protocol.events import Alert, Event, Hrv, HrvSummary, Result
from streamer.protocol.frames import Frame
from streamer.records.recording import Recording
from streamer.research.arrays import to_recording
from streamer.research.window import AnalyzedWindow
from streamer.views.table import order_columns, table_rows

if TYPE_CHECKING:
    import pandas

# The windows' signals would not fit into memory for a day's recording. So the monitor is saved
# before each stretch of this many frames, and a stretch is analysed again when it is asked for.
_FRAMES_A_STRETCH = 10


def analyze(
    signal: ArrayLike,
    fs_hz: float,
    leads: Sequence[str] | str | None = None,
    unit: str = "mV",
    *,
    settings: Settings | None = None,
    profile: Profile | None = None,
) -> "Analysis":
    """Analyse an ECG of 10 s or more, exactly as `Monitor` would.

    `signal` is (samples, leads), or one lead, with NaN where a sample is missing. Without `leads`,
    a data frame's columns are the names, and a single lead is `ECG`. Raises `ValueError` for input
    that cannot be analysed.
    """
    return Analysis(to_recording(signal, fs_hz, leads, unit), settings, profile)


@dataclass(frozen=True)
class _Stretch:
    """Frames, the monitor as it was before them, and the number of their first window."""

    frames: list[Frame]
    saved: bytes
    first_window: int


class _WindowKeeper(Observer):
    def __init__(self, monitor: Monitor) -> None:
        self.observations: list[Observation] = []
        monitor.attach(self)

    def on_window(self, observation: Observation, result: Result, alerts: Sequence[Alert]) -> None:
        self.observations.append(observation)


class Analysis:
    """What `analyze` found. `results` has one entry for each window, `alerts` one for each change
    of an alert, and `hrv` the heart-rate variability."""

    def __init__(
        self, recording: Recording, settings: Settings | None, profile: Profile | None
    ) -> None:
        self.results: list[Result] = []
        self._events: list[Event] = []
        self._stretches: list[_Stretch] = []
        monitor, frames = Monitor(recording.name, settings), list(recording.frames())
        monitor.set_profile(profile or Profile())
        keeper = _WindowKeeper(monitor)
        for start in range(0, len(frames), _FRAMES_A_STRETCH):
            some = frames[start : start + _FRAMES_A_STRETCH]
            self._stretches.append(_Stretch(some, monitor.save(), len(self.results)))
            keeper.observations = []
            events = [event for frame in some for event in monitor.push(frame)]
            self.results += [event for event in events if isinstance(event, Result)]
            self._events += events
        self._kept = self._stretches[-1], keeper.observations
        self.alerts = [event for event in self._events if isinstance(event, Alert)]
        self.hrv = [event for event in self._events if isinstance(event, Hrv | HrvSummary)]

    def __repr__(self) -> str:
        raised = sum(alert.state == "raised" for alert in self.alerts)
        return f"<Analysis: {len(self.results)} window(s), {raised} alert(s)>"

    def to_frame(self) -> "pandas.DataFrame":
        """Return one row for each window, with the columns of `streamer analyze --csv`."""
        import pandas

        table = pandas.DataFrame(table_rows(self._events))
        # A column of numbers that no window has must still be one of numbers.
        numeric = [name for name in table if "score" in name or name.startswith(("cdg_", "heart_"))]
        return table.astype(dict.fromkeys(numeric, float))[order_columns(table.columns)]

    def window(self, number: int) -> AnalyzedWindow:
        """Return the window of `results[number]`. A negative number counts from the end."""
        count, number = len(self.results), operator.index(number)
        if not -count <= number < count:
            raise IndexError(f"there is no window {number}: they run from 0 to {count - 1}")
        number %= count
        place = bisect_right(self._stretches, number, key=lambda each: each.first_window)
        stretch = self._stretches[place - 1]
        if stretch is not self._kept[0]:
            monitor = Monitor.restore(stretch.saved)
            keeper = _WindowKeeper(monitor)
            for frame in stretch.frames:
                monitor.push(frame)
            self._kept = stretch, keeper.observations
        return AnalyzedWindow(self.results[number], self._kept[1][number - stretch.first_window])
