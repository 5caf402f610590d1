"""What a detector makes of a window, and the point in the signal at which it does so."""

from collections.abc import Callable, Mapping
from typing import Literal

from msgspec import Struct, structs

from streamer.protocol.alert_kinds import Severity
from streamer.state import FrozenState

Description = tuple[str, Mapping[str, object]]
"""An alert's message and its evidence."""


class SignalTime(FrozenState, tag="signal_time/1", frozen=True):
    """A point in a session's signal, and its UTC time if that is known."""

    session: str
    at_s: float
    time: str | None


class Finding(Struct, frozen=True):
    """A detector's report that its condition began `duration_s` ago. It holds now, unless it was
    over `ended_s_ago`.

    `values` measure how bad it is, such as the rate or each lead's ST change, and `worse` says
    which way is bad. The worst of them over the episode becomes the cleared alert's `extreme`.
    `severity` is given only if it is lower than that of the kind.

    Most findings only repeat an open alert, and nobody reads their words. Where those take time to
    write, give `describe` instead. It is called only for a new alert, before the next window, and
    what it returns replaces `message` and `evidence`.
    """

    duration_s: float
    message: str = ""
    evidence: Mapping[str, object] = {}
    values: tuple[float, ...] = ()
    worse: Literal["higher", "lower"] = "higher"
    severity: Severity | None = None
    ended_s_ago: float = 0.0
    describe: Callable[[], Description] | None = None

    def described(self) -> "Finding":
        """Return the finding with its message and all its evidence."""
        if self.describe is None:
            return self
        message, evidence = self.describe()
        return structs.replace(self, message=message, evidence=evidence, describe=None)


class Recovery(Struct, frozen=True):
    """A detector's report that its condition has ended: with its last finding, or `ended_s_ago`."""

    message: str
    ended_s_ago: float | None = None


Report = Finding | Recovery | None
"""None leaves the detector's alert as it is, open or not."""
