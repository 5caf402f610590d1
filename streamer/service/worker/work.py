"""What the main process asks of a worker, and what it gets back."""

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal, NamedTuple

import msgspec

from streamer.protocol.control import Command
from streamer.service.audit import Actor
from streamer.service.messages import Entry, NewRow, Outbound
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import ArchiveReply, ArchiveWork, SnapshotReply

UNREADABLE = b""
"""Stands in for a checkpoint that is missing, fails its checksum, or crashes the worker."""

_FRAME_LABELS = {
    "late": "late",
    "finished_session": "late",
    "too_many_devices": "refused",
    "too_many_sessions": "refused",
    "overload": "dropped",
    "internal": "failed",
}


class WorkItem(msgspec.Struct, frozen=True):
    """The next few log entries of one device, and what to do after applying them."""

    device: str
    entries: list[Entry]
    done: int = 0
    """Entries up to this `seq` are a replay: their output has been committed already."""
    checkpoint: bytes | None = None
    """The state to start from, if the worker does not have the device loaded."""
    summary: DeviceSummary | None = None
    """What is still known about the device, in case its checkpoint cannot be read."""
    wants_checkpoint: bool = False
    wants_status: bool = False
    wants_view: bool = False
    wants_snapshot: bool = False
    archive: ArchiveWork | None = None
    """None if the service has no archive."""
    unload: bool = False
    """Drop the device from the worker's memory afterwards."""


class AlertEvidence(NamedTuple):
    """The strips and beats behind a raised alert, as a packed view."""

    alert_id: str
    is_clinical: bool
    packed: bytes


class Refusal(NamedTuple):
    """Why a message was refused: the `code` and `message` to publish on `errors`."""

    code: str
    message: str


class PendingReview(NamedTuple):
    """A `review` command, who gave it, its details for the audit trail, and its entry."""

    command: Command
    actor: Actor
    details: dict[str, object]
    seq: int


class Count(msgspec.Struct, frozen=True, gc=False):
    """One increment of a counter in `Metrics`."""

    metric: Literal["frames", "windows", "late_windows", "alerts"]
    label: str


class CheckpointDamage(NamedTuple):
    """Which part of a checkpoint could not be restored, and why."""

    part: Literal["checkpoint", "display_state"]
    cause: str


class NextWindow(NamedTuple):
    """The live session's frames are in order up to `next_index`. No window is complete before they
    reach `window_index`. Both count as the gateway does."""

    next_index: int
    window_index: int
    n_leads: int


class WorkResult(msgspec.Struct):
    """The effects of one work item. They are stored together or not at all."""

    device: str
    done: int
    messages: list[Outbound] = []
    """Results, alerts and HRV messages, in order."""
    refreshes: list[Outbound] = []
    """For the sinks alone: the alerts whose strips have come later than they did."""
    rows: list[NewRow] = []
    reviews: list[PendingReview] = []
    erased_stays: set[int] = set()
    """Nothing that waits in the outbox or for the archive is wanted any more for these stays."""
    receipts: list[Outbound] = []
    backfill_bytes: int = 0
    """The size of the frames that have brought late signal."""
    refusals: list[Refusal] = []
    counts: list[Count] = []
    evidence: list[AlertEvidence] = []
    cleared_alert_ids: list[str] = []
    status: str | None = None
    """The new `status` message, or None if it has not changed."""
    summary: DeviceSummary | None = None
    """None while a replay has not caught up. The registry adds `done`, `status` and `version`."""
    checkpoint: bytes | None = None
    damage: CheckpointDamage | None = None
    view: str | None = None
    """The patient's view as JSON, if it was asked for. It is empty if making it failed."""
    snapshot: SnapshotReply | None = None
    archive: ArchiveReply | None = None
    next_window: NextWindow | None = None
    """Given with a result, if the last entry was a frame that the monitor took without fault."""
    is_loaded: bool = True
    is_forgotten: bool = False

    @property
    def must_be_stored(self) -> bool:
        """Most work items only add a frame to a window. A replay can repeat that for free."""
        has_output = self.messages or self.refusals or self.rows or self.reviews
        return bool(has_output or self.status or self.checkpoint or self.is_forgotten)


class BatchResult(msgspec.Struct):
    """The result of each work item of a batch, how long each run of each stage took, and the sums
    of the results' `counts`."""

    results: list[WorkResult]
    timings_s: dict[str, list[float]]
    counts: dict[tuple[Any, str], int] = {}

    @classmethod
    def of(cls, results: list[WorkResult], timings_s: dict[str, list[float]]) -> "BatchResult":
        """Move the counts out of the results, which makes them cheaper to send."""
        counts = Counter(
            [(each.metric, each.label) for result in results for each in result.counts]
        )
        for result in results:
            result.counts.clear()
        return cls(results, dict(timings_s), dict(counts))


@dataclass(frozen=True)
class WorkerError:
    """The worker cannot go on: a model is unusable, or a checkpoint is from a later version."""

    text: str


class Returned(NamedTuple):
    """What a function has returned, or raised, in the background process."""

    value: Any = None
    error: Exception | None = None


class Step(IntEnum):
    """What a worker can be doing for a device."""

    IDLE = 0
    RESTORING = 1
    APPLYING = 2
    SAVING = 3
    VIEWING = 4


class Progress(msgspec.Struct, frozen=True, gc=False):
    """Where a worker is. After a crash, this says which device and which step caused it.

    `seq` is the entry that is being applied. In the other steps, it is the work item's `done`.
    """

    step: Step = Step.IDLE
    device: str = ""
    seq: int = 0


def refused_frame_label(code: str) -> str:
    """Return the label of `ecg_frames_total` for a frame that was refused with this code."""
    return _FRAME_LABELS.get(code, "invalid")
