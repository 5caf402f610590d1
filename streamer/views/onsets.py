"""Keeping the ECG of an alert's onset, which can lie minutes before the alert is raised.

Minutes of signal for every device would take too much memory. So each detector says when its
pending conditions began, and only the strips around those moments are kept.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from streamer.dsp.windows import WINDOW_S
from streamer.state import State
from streamer.views.strips import Strip

_SAME_S = 0.01  # times that differ by less are the same


@dataclass(eq=False)
class Onset:
    """The start of a condition, `age_s` ago within `strip`. `before` is the ECG that led to it."""

    age_s: float
    before: Strip | None
    strip: Strip


class OnsetState(State, tag="onset/1"):
    age_s: float
    before: int | None
    strip: int


class OnsetsState(State, tag="onsets/1"):
    """Each strip is given by its position in a list that is stored beside this."""

    recent: list[int]
    pending: list[OnsetState]


class Onsets:
    """Holds two or three recent strips, and two more for each onset that is still pending."""

    def __init__(self) -> None:
        self._recent: list[Strip] = []
        self._pending: list[Onset] = []

    @property
    def strips(self) -> list[Strip]:
        held = (strip for onset in self._pending for strip in (onset.before, onset.strip))
        return [*self._recent, *filter(None, held)]

    def snapshot(self, strips: list[Strip]) -> OnsetsState:
        """`strips` must include all of `self.strips`."""
        position = strips.index
        pending = [
            OnsetState(
                onset.age_s, position(onset.before) if onset.before else None, position(onset.strip)
            )
            for onset in self._pending
        ]
        return OnsetsState([position(strip) for strip in self._recent], pending)

    def restore(self, state: OnsetsState, strips: list[Strip]) -> None:
        self._recent = [strips[position] for position in state.recent]
        self._pending = [
            Onset(
                each.age_s, None if each.before is None else strips[each.before], strips[each.strip]
            )
            for each in state.pending
        ]

    def advance(self, strip: Strip, passed_s: float, ages_s: Iterable[float]) -> Onset:
        """Take the next strip, and how long ago each pending condition began. Return the onset
        for a condition that begins in this strip."""
        start_s = strip.clock_s - WINDOW_S + _SAME_S
        before = next((old for old in reversed(self._recent) if old.clock_s <= start_s), None)
        for onset in self._pending:
            onset.age_s += passed_s
        known, self._pending = self._pending, []
        for age_s in ages_s:
            if _find(self._pending, age_s):
                continue
            if kept := _find(known, age_s):
                self._pending.append(kept)
            elif age_s <= WINDOW_S:
                self._pending.append(Onset(age_s, before, strip))
        self._remember(strip, start_s + passed_s)
        return Onset(0.0, before, strip)

    def find(self, age_s: float) -> Onset | None:
        return _find(self._pending, age_s)

    def _remember(self, strip: Strip, next_start_s: float) -> None:
        """Keep the newest strip that ends before the next window, and later ones 5 s apart."""
        if not self._recent or strip.clock_s - self._recent[-1].clock_s >= WINDOW_S / 2 - _SAME_S:
            self._recent.append(strip)
        while self._recent[3:] or (self._recent[1:] and self._recent[1].clock_s <= next_start_s):
            del self._recent[0]


def _find(onsets: list[Onset], age_s: float) -> Onset | None:
    return next((onset for onset in onsets if abs(onset.age_s - age_s) < _SAME_S), None)
