"""What the main process has to tell or ask a device's worker about the archive."""

import asyncio
import time
from dataclasses import dataclass, field

from streamer.service.backfill.jobs import Outcome
from streamer.service.worker.archiving.requests import ArchiveWork, Closing, SnapshotReply
from streamer.service.worker.work import WorkResult


@dataclass(eq=False, slots=True)
class ArchiveRequests:
    """Each request stays here until the result of a work item that carried it is committed.

    `ArchiveWork` and `ArchiveReply` explain the fields that they share with this.
    """

    restarted_at: float = field(default_factory=time.time)
    written: list[str] = field(default_factory=list)
    closing: Closing | None = None
    has_closed: bool = False
    """Files have been closed for the next checkpoint."""
    outcome: Outcome | None = None
    snapshot: asyncio.Future[SnapshotReply | None] | None = None
    needs_loading: bool = False
    """The checkpoint holds files or late signal, of which only the worker can tell more."""
    job_due_at: float | None = None
    waiting_s: float = 0.0
    sent: ArchiveWork | None = None

    def __bool__(self) -> bool:
        return bool(
            self.written or self.closing or self.outcome or self.snapshot or self.needs_loading
        )

    def apply_result(self, result: WorkResult) -> None:
        if self.snapshot and (result.snapshot or result.is_forgotten):
            self.snapshot.set_result(result.snapshot)
            self.snapshot = None
        sent, self.sent, self.needs_loading = self.sent, None, False
        self.has_closed &= not result.checkpoint
        if sent is None or result.archive is None:
            self.closing = None
            return
        del self.written[: len(sent.written)]
        self.closing = None if self.closing == sent.closing else self.closing
        self.outcome = None if self.outcome is sent.outcome else self.outcome
        self.job_due_at, self.waiting_s = result.archive.job_due_at, result.archive.waiting_s
