"""A few samples of a session, by which a repeated frame is told from a different one."""

from typing import Self

import numpy as np

from streamer.dsp.kernels.compiler import Row, Values, kernel
from streamer.dsp.kernels.packed import float32_at, int16_at
from streamer.dsp.sample_buffer import gain_array, in_microvolts
from streamer.dsp.signal import Floats, Indices
from streamer.protocol.frames import Frame
from streamer.protocol.samples import PackedSamples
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

    def add(self, frame: Frame, samples: PackedSamples) -> None:
        """Take the session's next frame, and its samples."""
        step = round(_EVERY_S * frame.fs_hz)
        first = -frame.index % step
        count = min(_SIZE // 4, (frame.end_index - frame.index - first + step - 1) // step)
        if self.count + count > _SIZE:
            self._thin()
        at, self.count = self.count, self.count + count
        gains, n_leads = gain_array(samples.uv_per_lsb), len(frame.leads)
        _fill(
            self.indices,
            self.values_uv,
            at,
            count,
            frame.index,
            samples.data,
            gains,
            n_leads,
            first,
            step,
        )

    def differs(self, frame: Frame, offset: int) -> bool | None:
        """Tell whether a frame has other samples than those that were kept; None if none were.

        Its start is left out, because a drifting clock makes frames overlap a little.
        """
        start, length = frame.index + offset, frame.end_index - frame.index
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


@kernel
def _fill(
    indices: Indices,
    values_uv: Row,
    at: int,
    count: int,
    index: int,
    data: bytes,
    gains: Values,
    n_leads: int,
    first: int,
    step: int,
) -> None:
    """Write `count` samples from `at` on: those of a frame at `index`, from its `first` on."""
    for k in range(count):
        row, highest = first + k * step, np.nan
        for lead in range(n_leads):
            i = row * n_leads + lead
            value = (
                in_microvolts(int16_at(data, i), gains[lead]) if len(gains) else float32_at(data, i)
            )
            if value > highest or np.isnan(highest):
                highest = value
        indices[at + k], values_uv[at + k] = index + row, highest
