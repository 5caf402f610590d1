"""What a device's worker asks of the backfill process, and what it gets back.

A job changes nothing by itself. If its outcome is lost, the same job is simply planned again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.archive.names import ArchiveFile
from streamer.archive.ranges import Range
from streamer.monitor.settings import Settings
from streamer.protocol.control import Limits, Profile
from streamer.protocol.events import Alert, Result
from streamer.state import FrozenState
from streamer.views.rhythm_tally import RhythmTally

SETTLE_S = 120.0
"""How far the analysis goes on after late signal, for an episode that began in it. It is also how
long the live analysis gets to raise an episode that is still going on."""

STRIPS_BEFORE_S, STRIPS_AFTER_S = 30.0, 20.0
"""The signal around a symptom from which its strips are made."""

SLICE_S = 600.0
"""One job analyses no more than this, so that devices take turns."""


def strips_range(at_s: float, fs_hz: float) -> Range:
    """Return the samples from which the strips of a symptom at `at_s` are made."""
    return max(0, round((at_s - STRIPS_BEFORE_S) * fs_hz)), round((at_s + STRIPS_AFTER_S) * fs_hz)


class Resumption(FrozenState, tag="resumption/1", frozen=True):
    """Where a job has stopped, and up to which index the next must go at least. `monitor_key`
    names the saved monitor that it should start from."""

    index: int
    until: int
    monitor_key: str | None


class Conditions(FrozenState, tag="backfill_conditions/1", frozen=True):
    """What decides how a job ends when it runs out of signal.

    `end` is the index at which the stored signal ends. While the gateway `is_uploading`, more is
    about to come. If the session `is_over`, none will. `live_may_raise` says that the live analysis
    may be about to raise an episode that is still going on.
    """

    end: int
    is_uploading: bool
    is_over: bool
    live_may_raise: bool


@dataclass(frozen=True, kw_only=True)
class Job:
    """What every job says: whose signal it is about."""

    stay: int
    session: str
    fs_hz: float
    profile: Profile


@dataclass(frozen=True, kw_only=True)
class LateSignalJob(Job):
    """Analyse the `due` ranges of a session, or go on from a resumption, whichever comes first.

    The live analysis has reported windows up to `reported_s`. `open_alerts` are retrospective ones
    that earlier jobs have left open. With `must_clear`, none may stay open.
    """

    limits: Limits
    due: list[Range]
    resumptions: list[Resumption]
    conditions: Conditions
    reported_s: float
    open_alerts: list[Alert]
    must_clear: bool

    @property
    def start(self) -> int:
        return min([*(first for first, _ in self.due[:1]), *(r.index for r in self.resumptions)])


@dataclass(frozen=True, kw_only=True)
class SymptomJob(Job):
    """Make the strips around `at_s` for a symptom's alert. `n_stored` samples of them have come."""

    alert: Alert
    at_s: float
    n_stored: int


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What the main process adds to a job. `known_alerts` are the stay's, as JSON."""

    device: str
    location: str
    settings: Settings
    unwritten: Sequence[ArchiveFile]
    since: float
    known_alerts: Sequence[str]
    now: float


class FoundAlert(NamedTuple):
    """A change of an alert. One that is raised has its evidence, as a packed view."""

    alert: Alert
    evidence: bytes | None = None


@dataclass(kw_only=True)
class Outcome:
    """What a job has found, up to the index `reached`. `tally` counts only the windows of which
    the live analysis saw nothing. `strips` is the evidence that a `SymptomJob` has made."""

    job: Job
    reached: int = 0
    resumption: Resumption | None = None
    has_more: bool = False
    results: list[Result] = field(default_factory=list)
    tally: RhythmTally = field(default_factory=RhythmTally)
    alerts: list[FoundAlert] = field(default_factory=list)
    saved_monitor: ArchiveFile | None = None
    strips: bytes | None = None
    has_failed: bool = False

    @classmethod
    def failure(cls, job: Job) -> "Outcome":
        """Return the outcome that gives up a job's signal."""
        start = job.start if isinstance(job, LateSignalJob) else 0
        return cls(job=job, reached=start + round(SLICE_S * job.fs_hz), has_failed=True)
