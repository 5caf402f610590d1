"""The archive's part of a work item and of its result."""

from typing import Literal, NamedTuple

from streamer.archive.names import ArchiveFile
from streamer.service.backfill.jobs import Job, Outcome
from streamer.service.worker.stays import Stay
from streamer.state import State

Closing = Literal["due", "all"]
"""Whether to make files of what has gathered: if that is large or old enough, or in any case."""


class ArchiveWork(NamedTuple):
    """`written` are the keys of files that the archive now has. An entry that arrived after
    `restarted_at` cannot have been applied, or receipted, before."""

    now: float
    restarted_at: float = 0.0
    keeps_results: bool = True
    is_failing: bool = False
    written: tuple[str, ...] = ()
    closing: Closing | None = None
    outcome: Outcome | None = None


class ArchiveReply(NamedTuple):
    """`files` are to be written. A backfill job is due at the Unix time `job_due_at`. `waiting_s`
    of late signal are not analysed yet, and `dropped_s` of live signal could not be taken."""

    files: list[ArchiveFile]
    job_due_at: float | None
    waiting_s: float
    dropped_s: float


class SessionPlace(State, tag="session_place/1"):
    """Results report the session as `name`, from `offset_s` on. Their second 0 is at the Unix time
    `origin_s`."""

    name: str
    offset_s: float
    origin_s: float


class DeviceSnapshot(State, tag="device_snapshot/1", kw_only=True):
    """What only a device's worker knows, and a reader of its archive needs. `ArchiveState` explains
    `results_since`."""

    stays: list[Stay]
    unwritten: dict[str, bytes] = {}
    sessions: dict[str, SessionPlace] = {}
    results_since: float | None = None

    @property
    def files(self) -> list[ArchiveFile]:
        return [ArchiveFile(*each) for each in self.unwritten.items()]

    def stay(self, number: int) -> Stay | None:
        return next((each for each in self.stays if each.number == number), None)


class SnapshotReply(NamedTuple):
    """A snapshot, and the backfill job that was due when it was taken."""

    snapshot: DeviceSnapshot
    job: Job | None
