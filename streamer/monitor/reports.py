"""What a detector makes of a window, and the point in the signal at which it does so."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from streamer.protocol.alert_kinds import Severity
from streamer.state import FrozenState


class SignalTime(FrozenState, tag="signal_time/1", frozen=True):
    """A point in a session's signal, and its UTC time if that is known."""

    session: str
    at_s: float
    time: str | None


@dataclass(frozen=True)
class Finding:
    """A detector's report that its condition began `duration_s` ago. It holds now, unless it was
    over `ended_s_ago`.

    `values` measure how bad it is, such as the rate or each lead's ST change, and `worse` says
    which way is bad. The worst of them over the episode becomes the cleared alert's `extreme`.
    `severity` is given only if it is lower than that of the kind.
    """

    duration_s: float
    message: str
    evidence: Mapping[str, object] = field(default_factory=dict)
    values: tuple[float, ...] = ()
    worse: Literal["higher", "lower"] = "higher"
    severity: Severity | None = None
    ended_s_ago: float = 0.0


@dataclass(frozen=True)
class Recovery:
    """A detector's report that its condition has ended: with its last finding, or `ended_s_ago`."""

    message: str
    ended_s_ago: float | None = None


Report = Finding | Recovery | None
"""None leaves the detector's alert as it is, open or not."""
