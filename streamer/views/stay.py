"""What is kept of one patient's stay, as reports, exports and the review page read it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, kw_only=True)
class Excerpt:
    """A span of ECG as it was sent, of any length.

    Each call of `blocks` yields its `n_samples` anew, as arrays of (samples, leads) in microvolts,
    with NaN where nothing arrived. `start_unix_s` is None if the signal has no date. `peak_uv` is
    at least the largest absolute value. If every sample is a whole number of counts of one size
    for each lead, `uv_per_lsb` has those sizes, which may be negative.
    """

    fs_hz: float
    leads: tuple[str, ...]
    n_samples: int
    start_unix_s: float | None
    peak_uv: float
    uv_per_lsb: tuple[float, ...] | None
    blocks: Callable[[], Iterator[NDArray[np.float64]]]

    def load(self) -> NDArray[np.float64]:
        """Return all of it as one array."""
        return np.concatenate([np.empty((0, len(self.leads))), *self.blocks()])


class TimedMessage(NamedTuple):
    """A published message. `clock_s` is the time of its `end_s`, or of an alert's `at_s`."""

    clock_s: float
    message: dict[str, Any]


class StayRecords(Protocol):
    """One patient's results, alerts and ECG, from `from_s` to `to_s`.

    Those two and every `clock_s` are Unix time if `is_dated`, and otherwise seconds from the start
    of the recording.
    """

    @property
    def device(self) -> str: ...

    @property
    def patient(self) -> str | None: ...

    @property
    def utc_offset_min(self) -> float | None: ...

    @property
    def is_dated(self) -> bool: ...

    @property
    def from_s(self) -> float: ...

    @property
    def to_s(self) -> float: ...

    def results(self) -> Iterator[TimedMessage]:
        """Yield the results and HRV messages that reach into the span, once each, oldest first."""

    def alerts(self) -> Sequence[TimedMessage]:
        """Return every change of each alert that was open during the span, as they were published.
        A retrospective alert is therefore later in the list than its `clock_s` suggests."""

    def ecg(self, session: str, from_s: float, to_s: float) -> Excerpt | None:
        """Return a session's ECG between two of its own times, or None if none of it is kept."""
