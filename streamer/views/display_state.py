"""Everything that is kept to show about one wearer.

It is saved as a monitor is, so the attributes of `CLASSES` are a stored format.
"""

from collections.abc import Iterable, Mapping
from typing import Self

from streamer.dsp.beats.delineation import Waves
from streamer.dsp.beats.median_beat import MedianBeat
from streamer.monitor import snapshot
from streamer.monitor.baseline.reference import Reference
from streamer.protocol.events import Alert, Beats, Driver, Quality, Result
from streamer.views import encoding
from streamer.views.encoding import View
from streamer.views.onsets import Onset, Onsets
from streamer.views.strips import Strip
from streamer.views.timeline import Timeline
from streamer.views.trend import Trend
from streamer.views.window_snapshot import FirstBeat, WindowSnapshot

FORMAT = 1


class DisplayState:
    """Its memory is bounded. `scene` is the latest window."""

    def __init__(self, trend: Trend | None = None, timeline: Timeline | None = None) -> None:
        self.trend = trend or Trend()
        self.timeline = timeline or Timeline(self.trend.span_s)
        self.onsets = Onsets()
        self.scene: WindowSnapshot | None = None
        self._baselines: list[FirstBeat] = []

    def save(self) -> bytes:
        """A strip is written once, however often it is referred to."""
        strips = [*dict.fromkeys(filter(None, [*self.onsets.strips, self._strip]))]
        names = {id(strip): str(number) for number, strip in enumerate(strips)}
        return encoding.pack(
            {
                "format": FORMAT,
                "strips": snapshot.flatten(strips, {}, CLASSES),
                "album": snapshot.flatten(self, names, CLASSES),
            }
        )

    @classmethod
    def restore(cls, saved: bytes) -> Self:
        document = encoding.unpack(saved)
        if document["format"] != FORMAT:
            raise snapshot.StateError(
                f"the saved views have format {document['format']!r}; this version reads {FORMAT}"
            )
        strips = snapshot.revive(document["strips"], {}, CLASSES)
        given = {str(number): strip for number, strip in enumerate(strips)}
        return snapshot.revive(document["album"], given, CLASSES)

    def follow_baselines(self, references: Iterable[Reference]) -> None:
        """Copy each reference's beat when it is new: the reference itself goes on adapting."""
        known = {first.leads: first for first in self._baselines}
        self._baselines = [
            known.get(each.leads) or FirstBeat(self.timeline.clock_s, each.leads, each.beat.copy())
            for each in references
        ]

    def latest(self) -> View:
        """Return what the latest window shows."""
        return self._picture({"latest": self._strip}, self.scene)

    def course(self) -> View:
        """Return the trends, the episodes and the variability."""
        return self.timeline.place() | self.timeline.view() | {"trend": self.trend.view()}

    def exhibit(self, alert: Alert, onset: Onset | None) -> View:
        """Return the evidence for an alert that the latest window raises."""
        latest = self._strip
        strips = {"before": onset.before, "onset": onset.strip} if onset else {}
        if strips.get("onset") is not latest:
            strips["raised"] = latest
        return self._picture(strips, self.scene) | {"onset_clock_s": self.timeline.onset_of(alert)}

    def last_signal(self) -> View:
        """Return the evidence for an alert that comes from no window."""
        picture = self._picture({"before": self._strip}, None)
        return picture | {"onset_clock_s": self.timeline.clock_s}

    @property
    def _strip(self) -> Strip | None:
        return self.scene.strip if self.scene else None

    def _picture(self, strips: Mapping[str, Strip | None], scene: WindowSnapshot | None) -> View:
        return {
            **self.timeline.place(),
            "strips": {name: strip.view() for name, strip in strips.items() if strip},
            "window": scene and scene.view(self._baselines),
        }


CLASSES: dict[str, type] = {
    snapshot.STORED_NAMES.get(each.__name__, each.__name__): each
    for each in (
        *(
            DisplayState,
            Trend,
            Timeline,
            Onsets,
            Onset,
            WindowSnapshot,
            Strip,
            FirstBeat,
            Result,
            Quality,
        ),
        *(Beats, Driver, MedianBeat, Waves),
    )
}
