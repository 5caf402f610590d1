"""Finds the capacity: doubles the number of devices until a run fails, and then bisects."""

from collections.abc import Callable
from dataclasses import dataclass

from device_sim.load.report import Report

_RESOLUTION = 0.1

Step = Callable[[int], tuple[Report, str | None]]
"""Runs a number of devices. Returns the report, and a reason to stop the search or None."""


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """The result of a search for the capacity.

    `capacity` is the most devices that passed, or 0. `fails_at` is the fewest that failed, for the
    reasons in `limited_by`. `ending` says why the search stopped.
    """

    passed: bool
    capacity: int
    fails_at: int | None
    limited_by: list[str]
    ending: str
    steps: list[Report]


def find_capacity(step: Step, first: int, ceiling: int, max_steps: int) -> Capacity:
    """Start with `first` devices, and search until the capacity is known to within 10%."""
    steps: list[Report] = []
    devices, capacity, failed, ending = first, 0, None, None
    while ending is None:
        report, ending = step(devices)
        steps.append(report)
        if report.passed:
            capacity = devices
        else:
            failed = report
        if failed and failed.devices - capacity <= max(1, _RESOLUTION * capacity):
            ending = ending or "the search is complete"
        elif capacity >= ceiling:
            ending = ending or "it reached --up-to"
        elif len(steps) >= max_steps:
            ending = ending or "it reached --max-steps"
        devices = (capacity + failed.devices) // 2 if failed else min(2 * capacity, ceiling)
    return Capacity(
        passed=capacity > 0,
        capacity=capacity,
        fails_at=failed.devices if failed else None,
        limited_by=failed.failures if failed else [],
        ending=ending,
        steps=steps,
    )
