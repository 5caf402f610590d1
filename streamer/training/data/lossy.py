"""Recordings as they would arrive over a link that loses frames: a simulation."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from streamer.protocol.frames import Frame
from streamer.records.recording import Recording

FRAME_S = 0.5


@dataclass(frozen=True)
class Loss:
    """A `share` of the signal is lost at random, `burst_s` at a time."""

    share: float
    burst_s: float = FRAME_S
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 <= self.share < 1:
            raise ValueError(
                f"the share that is lost must be from 0 to under 1, not {self.share:g}"
            )

    def apply(self, recording: Recording) -> Recording:
        """Return a recording whose `frames` last half a second, and of which some are left out."""
        own = {field.name: getattr(recording, field.name) for field in fields(recording)}
        return _Lossy(**own, loss=self) if self.share else recording


NO_LOSS = Loss(0)


@dataclass(frozen=True, kw_only=True)
class _Lossy(Recording):
    loss: Loss

    def frames(self, session: str = "file", frame_s: float = FRAME_S) -> Iterator[Frame]:
        rng = np.random.default_rng([self.loss.seed, zlib.crc32(self.name.encode())])
        count, share, left = max(1, round(self.loss.burst_s / frame_s)), self.loss.share, 0
        chance = share / (count - share * (count - 1))  # that a burst begins with a frame
        for frame in super().frames(session, frame_s):
            left = left or count * (rng.uniform() < chance)
            if not left or frame.last:
                yield frame
            left = max(0, left - 1)
