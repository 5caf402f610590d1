"""Simulated network faults: lost, duplicated and reordered frames."""

import heapq
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamer.protocol.frames import Frame

_MAX_DELAY_S = 2.0  # short enough that the service can put the frames back in order


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The probability that a frame is lost, sent twice, or overtaken by later ones."""

    loss: float = 0.0
    duplicates: float = 0.0
    reorder: float = 0.0

    def __post_init__(self) -> None:
        if not all(0 <= chance <= 1 for chance in (self.loss, self.duplicates, self.reorder)):
            raise ValueError("loss, duplicates and reorder are probabilities, from 0 to 1")

    def apply(self, frames: Iterable[Frame], seed: int) -> Iterator[Frame]:
        """Yield the frames as they would arrive. The `last` frame always arrives, at the end."""
        rng = random.Random(seed)
        delayed: list[tuple[float, int, Frame]] = []
        for number, frame in enumerate(frames):
            if frame.last:
                yield from (item[2] for item in sorted(delayed))
                yield frame
                return
            places = max(1, int(_MAX_DELAY_S * frame.fs_hz / max(1, len(frame.samples_uv))))
            copies = 0 if rng.random() < self.loss else 1 + (rng.random() < self.duplicates)
            for copy in range(copies):
                delay = rng.randint(1, places) + 0.5 if rng.random() < self.reorder else 0
                heapq.heappush(delayed, (number + delay, 2 * number + copy, frame))
            while delayed and delayed[0][0] < number + 1:
                yield heapq.heappop(delayed)[2]
        yield from (item[2] for item in sorted(delayed))
