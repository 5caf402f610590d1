"""The scan network's output on the signal's time axis, and the spans in which a condition holds."""

import numpy as np
from msgspec import structs

from streamer.dsp.holes import Holes, arrived_s, touch_holes
from streamer.dsp.kernels.compiler import Signal, Table, kernel
from streamer.dsp.kernels.rows import extremes, mean
from streamer.dsp.signal import FS_HZ, Floats, Mask
from streamer.dsp.windows import Window
from streamer.features.rhythm.scan import STEP, Scan
from streamer.state import FrozenState

STEP_S = STEP / FS_HZ

BREAK_S = 0.8
"""A condition goes on across a break of this length."""

_NEAR_HOLE_S = 0.2  # the scan is not believed this near to a hole


class Span(FrozenState, tag="span/1", frozen=True):
    """Something that lasted from `start_s` to `stop_s`. `is_open` if it goes on after the window.

    A ventricular run also has its number of `beats` and its rate, if they could be counted.
    """

    start_s: float
    stop_s: float
    is_open: bool = False
    beats: int = 0
    rate_bpm: float | None = None

    @property
    def duration_s(self) -> float:
        return self.stop_s - self.start_s


class ScanClock:
    """Places a window's scan in time. `means` has each track's mean log odds in the window.

    A condition goes on through a hole if it holds on both sides. But only the signal that arrived
    counts towards a mean, or towards the length that a condition must have.
    """

    def __init__(self, scan: Scan, window: Window, holes: Holes) -> None:
        self.scan, self.origin_s, self.end_s = scan, window.origin_s, window.end_s
        self.holes = holes
        first, stop = window.inside.start // STEP, window.inside.stop // STEP
        self.means: list[float]
        self.means, self._highest = _means_and_highest(scan.tracks, first, stop).tolist()
        self._is_seen: Mask | None = None
        if window.holes:
            steps_s = self.origin_s + STEP_S * (np.arange(scan.tracks.shape[1]) + 0.5)
            is_seen = ~touch_holes(holes, steps_s - _NEAR_HOLE_S, steps_s + _NEAR_HOLE_S)
            if is_seen[first:stop].any():
                self._is_seen = is_seen
                self.scan = structs.replace(scan, tracks=_across_holes(scan.tracks, is_seen))
                self.means = scan.tracks[:, first:stop][:, is_seen[first:stop]].mean(1).tolist()

    def arrived_s(self, span: Span) -> float:
        return arrived_s(self.holes, span.start_s, span.stop_s) if self.holes else span.duration_s

    def track(self, track: int, start_s: float, stop_s: float) -> Floats:
        """Return a track's log odds between two times: at least one value."""
        steps = self._steps(start_s, stop_s)
        row = self.scan.tracks[track, steps]
        if self._is_seen is None or not self._is_seen[steps].any():
            return row
        return row[self._is_seen[steps]]

    def mean(self, track: int, start_s: float, stop_s: float) -> float:
        row = self.track(track, start_s, stop_s)
        return float(row.sum()) / len(row)

    def spans(self, track: int) -> list[Span]:
        """Return when a track's condition is more likely than not."""
        if self._highest[track] <= 0:
            return []
        row = self.scan.tracks[track, self._steps(self.origin_s, self.end_s)]
        edges = np.flatnonzero(np.diff(row > 0, prepend=False, append=False))
        spans: list[Span] = []
        for start_s, stop_s in (self.origin_s + STEP_S * edges).reshape(-1, 2).tolist():
            if spans and start_s - spans[-1].stop_s <= BREAK_S:
                start_s = spans.pop().start_s
            stop_s = min(stop_s, self.end_s)
            spans.append(Span(start_s, stop_s, stop_s >= self.end_s - BREAK_S))
        return spans

    def _steps(self, start_s: float, stop_s: float) -> slice:
        first = min(
            max(0, round((start_s - self.origin_s) / STEP_S)), self.scan.tracks.shape[1] - 1
        )
        return slice(first, max(first + 1, round((stop_s - self.origin_s) / STEP_S)))


def _across_holes(tracks: Floats, is_seen: Mask) -> Floats:
    """Give each step that was not seen the lower of the values before and after its hole."""
    seen = np.flatnonzero(is_seen)
    after = seen.searchsorted(np.arange(len(is_seen)))
    lower = np.minimum(
        tracks[:, seen.take(after - 1, mode="clip")], tracks[:, seen.take(after, mode="clip")]
    )
    return np.where(is_seen, tracks, lower)


@kernel
def _means_and_highest(tracks: Signal, first: int, stop: int) -> Table:
    """Return each track's mean over some steps, and its highest value at any."""
    found = np.empty((2, len(tracks)))
    for track in range(len(tracks)):
        found[0, track] = mean(tracks[track], first, stop)
        found[1, track] = extremes(tracks[track], 0, tracks.shape[1])[1]
    return found
