"""Getting patients' views and snapshots from the workers, without slowing the analysis."""

import asyncio
import time
from collections import OrderedDict
from typing import NamedTuple

from streamer.service.errors import Unavailable
from streamer.service.scheduling.queue import DeviceQueue
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import SnapshotReply

WAIT_S = 4.0
"""How long an HTTP request waits for a worker."""

_INTERVAL_S = 0.04  # between views, so that they take a tenth of one worker at most
_FRESH_S = 11.0  # longer than any hop, because each new result makes a view stale anyway
_CACHED_VIEWS = 64
_BUSY = "the device's worker is busy or starting"
_FAILED = "the view could not be made; the service's log has the cause"


class _CachedView(NamedTuple):
    version: int
    done: int
    made_at: float
    text: str

    def is_current(self, summary: DeviceSummary, now: float) -> bool:
        is_fresh = self.done == summary.done or now - self.made_at < _FRESH_S
        return is_fresh and self.version == summary.version


class ViewRequests:
    """Asks a device's worker for its view, once a window however many people are looking."""

    def __init__(self, registry: DeviceRegistry) -> None:
        self._registry = registry
        self._cache: OrderedDict[str, _CachedView] = OrderedDict()
        self._next_at = 0.0

    async def view(self, device: str) -> str:
        """Return a device's view as JSON. Raises `Unavailable`."""
        queue, now = _queue_of(self._registry, device), time.monotonic()
        if (cached := self._cache.get(device)) and cached.is_current(queue.summary, now):
            return cached.text
        if queue.view_request is None:
            if self._next_at > now + WAIT_S / 2:
                raise Unavailable("too many views are being asked for")
            start_at, self._next_at = self._next_at, max(now, self._next_at) + _INTERVAL_S
            await asyncio.sleep(start_at - now)
            queue = _queue_of(self._registry, device)
        if queue.crashes.views_refused_until > now:
            raise Unavailable(_FAILED)
        request = queue.view_request or asyncio.get_running_loop().create_future()
        queue.view_request = request
        self._registry.schedule(queue)
        await asyncio.wait([request], timeout=now + WAIT_S - time.monotonic())
        if not request.done():
            raise Unavailable(_BUSY)
        version, text = request.result()
        if text is None:
            raise Unavailable(_FAILED)
        self._cache[device] = _CachedView(version, queue.summary.done, now, text)
        self._cache.move_to_end(device)
        if len(self._cache) > _CACHED_VIEWS:
            self._cache.popitem(last=False)
        return text


async def request_snapshot(registry: DeviceRegistry, device: str) -> SnapshotReply:
    """Return a snapshot that is newer than this call. Raises `Unavailable`."""
    queue, deadline = _queue_of(registry, device), time.monotonic() + WAIT_S
    # A request that is there already may be on its way back, without the latest frames.
    for _ in range(1 + bool(queue.archive.snapshot)):
        request = queue.archive.snapshot or asyncio.get_running_loop().create_future()
        queue.archive.snapshot = request
        registry.schedule(queue)
        await asyncio.wait([request], timeout=deadline - time.monotonic())
        if not request.done() or (reply := request.result()) is None:
            raise Unavailable(_BUSY)
    assert reply
    return reply


def _queue_of(registry: DeviceRegistry, device: str) -> DeviceQueue:
    queue = registry.queues.get(device)
    if queue is None or queue.is_being_handed_over:
        raise Unavailable("the device has left this instance")
    return queue
