"""What the service asks of a worker, and what it gets back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamer.service.messages import Entry, Outbound


@dataclass(frozen=True, kw_only=True)
class Standing:
    """What the service must know about a device between turns. Its fields are stored.

    `last_frame` is the `seq` of the newest frame that brought anything, and `stay` that of the
    last discharge. A device `is_spare` if forgetting it would lose nothing about a patient.
    `heard_at` and `result_at`, in Unix time, are when the last message came, and the frame behind
    the latest result. `unseen` has the `id`, `kind` and `ended` of the last urgent alert that
    ended by itself, unacknowledged.
    """

    is_online: bool = False
    is_ending: bool = False
    is_spare: bool = False
    last_frame: int = 0
    stay: int = 0
    heard_at: float = 0.0
    open_kinds: tuple[str, ...] = ()
    patient: str | None = None
    result_at: float | None = None
    unseen: dict[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Turn:
    """Some of one device's entries. Those up to `done` are a replay: their output is already out.

    `checkpoint` is where to start, if the worker does not hold the device. `save` asks for one,
    and `show` for the patient's view. With `release`, the worker then lets go of the device.
    """

    device: str
    entries: list[Entry]
    done: int = 0
    checkpoint: bytes | None = None
    save: bool = False
    show: bool = False
    release: bool = False


class Exhibit(NamedTuple):
    """The strips and the beats behind a raised alert, as a packed view."""

    alert: str
    is_clinical: bool
    packed: bytes


@dataclass(kw_only=True)
class Outcome:
    """The effects of a turn, which reach the disk together or not at all.

    `reports` pairs each message with its stay. `status` is None if it is unchanged, and `standing`
    while a replay is still under way. `counts` name a metric and a label. `cleared` are the ids of
    alerts. `view` is JSON, or empty if making it failed, and is not stored.
    """

    device: str
    done: int
    reports: list[tuple[Outbound, int]] = field(default_factory=list)
    refusals: list[tuple[str, str]] = field(default_factory=list)
    counts: list[tuple[str, str]] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)
    cleared: list[str] = field(default_factory=list)
    view: str | None = None
    status: str | None = None
    standing: Standing | None = None
    checkpoint: bytes | None = None
    is_held: bool = True
    is_gone: bool = False

    @property
    def must_be_stored(self) -> bool:
        """Most turns only add a frame to a window, which the journal can do again."""
        return bool(self.reports or self.refusals or self.status or self.checkpoint or self.is_gone)


@dataclass(frozen=True)
class Reply:
    """The outcomes of a batch of turns, and the seconds spent in each visit to a stage."""

    outcomes: list[Outcome]
    timings: dict[str, list[float]]


@dataclass(frozen=True)
class Complaint:
    """A worker cannot go on: its settings, or a checkpoint, cannot be used."""

    text: str
