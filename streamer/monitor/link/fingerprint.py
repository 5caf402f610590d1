"""A few samples of a session, by which a repeated frame is told from a different one."""

from typing import Self

import numpy as np

from streamer.dsp.signal import Floats, Indices
from streamer.protocol.frames import Frame
from streamer.state import State

_EVERY_S = 0.25
# Counters restart at 0, and frames are sent again soon. So the samples of the first 16 s and of
# the last 30 s stay, and those between are thinned out.
_SIZE, _FIRST, _LAST = 384, 64, 120
_SAME_UV = 5.0  # a frame that is sent again may be encoded in another way


class Fingerprint(State, tag="fingerprint/1", eq=False):
    """The first `count` of `values_uv` are the highest lead's value at each of `indices`."""

    indices: Indices
    values_uv: Floats
    count: int = 0

    @classmethod
    def empty(cls) -> Self:
        return cls(np.zeros(_SIZE, np.int64), np.zeros(_SIZE, np.float32))

    def add(self, frame: Frame) -> None:
        """Take the session's next frame."""
        step = round(_EVERY_S * frame.fs_hz)
        first = -frame.index % step
        rows = frame.samples_uv[first::step][: _SIZE // 4]
        if self.count + len(rows) > _SIZE:
            self._thin()
        new = slice(self.count, self.count + len(rows))
        self.indices[new] = np.arange(first, first + step * len(rows), step) + frame.index
        self.values_uv[new], self.count = np.fmax.reduce(rows, axis=1), new.stop

    def differs(self, frame: Frame, offset: int) -> bool | None:
        """Tell whether a frame has other samples than those that were kept; None if none were.

        Its start is left out, because a drifting clock makes frames overlap a little.
        """
        start, length = frame.index + offset, len(frame.samples_uv)
        skipped = min(round(_EVERY_S * frame.fs_hz), length // 4)
        places = self.indices[: self.count] - start
        is_inside = (places >= skipped) & (places < length)
        if not is_inside.any():
            return None
        values_uv = np.fmax.reduce(frame.samples_uv[places[is_inside]], axis=1)
        return bool((abs(values_uv - self.values_uv[: self.count][is_inside]) > _SAME_UV).any())

    def _thin(self) -> None:
        last = self.count - _LAST
        kept = np.r_[:_FIRST, _FIRST:last:2, last : self.count]
        self.count = len(kept)
        self.indices[: self.count], self.values_uv[: self.count] = (
            self.indices[kept],
            self.values_uv[kept],
        )
