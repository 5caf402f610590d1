"""A few samples of a session, by which a repeated frame is told from a different one."""

from typing import Self

import numpy as np

from streamer.dsp.kernels.compiler import Row, Values, kernel, subkernel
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
        span, gains = (frame.index, frame.end_index), gain_array(samples.uv_per_lsb)
        self.count = _add(
            self.indices, self.values_uv, self.count, span, frame.fs_hz, samples.data, gains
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


@subkernel
def _thin(indices: Indices, values_uv: Row, count: int) -> int:
    """Drop every other sample between the first and the last ones. Return how many are left."""
    kept = _FIRST
    for i in range(_FIRST, count):
        if i >= count - _LAST or (i - _FIRST) % 2 == 0:
            indices[kept], values_uv[kept], kept = indices[i], values_uv[i], kept + 1
    return kept


@kernel
def _add(
    indices: Indices,
    values_uv: Row,
    count: int,
    span: tuple[int, int],
    fs_hz: float,
    data: bytes,
    gains: Values,
) -> int:
    """Add samples of the frame with this `span` of indices, and return the new count."""
    step, length = round(_EVERY_S * fs_hz), span[1] - span[0]
    first, n_leads = -span[0] % step, len(gains) or len(data) // (4 * max(1, length))
    added = min(_SIZE // 4, (length - first + step - 1) // step)
    if count + added > _SIZE:
        count = _thin(indices, values_uv, count)
    for k in range(added):
        row, highest = first + k * step, np.nan
        for lead in range(n_leads):
            i = row * n_leads + lead
            value = (
                in_microvolts(int16_at(data, i), gains[lead]) if len(gains) else float32_at(data, i)
            )
            if value > highest or np.isnan(highest):
                highest = value
        indices[count + k], values_uv[count + k] = span[0] + row, highest
    return count + added
