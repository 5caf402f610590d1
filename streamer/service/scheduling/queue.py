"""One device's queue of log entries. It holds their numbers and sizes, and not their payloads."""

import asyncio
import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from streamer.service.scheduling.archive_requests import ArchiveRequests
from streamer.service.scheduling.holding import HeldFrames
from streamer.service.summary import DeviceSummary
from streamer.service.worker.checkpoint_times import INTERVAL_S, checkpoint_due_at
from streamer.service.worker.work import Progress

_MIN_ENTRY_BYTES = 4096  # what a small entry counts for, so that a limit in bytes bounds them too
_WORK_ITEM_BYTES = 128 << 10
_CHECKPOINT_BYTES = 2 << 20
ARCHIVE_AHEAD_S = 3.0
"""Files go to the archive this long before a checkpoint, which then need not hold them."""


class QueuedEntry(msgspec.Struct, gc=False):
    """A log entry without its payload. It has waited for a worker since the monotonic time
    `arrived`. For a frame that was held, that is when it was let go."""

    seq: int
    size: int
    arrived: float

    @classmethod
    def of(cls, seq: int, payload_bytes: int) -> "QueuedEntry":
        return cls(seq, max(payload_bytes, _MIN_ENTRY_BYTES), time.monotonic())


class RenderedView(NamedTuple):
    """A patient's view as JSON, or None if it could not be made, and the summary's version."""

    version: int
    text: str | None


@dataclass(slots=True)
class CrashRecord:
    """The crashes that one device has caused in its worker."""

    last: Progress = field(default_factory=Progress)
    repeats: int = 0
    """How many crashes in a row have come at `last`."""
    skipped_seq: int = 0
    """The last poison entry that was skipped."""
    is_checkpoint_poison: bool = False
    paused_until: float = 0.0
    views_refused_until: float = 0.0


@dataclass(eq=False, slots=True)
class DeviceQueue:
    """The entries of one device since its checkpoint: `applied`, `waiting`, then `held`."""

    summary: DeviceSummary
    checkpoint_interval_s: float = INTERVAL_S
    newest: int = 0
    """The highest `seq` given to this device, whether or not that entry is written yet."""
    timer_seq: int = 0
    """The `seq` of the last entry that a timer submitted."""
    timers_due_at: float = 0.0
    """Before this monotonic time, no timer has anything to do for the device."""
    last_frame_arrived: float = 0.0
    last_held_seq: int = 0
    awaited_since: float | None = None
    """Since when a patient has been admitted to this device, while it sends nothing."""
    silence_reported_at: float | None = None
    """The summary's `last_message_at` when that silence was last reported."""
    applied: list[QueuedEntry] = field(default_factory=list)
    """Entries that the worker has applied, and that a replay would need."""
    applied_bytes: int = 0
    waiting: deque[QueuedEntry] = field(default_factory=deque)
    held: HeldFrames = field(default_factory=HeldFrames)
    is_loaded: bool = False
    """The worker has the device's monitor in memory."""
    is_scheduled: bool = False
    """The device is in the scheduler, or in a batch whose result is not committed yet."""
    is_taken_over: bool = False
    """The device comes from a failed instance, and has not caught up yet."""
    is_being_handed_over: bool = False
    """While a device moves to another instance, its only work item saves and unloads it."""
    wants_checkpoint: bool = False
    needs_repair: bool = False
    """Its stored summary or checkpoint is damaged, so a worker must load it without delay."""
    is_summary_lost: bool = False
    view_request: asyncio.Future[RenderedView] | None = None
    archive: ArchiveRequests = field(default_factory=ArchiveRequests)
    crashes: CrashRecord = field(default_factory=CrashRecord)

    @property
    def device(self) -> str:
        return self.summary.device

    @property
    def has_work(self) -> bool:
        if self.is_being_handed_over:
            return self.is_loaded
        must_save = self.wants_checkpoint and self.applied
        return bool(
            self.waiting or must_save or self.view_request or self.needs_repair or self.archive
        )

    @property
    def is_paused(self) -> bool:
        return self.crashes.paused_until > time.monotonic() and not self.is_being_handed_over

    @property
    def is_caught_up(self) -> bool:
        return self.newest <= self.summary.done

    @property
    def has_timer_entry(self) -> bool:
        """Whether an entry that a timer submitted is still to be applied."""
        return self.timer_seq > self.summary.done

    @property
    def is_live(self) -> bool:
        """False for a new device, and for one that has fallen silent. Both can come in floods."""
        summary = self.summary
        return summary.status is not None and not (summary.is_evictable or self.has_timer_entry)

    @property
    def checkpoint_due_at(self) -> float:
        if not self.applied:
            return math.inf
        return checkpoint_due_at(self.device, self.applied[0].arrived, self.checkpoint_interval_s)

    def next_assignment(self) -> "Assignment":
        """Choose the entries of the next work item. They stay in `waiting` until its commit."""
        if self.is_being_handed_over:
            self.archive.closing = "all"
            return Assignment(self, [], bool(self.applied))
        entries, size = [], 0
        for entry in self.waiting:
            if size >= _WORK_ITEM_BYTES:
                break
            entries.append(entry)
            size += entry.size
        wants_checkpoint = self.wants_checkpoint or size + self.applied_bytes >= _CHECKPOINT_BYTES
        # Files that are written must leave the checkpoint, even if no other checkpoint is to come.
        wants_checkpoint |= bool(self.archive.written) and not (entries or self.applied)
        return Assignment(self, entries, wants_checkpoint)


class Assignment(NamedTuple):
    """The main process's record of one work item."""

    queue: DeviceQueue
    entries: list[QueuedEntry]
    wants_checkpoint: bool

    @property
    def size(self) -> int:
        return sum([entry.size for entry in self.entries])

    @property
    def is_full(self) -> bool:
        """If entries still wait after a full work item, the device has a backlog. After any
        other, it has merely gone on sending."""
        return self.size >= _WORK_ITEM_BYTES
