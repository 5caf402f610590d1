"""The devices that this instance has: their queues, their summaries, and the total backlog."""

import math
import time
import zlib
from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.service.config import ServiceConfig
from streamer.service.messages import Entry
from streamer.service.metrics import Metrics
from streamer.service.scheduling.entry_cache import EntryCache
from streamer.service.scheduling.queue import (
    ARCHIVE_AHEAD_S,
    Assignment,
    DeviceQueue,
    QueuedEntry,
    RenderedView,
)
from streamer.service.scheduling.scheduler import Scheduler
from streamer.service.summary import DeviceSummary
from streamer.service.worker.checkpoint_times import CLUSTER_INTERVAL_S, INTERVAL_S
from streamer.service.worker.work import WorkResult


class DeviceRegistry:
    """Every device's queue and summary, and a scheduler for each worker.

    `backlog_bytes` is the size of the entries that have arrived and are not yet analysed, without
    the frames that are held.
    """

    def __init__(self, config: ServiceConfig, metrics: Metrics) -> None:
        self.queues: dict[str, DeviceQueue] = {}
        self.schedulers = [Scheduler() for _ in range(config.workers)]
        self.backlog_bytes = 0
        self.entry_cache = EntryCache()
        self._summaries: dict[str, DeviceSummary] = {}
        self._last_version = 0
        self._max_devices = config.max_devices
        self._checkpoint_s = CLUSTER_INTERVAL_S if config.cluster else INTERVAL_S
        # A window's frames come within a hop, and no silence must begin while one of them is held.
        self._hold_s = min(config.monitor.hop_s + 1, config.silent_s / 2)
        self._metrics = metrics
        self._evictable: dict[str, None] = {}  # an ordered set, oldest first
        self._being_forgotten: set[str] = set()
        metrics.active_devices.set(0)
        for kind in ALERT_KINDS:
            metrics.open_alerts.labels(kind).set(0)
        metrics.backlog.set_function(self._backlog_s)
        metrics.backlog_bytes.set_function(lambda: self.backlog_bytes)
        metrics.known_devices.set_function(lambda: len(self.queues))

    @property
    def summaries(self) -> Mapping[str, DeviceSummary]:
        """Every device's summary. The mapping stays up to date."""
        return self._summaries

    @property
    def is_full(self) -> bool:
        return len(self.queues) - len(self._being_forgotten) >= self._max_devices

    def has(self, device: str) -> bool:
        return device in self.queues and device not in self._being_forgotten

    def find_evictable(self) -> str | None:
        """Return the device that has been evictable for longest."""
        return next(iter(self._evictable), None)

    def add_stored(self, summary: DeviceSummary) -> DeviceQueue:
        """Add a device as the store has it."""
        queue = self._add(summary.device)
        queue.newest, queue.archive.needs_loading = summary.done, summary.has_work_left
        if summary.status or summary.patient:
            summary = replace(summary, version=self._next_version())
        self._set_summary(queue, summary)
        return queue

    def remove(self, queue: DeviceQueue) -> None:
        """Remove a device that no worker has loaded, with the entries that wait for it."""
        self.backlog_bytes -= sum(entry.size for entry in queue.waiting)
        self._update_gauges(queue.summary, DeviceSummary(device=queue.device))
        self._evictable.pop(queue.device, None)
        self._being_forgotten.discard(queue.device)
        self.entry_cache.allow_for(-1)
        del self.queues[queue.device], self._summaries[queue.device]

    def mark_being_forgotten(self, device: str) -> None:
        """Stop counting a device against `--max-devices`: its `forget` entry is on its way."""
        self._evictable.pop(device, None)
        self._being_forgotten.add(device)

    def reserve(self, device: str, entry: QueuedEntry, is_forget: bool = False) -> DeviceQueue:
        """Count an entry that may not be in the log yet, and return its device's queue."""
        queue = self.queues.get(device) or self._add(device)
        queue.newest = max(queue.newest, entry.seq)
        self.backlog_bytes += entry.size
        self._evictable.pop(device, None)
        (self._being_forgotten.add if is_forget else self._being_forgotten.discard)(device)
        return queue

    def enqueue(self, queue: DeviceQueue, entry: QueuedEntry) -> None:
        """Offer a reserved entry to the device's worker, once it is in the log."""
        queue.waiting.append(entry)
        self.schedule(queue)

    def offer(self, queue: DeviceQueue, queued: QueuedEntry, entry: Entry) -> None:
        """Like `enqueue`, for an entry that has just arrived. A frame may be held for a while."""
        if queue.held.holds(entry, queued.size, queued.arrived):
            self.backlog_bytes -= queued.size
            queue.last_frame_arrived, queue.last_held_seq = queued.arrived, entry.seq
            queue.timers_due_at = min(queue.timers_due_at, queue.held.due_at)
            return
        self._let_go(queue, queued.arrived)
        self.entry_cache.add(entry)
        self.enqueue(queue, queued)

    def schedule(self, queue: DeviceQueue, has_backlog: bool = False) -> None:
        """Have the device's worker do whatever there is to do, held frames included."""
        if queue.held.entries:
            self._let_go(queue, time.monotonic())
        self._scheduler_of(queue).add(queue, has_backlog)

    def on_file_written(self, key: str) -> None:
        """Tell a device's worker that it need not keep one of the archive's files any more."""
        if queue := self.queues.get(key.partition("/")[0]):
            queue.archive.written.append(key)
            if time.monotonic() >= queue.held.expires_at:  # or the next window takes it along
                self.schedule(queue)

    def apply_result(self, assignment: Assignment, result: WorkResult) -> None:
        """Bring a device's queue and summary up to date with a committed work result."""
        queue, entries, _ = assignment
        for entry in entries:
            self.backlog_bytes -= queue.waiting.popleft().size
            queue.applied_bytes += entry.size
        queue.applied += entries
        queue.is_loaded, queue.is_scheduled = result.is_loaded, False
        if result.checkpoint:
            queue.applied, queue.applied_bytes, queue.wants_checkpoint = [], 0, False
            queue.crashes.is_checkpoint_poison = False
        queue.archive.apply_result(result)
        if result.status:
            queue.needs_repair = queue.is_summary_lost = False

        old, new = queue.summary, result.summary or queue.summary
        has_changed = result.status or new.patient != old.patient
        version = self._next_version() if has_changed else old.version
        status = result.status or old.status
        self._set_summary(queue, replace(new, done=result.done, status=status, version=version))
        if result.summary and new.last_frame > queue.last_held_seq:
            for entry in entries:
                if entry.seq == new.last_frame:
                    queue.last_frame_arrived = entry.arrived
        if result.next_window and not (queue.waiting or queue.held.entries):
            queue.held.expect(result.next_window, entries[0].arrived + self._hold_s)
        self._postpone_timers(queue)

        if queue.view_request and (result.view is not None or result.is_forgotten):
            queue.view_request.set_result(RenderedView(version, result.view or None))
            queue.view_request = None
        if queue.is_caught_up:
            self._being_forgotten.discard(queue.device)
            if result.is_forgotten:
                self.remove(queue)
        if queue.has_work:
            self.schedule(queue, has_backlog=assignment.is_full)

    def rewind(self, scheduler: Scheduler, interrupted: Iterable[Assignment]) -> None:
        """After a worker has died, schedule its devices for a replay from their checkpoints."""
        for assignment in interrupted:
            assignment.queue.is_scheduled = False
        for queue in self.queues.values():
            if self._scheduler_of(queue) is scheduler:
                self.backlog_bytes += queue.applied_bytes
                queue.waiting.extendleft(reversed(queue.applied))
                queue.applied, queue.applied_bytes, queue.is_loaded = [], 0, False
                queue.archive.restarted_at = time.time()
                scheduler.add(queue)

    def _let_go(self, queue: DeviceQueue, now: float) -> None:
        for entry in queue.held.take():
            queued = QueuedEntry.of(entry.seq, len(entry.payload))
            queued.arrived = now
            self.backlog_bytes += queued.size
            self.entry_cache.add(entry)
            queue.waiting.append(queued)

    def _postpone_timers(self, queue: DeviceQueue) -> None:
        """Most devices just go on sending, and their next result comes before any timer is due."""
        summary, queue.timers_due_at = queue.summary, 0.0
        is_paused = summary.paused_until or queue.crashes.paused_until
        if summary.is_online and not (summary.is_ending or is_paused):
            queue.awaited_since = None
            queue.timers_due_at = min(
                queue.last_frame_arrived + self._hold_s,
                queue.held.due_at or math.inf,
                queue.checkpoint_due_at - ARCHIVE_AHEAD_S,
            )

    def _add(self, device: str) -> DeviceQueue:
        queue = self.queues[device] = DeviceQueue(DeviceSummary(device=device), self._checkpoint_s)
        self._summaries[device] = queue.summary
        self.entry_cache.allow_for(1)
        return queue

    def _scheduler_of(self, queue: DeviceQueue) -> Scheduler:
        return self.schedulers[zlib.crc32(queue.device.encode()) % len(self.schedulers)]

    def _next_version(self) -> int:
        self._last_version += 1
        return self._last_version

    def _set_summary(self, queue: DeviceQueue, new: DeviceSummary) -> None:
        self._update_gauges(queue.summary, new)
        queue.summary = self._summaries[new.device] = new
        if new.is_evictable and queue.is_caught_up:
            self._evictable[new.device] = None
        elif not new.is_evictable:
            self._evictable.pop(new.device, None)

    def _update_gauges(self, old: DeviceSummary, new: DeviceSummary) -> None:
        if new.is_online != old.is_online:
            self._metrics.active_devices.inc(new.is_online - old.is_online)
        if new.open_kinds != old.open_kinds:
            for kind in set(new.open_kinds) ^ set(old.open_kinds):
                self._metrics.open_alerts.labels(kind).inc(1 if kind in new.open_kinds else -1)

    def _backlog_s(self) -> float:
        arrivals = (queue.waiting[0].arrived for queue in self.queues.values() if queue.waiting)
        now = time.monotonic()
        return now - min(arrivals, default=now)
