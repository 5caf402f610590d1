"""A filtered 10-second window, and how its samples lie in time."""

import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np
from msgspec import Struct

from streamer.dsp.holes import Holes
from streamer.dsp.signal import FS_HZ, Floats, Indices, samples

WINDOW_S = 10
LOOK_AHEAD_S = 2


class Window(Struct, frozen=True, eq=False, kw_only=True):
    """One window. Arrays are (leads, samples) in microvolts.

    `raw` is exactly the window, at `fs_hz`. If it `has_missing` samples, they are NaN. `denoised`
    is at `FS_HZ` and reaches a little beyond it; `inside` selects the window itself. `signal` is
    the same without its baseline wander.

    `holes` lie in the window or in that context, and the filters have drawn a line across each.
    `coverage` is the share of the window's samples that arrived. `leads_off` were reported to be
    off at some time in it, and count as missing for that time.
    """

    start_s: float
    end_s: float
    leads: tuple[str, ...]
    fs_hz: float
    raw: Floats
    denoised: Floats
    signal: Floats
    inside: slice
    has_missing: bool = False
    holes: Holes = ()
    coverage: float = 1.0
    leads_off: tuple[str, ...] = ()

    @property
    def origin_s(self) -> float:
        """The time of the first filtered sample."""
        return self.start_s - self.inside.start / FS_HZ

    @property
    def has_gap(self) -> bool:
        """Whether a hole reaches into the window itself."""
        holes = self.holes
        return bool(holes) and any(low < self.end_s and self.start_s < high for low, high in holes)

    def arrived(self, start_s: float, stop_s: float) -> Floats:
        """Return the raw samples between two times, without the holes."""
        span = self.raw_span(start_s, stop_s)
        if not self.holes:
            return self.raw[:, span]
        is_kept = np.ones(self.raw.shape[1], np.bool_)
        for low_s, high_s in self.holes:
            hole = self.raw_span(low_s, high_s)
            is_kept[max(0, hole.start - 1) : hole.stop + 2] = False  # times are rounded to samples
        return np.ascontiguousarray(self.raw[:, span][:, is_kept[span]])

    def seconds(self, indices: Indices) -> Floats:
        """Return the times of filtered samples."""
        start_s, first = self.start_s, self.inside.start  # for a few beats, a list is quicker
        return np.array([start_s + (index - first) / FS_HZ for index in indices.tolist()])

    def span(self, start_s: float, stop_s: float) -> slice:
        """Select the filtered samples between two times."""
        origin_s = self.origin_s
        return slice(max(0, samples(start_s - origin_s)), max(0, samples(stop_s - origin_s)))

    def raw_span(self, start_s: float, stop_s: float) -> slice:
        """Select the raw samples between two times."""
        return slice(*(int(max(0, t - self.start_s) * self.fs_hz) for t in (start_s, stop_s)))

    def beats_inside(self, r: Indices) -> slice:
        """Select those of some sorted indices of filtered samples that lie in the window itself."""
        places = r.tolist()
        return slice(bisect_left(places, self.inside.start), bisect_left(places, self.inside.stop))


def window_size(fs_hz: float) -> int:
    """Return the fewest samples that give a window."""
    return math.floor(WINDOW_S * Fraction(str(fs_hz)))
