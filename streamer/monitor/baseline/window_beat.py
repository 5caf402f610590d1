"""A window's median beat, in the leads that can be trusted."""

from collections.abc import Sequence
from functools import lru_cache

from msgspec import structs

from streamer.dsp.beats.median_beat import MedianBeat
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.state import FrozenState


class WindowBeat(FrozenState, tag="window_beat/1", frozen=True, eq=False):
    """A window's median beat, and the row of each usable lead in it. Windows share their `rows`,
    so never change them."""

    beat: MedianBeat
    rows: dict[str, int]

    def only(self, leads: Sequence[str]) -> "WindowBeat":
        """Return a copy that takes no more memory than some of its leads need."""
        beat, rows = self.beat, [self.rows[lead] for lead in leads]
        beat = structs.replace(beat, signal=beat.signal[rows], scatter_uv=beat.scatter_uv[rows])
        return WindowBeat(beat, _usable_rows(tuple(leads)))


def window_beat(analysis: WindowAnalysis) -> WindowBeat | None:
    """Return the window's median beat, if it has usable leads."""
    shape = analysis.morphology
    return WindowBeat(shape.beat, _usable_rows(shape.leads, *analysis.faults)) if shape else None


@lru_cache(maxsize=256)
def _usable_rows(leads: tuple[str, ...], *faulty: str) -> dict[str, int]:
    return {lead: row for row, lead in enumerate(leads) if lead not in faulty}
