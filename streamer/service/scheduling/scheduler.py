"""The order in which one worker serves its devices."""

import asyncio
import heapq
from collections import deque

from streamer.service.scheduling.queue import Assignment, DeviceQueue

# The most devices of each class in one batch, and the most bytes of each class.
_LIVE_DEVICES, _OTHER_DEVICES, _BACKLOGGED_DEVICES = 64, 16, 4
_TAKEN_OVER_DEVICES = 8
_BATCH_BYTES = 1 << 20


class Scheduler:
    """The devices of one worker that have work, in four classes.

    Live devices go first. New or silent devices, and devices with a backlog, get a small part of
    each batch. So a live device waits for one batch at most, however long the other queues are.

    Of the devices that come from a failed instance, the one that is furthest behind goes first.
    In turns, some would keep up with their live signal while others still had no result.
    """

    def __init__(self) -> None:
        self.has_work = asyncio.Event()
        self._live: deque[DeviceQueue] = deque()
        self._other: deque[DeviceQueue] = deque()
        self._backlogged: deque[DeviceQueue] = deque()
        self._taken_over: list[tuple[int, DeviceQueue]] = []  # a heap, by the next entry's `seq`

    def add(self, queue: DeviceQueue, has_backlog: bool = False) -> None:
        """Schedule a device, unless it is scheduled already, paused, or has no work."""
        if not queue.is_scheduled and queue.has_work and not queue.is_paused:
            queue.is_scheduled = True
            if queue.is_taken_over:
                is_behind = queue.waiting and (
                    has_backlog or queue.waiting[0].seq <= queue.summary.done
                )
                queue.is_taken_over = bool(is_behind)
            if queue.is_taken_over:
                heapq.heappush(self._taken_over, (queue.waiting[0].seq, queue))
            else:
                current = self._live if queue.is_live else self._other
                (self._backlogged if has_backlog else current).append(queue)
            self.has_work.set()

    def next_batch(self) -> list[Assignment]:
        """Take the next batch. Its devices stay `is_scheduled` until their results are applied."""
        batch, divisor = [], 4 if self._live else 1
        for queues, most in (
            (self._live, _LIVE_DEVICES),
            (self._other, _OTHER_DEVICES // divisor),
            (self._backlogged, _BACKLOGGED_DEVICES // divisor),
        ):
            size = 0
            while queues and most and size < _BATCH_BYTES:
                batch.append(assignment := queues.popleft().next_assignment())
                size, most = size + assignment.size, most - 1
        for _ in range(min(len(self._taken_over), _TAKEN_OVER_DEVICES // divisor)):
            batch.append(heapq.heappop(self._taken_over)[1].next_assignment())
        if not (self._live or self._other or self._backlogged or self._taken_over):
            self.has_work.clear()
        return batch
