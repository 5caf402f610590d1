"""The report of one run, and the rules for passing."""

from dataclasses import dataclass

from device_sim.load.delays import Percentiles
from device_sim.load.receipts import Receipts
from device_sim.load.tracker import Windows
from device_sim.load.usage import Usage


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The limits that a run must meet.

    `wait_s` is how long to wait for the service and the broker. `p99_s`, if given, limits the 99th
    percentile of the latency, and `lateness_s` that of how late the simulator sends frames.
    """

    wait_s: float = 15.0
    p99_s: float | None = None
    lateness_s: float = 0.5

    def __post_init__(self) -> None:
        named = {"--wait": self.wait_s, "--max-p99": self.p99_s, "--max-lateness": self.lateness_s}
        for name, value in named.items():
            if value is not None and not 0 < value <= 3600:
                raise ValueError(f"{name} must be above 0 and at most 3600 s, not {value}")


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """How well the simulator itself kept up.

    `lateness_s` is how long after their due time frames were handed to the connection.
    `stolen_cores` is the CPU that a hypervisor withheld from the simulator's machine.
    """

    frames_planned: int
    frames_sent: int
    cpu_cores: float
    stolen_cores: float
    lateness_s: Percentiles | None
    kept_up: bool


@dataclass(frozen=True, kw_only=True)
class Report:
    """The result of one run.

    `errors` counts the service's error messages by code. If `usage` is None, `usage_unknown` says
    why. `receipts` is None if none was asked for. `stagger_s` is the span over which the devices
    started, and `connections` counts those on which they sent.
    """

    passed: bool
    failures: list[str]
    devices: int
    duration_s: float
    signal: str
    leads: list[int]
    fs_hz: list[float]
    frame_s: float
    hop_s: float
    stagger_s: float
    connections: int
    windows: Windows
    latency_s: Percentiles | None
    receipts: Receipts | None
    errors: dict[str, int]
    simulator: Simulator
    usage: Usage | None
    usage_unknown: str | None


def find_failures(
    windows: Windows,
    latency_s: Percentiles | None,
    simulator: Simulator,
    limits: Limits,
    receipts: Receipts | None = None,
) -> list[str]:
    """Return why a run with these figures does not pass."""
    failures = []
    if not windows.expected:
        failures.append("no window could be expected from the frames that were sent")
    elif not windows.received and not windows.unexpected:
        failures.append("no service answered: check that one runs on this broker and prefix")
    if windows.lost:
        failures.append(f"{windows.lost} of {windows.expected} windows were lost")
    if windows.unexpected:
        failures.append(f"{windows.unexpected} windows were not expected: check --hop")
    if limits.p99_s and latency_s and latency_s.p99 >= limits.p99_s:
        failures.append(f"the p99 latency of {latency_s.p99:.3f} s is not under {limits.p99_s:g} s")
    if receipts and receipts.has_archive and receipts.samples_missing and windows.received:
        failures.append(
            f"{receipts.samples_missing} of {receipts.samples_sent} samples have no receipt"
            + ": let the account read receipts, or give --receipt-every 0" * (not receipts.answered)
        )
    if not simulator.kept_up:
        failures.append("the frames were not sent on time: the simulator or the broker fell behind")
    return failures
