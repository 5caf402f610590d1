"""Everything that is kept to show about one patient, and its saved form."""

from collections.abc import Iterable, Mapping
from typing import Self

from streamer.monitor.baseline.reference import Reference
from streamer.monitor.state import envelope
from streamer.protocol.events import Alert, Result
from streamer.state import Document, State, decode, encode, upgrades
from streamer.views.encoding import View
from streamer.views.migrations import convert_display_format_1
from streamer.views.onsets import Onset, Onsets, OnsetsState
from streamer.views.rhythm_tally import RhythmTally, RhythmTallyState
from streamer.views.strips import Strip
from streamer.views.timeline import Timeline, TimelineState
from streamer.views.trend import Trend, TrendState
from streamer.views.window_snapshot import BaselineBeat, WindowSnapshot

FORMAT = 2
"""The format of the whole. A change to one component raises the version in its own tag instead."""


class SavedDisplayState(State, tag="display/2", kw_only=True):
    """Strips are large, so each is stored once, in `strips`. `latest_strip` and `onsets` refer to
    them by position."""

    strips: list[Strip]
    latest_strip: int | None
    window: WindowSnapshot | None
    onsets: OnsetsState
    baselines: list[BaselineBeat]
    trend: TrendState
    timeline: TimelineState
    rhythm: RhythmTallyState


@upgrades("display/1")
def _add_rhythm(old: Document) -> Document:
    return old | {"tag": "display/2", "rhythm": {"tag": "rhythm_tally/1"}}


class DisplayState:
    """One patient's trends, timeline and recent ECG, in bounded memory.

    `strip` and `window` are of the latest window, and None before the first.
    """

    def __init__(self, trend: Trend | None = None, timeline: Timeline | None = None) -> None:
        self.trend = trend or Trend()
        self.timeline = timeline or Timeline()
        self.onsets = Onsets()
        self.rhythm = RhythmTally()
        self.strip: Strip | None = None
        self.window: WindowSnapshot | None = None
        self._baselines: list[BaselineBeat] = []

    def save(self) -> bytes:
        strips = [*dict.fromkeys(filter(None, [*self.onsets.strips, self.strip]))]
        state = SavedDisplayState(
            strips=strips,
            latest_strip=strips.index(self.strip) if self.strip else None,
            window=self.window,
            onsets=self.onsets.snapshot(strips),
            baselines=self._baselines,
            trend=self.trend.snapshot(),
            timeline=self.timeline.snapshot(),
            rhythm=self.rhythm.snapshot(),
        )
        return envelope.wrap(FORMAT, encode(state))

    @classmethod
    def restore(cls, saved: bytes) -> Self:
        """Read any format up to `FORMAT`. Raises `StateError`."""
        version, document = envelope.read(saved, FORMAT)
        display = cls()
        with envelope.damage_as_state_error():
            if version == 1:
                body = encode(convert_display_format_1(document))
            else:
                body = envelope.checked_body(document)
            state = decode(body, SavedDisplayState)
            display.strip = None if state.latest_strip is None else state.strips[state.latest_strip]
            display.window, display._baselines = state.window, state.baselines
            display.onsets.restore(state.onsets, state.strips)
            display.trend.restore(state.trend)
            display.timeline.restore(state.timeline)
            display.rhythm.restore(state.rhythm)
        return display

    def follow_baselines(self, references: Iterable[Reference]) -> None:
        """Copy each reference's beat when it is new, because the reference goes on adapting."""
        known, now_s = {beat.leads: beat for beat in self._baselines}, self.timeline.clock_s
        self._baselines = [
            known.get(each.leads) or BaselineBeat(now_s, each.leads, each.beat.copy())
            for each in references
        ]

    def fill_in(self, results: Iterable[Result], tally: RhythmTally) -> None:
        """Add windows that were analysed late, and the beats that only they have."""
        for result in results:
            clock_s = self.timeline.place(result.session, result.end_s, result.time)
            if clock_s is not None:
                self.trend.add(clock_s, result)
        self.rhythm.merge(tally)

    def latest(self) -> View:
        """Return the view of the latest window."""
        return self._view({"latest": self.strip}, self.window)

    def course(self) -> View:
        """Return the view of the time so far: trends, episodes, rhythm and variability."""
        totals = {"trend": self.trend.view(), "rhythm": self.rhythm.view()}
        return self.timeline.position() | self.timeline.view() | totals

    def alert_evidence(self, alert: Alert, onset: Onset | None) -> View:
        """Return the strips and measurements behind an alert that the latest window raised."""
        strips = {"before": onset.before, "onset": onset.strip} if onset else {}
        if strips.get("onset") is not self.strip:
            strips["raised"] = self.strip
        return self._view(strips, self.window) | {"onset_clock_s": self.timeline.onset_of(alert)}

    def last_signal(self) -> View:
        """Return the evidence for an alert that no window raised: the last ECG before it."""
        return self._view({"before": self.strip}, None) | {"onset_clock_s": self.timeline.clock_s}

    def _view(self, strips: Mapping[str, Strip | None], window: WindowSnapshot | None) -> View:
        return {
            **self.timeline.position(),
            "strips": {name: strip.view() for name, strip in strips.items() if strip},
            "window": window and window.view(self._baselines),
        }
