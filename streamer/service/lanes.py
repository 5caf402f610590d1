"""Each device's queue, and the order in which a worker serves them. Payloads stay on disk."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.service.turns import Standing

_LEAST_BYTES = 4096  # what a small entry counts for, which also bounds their number
_TURN_BYTES, _BATCH_BYTES = 128 << 10, 1 << 20
_FRESH_LANES, _LATE_LANES = 16, 4
_SAVE_BYTES, _SAVE_S = 2 << 20, 45.0


class Item(NamedTuple):
    """A journal entry. `arrived` is on the monotonic clock."""

    seq: int
    size: int
    arrived: float

    @classmethod
    def of(cls, seq: int, payload_bytes: int) -> "Item":
        return cls(seq, max(payload_bytes, _LEAST_BYTES), time.monotonic())


@dataclass(eq=False)
class Lane:
    """One device. Its journal is `unsaved`, which a worker has applied, followed by `waiting`.

    `newest` is the last `seq` given to it, on disk yet or not, and `asked` that of the service's
    own last entry. `heard` is when its newest frame arrived.
    """

    device: str
    done: int = 0
    newest: int = 0
    asked: int = 0
    heard: float = 0.0
    standing: Standing = field(default_factory=Standing)
    status: str | None = None
    unsaved: list[Item] = field(default_factory=list)
    waiting: deque[Item] = field(default_factory=deque)
    is_held: bool = False
    is_queued: bool = False
    must_save: bool = False
    has_crashed: bool = False
    rests_until: float = 0.0

    @property
    def has_work(self) -> bool:
        return bool(self.waiting or (self.must_save and self.unsaved))

    def is_due_for_saving(self, now: float) -> bool:
        """After 45 to 75 s, by the device's name, so that checkpoints do not come all at once."""
        if not self.unsaved or now - self.unsaved[0].arrived < _SAVE_S:
            return False
        return now - self.unsaved[0].arrived >= _SAVE_S + zlib.crc32(self.device.encode()) % 31

    def next_turn(self) -> tuple[list[Item], bool]:
        """Return the entries of the next turn, and whether it should end in a checkpoint."""
        items, size = [], 0
        for item in self.waiting:
            if size >= _TURN_BYTES:
                break
            items.append(item)
            size += item.size
        return items, self.must_save or size + sum(i.size for i in self.unsaved) >= _SAVE_BYTES


class Rota:
    """One worker's lanes that have work. Those that were empty go before those that are behind,
    so a live device waits for one turn of a backlog, however long that is."""

    def __init__(self) -> None:
        self.has_work = asyncio.Event()
        self._fresh: deque[Lane] = deque()
        self._behind: deque[Lane] = deque()

    def add(self, lane: Lane, is_behind: bool = False) -> None:
        """Queue a lane, unless it is queued, being served, resting or idle."""
        if not lane.is_queued and lane.has_work and lane.rests_until <= time.monotonic():
            lane.is_queued = True
            (self._behind if is_behind else self._fresh).append(lane)
            self.has_work.set()

    def next_batch(self) -> Iterator[tuple[Lane, list[Item], bool]]:
        """Yield the next turns. Their lanes count as queued until the caller says otherwise."""
        late = 1 if self._fresh else _LATE_LANES
        for lanes, most in ((self._fresh, _FRESH_LANES), (self._behind, late)):
            size = 0
            while lanes and most and size < _BATCH_BYTES:
                lane, most = lanes.popleft(), most - 1
                items, save = lane.next_turn()
                size += sum(item.size for item in items)
                yield lane, items, save
        if not (self._fresh or self._behind):
            self.has_work.clear()
