"""Tracks which windows the service has returned a result for, and with what latency."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from device_sim.load.delays import DelayHistogram
from device_sim.load.plan import Plan, Sender

_LOST_WINDOWS_LISTED = 10
_MAX_CODES = 32


@dataclass(frozen=True, kw_only=True)
class Windows:
    """The counts of a run's windows.

    `received` counts each expected window once, and `scored` counts those of them that have a
    score. An `unexpected` window belongs to this run, but starts at a time that does not fit the
    hop and the frames sent.
    """

    expected: int
    received: int
    lost: int
    duplicates: int
    unexpected: int
    scored: int
    first_lost: list[dict[str, object]]


class WindowTracker:
    """Matches the service's results to the windows that a run expects.

    Latency counts from when a frame was due, not from when it was sent, so a simulator that sends
    late cannot make the service look faster.
    """

    def __init__(self, plan: Plan, senders: Sequence[Sender]) -> None:
        self.received = 0
        self.latency = DelayHistogram()
        self.errors: Counter[str] = Counter()
        self._hop_s = plan.hop_s
        self._duplicates = self._unexpected = self._scored = 0
        self._devices = {
            sender.name: (sender, bytearray(sender.count_windows(plan.n_frames)))
            for sender in senders
        }

    @property
    def expected(self) -> int:
        """How many windows the frames sent so far complete."""
        return sum(sender.count_windows(sender.sent) for sender, _ in self._devices.values())

    @property
    def answered(self) -> set[str]:
        """The devices that have had a result."""
        return {name for name, (_, seen) in self._devices.items() if 1 in seen}

    def has_all(self, device: str) -> bool:
        """Tell whether a device has had the result of every window of the run."""
        return 0 not in self._devices[device][1]

    def add_result(self, device: str, result: Mapping[str, Any], at_s: float) -> None:
        """Count a result that arrived `at_s` into the run. Ignore other devices and sessions."""
        if device not in self._devices:
            return
        sender, seen = self._devices[device]
        if result.get("session") != sender.session:
            return
        window = self._window_number(result.get("start_s"), sender.count_windows(sender.sent))
        if window is None:
            self._unexpected += 1
        elif seen[window]:
            self._duplicates += 1
        else:
            seen[window] = 1
            self.received += 1
            self._scored += result.get("score") is not None
            self.latency.add(at_s - sender.completed_s(window))

    def add_error(self, device: str, error: Mapping[str, Any]) -> None:
        code = str(error.get("code"))
        if device in self._devices and (code in self.errors or len(self.errors) < _MAX_CODES):
            self.errors[code] += 1

    def windows(self) -> Windows:
        expected = self.expected
        lost: Iterator[dict[str, object]] = (
            {"device": name, "session": sender.session, "start_s": round(number * self._hop_s, 6)}
            for name, (sender, seen) in self._devices.items()
            if 0 in seen
            for number in range(sender.count_windows(sender.sent))
            if not seen[number]
        )
        return Windows(
            expected=expected,
            received=self.received,
            lost=expected - self.received,
            duplicates=self._duplicates,
            unexpected=self._unexpected,
            scored=self._scored,
            first_lost=list(islice(lost, _LOST_WINDOWS_LISTED)),
        )

    def _window_number(self, start_s: object, count: int) -> int | None:
        if not (isinstance(start_s, int | float) and 0 <= start_s < (count - 0.5) * self._hop_s):
            return None
        number = round(start_s / self._hop_s)
        return number if abs(number * self._hop_s - start_s) < 1e-5 else None
