"""Each device's queue, and the order in which a worker serves them. Payloads stay on disk."""

import asyncio
import time
import zlib
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.service.worker.work import Standing

_LEAST_BYTES = 4096  # what a small entry counts for, which also bounds their number
_TURN_BYTES, _BATCH_BYTES = 128 << 10, 1 << 20
_LIVE_LANES, _OTHER_LANES, _LATE_LANES = 64, 16, 4  # in one batch; a quarter beside live ones
_SAVE_BYTES, _SAVE_S = 2 << 20, 45.0


class Item(NamedTuple):
    """A journal entry. `arrived` is on the monotonic clock."""

    seq: int
    size: int
    arrived: float

    @classmethod
    def of(cls, seq: int, payload_bytes: int) -> "Item":
        return cls(seq, max(payload_bytes, _LEAST_BYTES), time.monotonic())


@dataclass(eq=False, slots=True)
class Lane:
    """One device. Its journal is `unsaved`, which a worker has applied, followed by `waiting`.

    `newest` is the last `seq` given to it, on disk yet or not, and `asked` that of the service's
    own last entry. `heard` is when its newest frame arrived. `version` rises with each change of
    its status or its patient. `viewer` waits for the view that its next turn gives. One that
    `is_parting` goes to another instance, and gets only the turn that takes it off its worker.
    """

    device: str
    done: int = 0
    newest: int = 0
    asked: int = 0
    heard: float = 0.0
    standing: Standing = field(default_factory=Standing)
    status: str | None = None
    unsaved: list[Item] = field(default_factory=list)
    unsaved_bytes: int = 0
    waiting: deque[Item] = field(default_factory=deque)
    is_held: bool = False
    is_queued: bool = False
    is_parting: bool = False
    must_save: bool = False
    has_crashed: bool = False
    rests_until: float = 0.0
    version: int = 0
    viewer: asyncio.Future[tuple[int, str | None]] | None = None

    @property
    def has_work(self) -> bool:
        if self.is_parting:
            return self.is_held
        return bool(self.waiting or (self.must_save and self.unsaved) or self.viewer)

    @property
    def is_resting(self) -> bool:
        return self.rests_until > time.monotonic() and not self.is_parting

    @property
    def is_established(self) -> bool:
        """False for a newcomer, and for a device that has gone quiet. Both come in floods."""
        return self.status is not None and not self.standing.is_spare and self.asked <= self.done

    def is_due_for_saving(self, now: float) -> bool:
        """After 45 to 105 s, by the device's name, so that checkpoints do not come all at once."""
        if not self.unsaved or now - self.unsaved[0].arrived < _SAVE_S:
            return False
        return now - self.unsaved[0].arrived >= _SAVE_S + zlib.crc32(self.device.encode()) % 61

    def next_turn(self) -> tuple[list[Item], bool]:
        """Return the entries of the next turn, and whether it should end in a checkpoint."""
        if self.is_parting:
            return [], bool(self.unsaved)
        items, size = [], 0
        for item in self.waiting:
            if size >= _TURN_BYTES:
                break
            items.append(item)
            size += item.size
        return items, self.must_save or size + self.unsaved_bytes >= _SAVE_BYTES


def is_full_turn(items: list[Item]) -> bool:
    """A device with more than such a turn has a backlog. Any other has only gone on sending."""
    return sum(item.size for item in items) >= _TURN_BYTES


class Rota:
    """One worker's lanes that have work. Live ones go first, and the rest share what is left,
    so a live device waits for one batch, however long a backlog or a flood of newcomers is."""

    def __init__(self) -> None:
        self.has_work = asyncio.Event()
        self._live: deque[Lane] = deque()
        self._other: deque[Lane] = deque()
        self._behind: deque[Lane] = deque()

    def add(self, lane: Lane, is_behind: bool = False) -> None:
        """Queue a lane, unless it is queued, being served, resting or idle."""
        if not lane.is_queued and lane.has_work and not lane.is_resting:
            lane.is_queued = True
            fresh = self._live if lane.is_established else self._other
            (self._behind if is_behind else fresh).append(lane)
            self.has_work.set()

    def next_batch(self) -> Iterator[tuple[Lane, list[Item], bool]]:
        """Yield the next turns. Their lanes count as queued until the caller says otherwise."""
        share = 4 if self._live else 1
        for lanes, most in (
            (self._live, _LIVE_LANES),
            (self._other, _OTHER_LANES // share),
            (self._behind, _LATE_LANES // share),
        ):
            size = 0
            while lanes and most and size < _BATCH_BYTES:
                lane, most = lanes.popleft(), most - 1
                items, save = lane.next_turn()
                size += sum(item.size for item in items)
                yield lane, items, save
        if not (self._live or self._other or self._behind):
            self.has_work.clear()
