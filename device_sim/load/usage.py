"""The CPU, memory and disk writes that a run cost the service, from scrapes of its metrics."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import linear_regression

from device_sim.load.plan import Plan
from device_sim.load.scraper import Scrape

_MIN_STEADY_S = 3.0
_MIN_TREND_S = 30.0
_MAX_SCRAPES, _MIN_INTERVAL_S = 60, 5.0  # a scrape costs the service some milliseconds
_FLAT_SHARE, _FLAT_MB = 0.05, 5.0

ByRole = dict[str, float]
"""A value for each process role: `main`, `worker`, and `broker` if it is embedded. `service` is
the sum of the first two, and `total` the sum of all."""


@dataclass(frozen=True, kw_only=True)
class Memory:
    """Resident memory, in megabytes of 10^6 bytes.

    `per_device_mb` is the rise from base to peak, divided by the number of devices. The growth is
    measured over the second half of the steady part, if that half lasts at least 30 s. Memory
    `is_flat` if it grows there by under 5% of the rise, or by under 5 MB.
    """

    base_mb: ByRole
    peak_mb: ByRole
    per_device_mb: ByRole
    growth_mb_per_min: float | None
    is_flat: bool | None
    over_time: list[dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Usage:
    """The resources that a run used.

    The rates are measured from `from_s` to `to_s`. That is the steady part, or the whole run if it
    is too short to have one.
    """

    is_steady: bool
    from_s: float
    to_s: float
    cpu_cores: ByRole
    cpu_ms_per_device_s: ByRole
    written_kb_per_device_s: ByRole | None
    memory: Memory


def scrape_times_s(plan: Plan) -> list[float]:
    """Return evenly spaced times, including one at each end of the steady part."""
    low_s, high_s = plan.steady_s
    interval_s = max(_MIN_INTERVAL_S, high_s / _MAX_SCRAPES)
    times_s = {0.0, high_s}
    for start_s, stop_s in ((0, min(low_s, high_s)), (low_s, high_s)):
        count = math.ceil((stop_s - start_s) / interval_s)
        times_s.update(start_s + (stop_s - start_s) * n / count for n in range(count))
    return sorted(times_s)


def measure_usage(plan: Plan, base: Scrape, scrapes: Sequence[Scrape], start: float) -> Usage:
    """Work out what a run used. Raises `ValueError` if the scrapes cannot describe the run.

    `base` is a scrape from before any load, and `start` is the monotonic time of the run's start.
    """
    if any(b.cpu_s["main"] < a.cpu_s["main"] for a, b in pairwise(scrapes)):
        raise ValueError("the service restarted during the run")
    if scrapes[-1].frames == scrapes[0].frames:
        raise ValueError("the service at --http had none of the frames")
    low_s, high_s = plan.steady_s
    steady = [each for each in scrapes if low_s <= each.at - start <= high_s + 0.5]
    is_steady = bool(steady) and steady[-1].at - steady[0].at >= _MIN_STEADY_S
    first, last = (steady[0], steady[-1]) if is_steady else (scrapes[0], scrapes[-1])
    span_s = last.at - first.at
    signal_s = plan.devices * (span_s if is_steady else plan.n_frames * plan.frame_s)
    cpu_s, written = (
        _increase(first.cpu_s, last.cpu_s),
        _increase(first.written_bytes, last.written_bytes),
    )
    return Usage(
        is_steady=is_steady,
        from_s=first.at - start,
        to_s=last.at - start,
        cpu_cores=_with_totals(cpu_s, 1 / span_s),
        cpu_ms_per_device_s=_with_totals(cpu_s, 1000 / signal_s),
        written_kb_per_device_s=_with_totals(written, 0.001 / signal_s) if written else None,
        memory=_memory(plan, base, scrapes, steady, start),
    )


def _memory(
    plan: Plan, base: Scrape, scrapes: Sequence[Scrape], steady: Sequence[Scrape], start: float
) -> Memory:
    base_mb, series = _megabytes(base), [_megabytes(each) for each in scrapes]
    peak_mb = {role: max(each.get(role, 0) for each in series) for role in series[-1]}
    excess_mb = _increase(base_mb, peak_mb)
    half, growth_mb_per_min, is_flat = steady[len(steady) // 2 :], None, None
    if half and (span_s := half[-1].at - half[0].at) >= _MIN_TREND_S:
        sizes_mb = [_megabytes(each)["service"] for each in half]
        slope = linear_regression([each.at for each in half], sizes_mb).slope
        growth_mb_per_min = 60 * slope
        is_flat = slope * span_s < max(_FLAT_MB, _FLAT_SHARE * excess_mb["service"])
    return Memory(
        base_mb=base_mb,
        peak_mb=peak_mb,
        per_device_mb={role: size / plan.devices for role, size in excess_mb.items()},
        growth_mb_per_min=growth_mb_per_min,
        is_flat=is_flat,
        over_time=[{"at_s": r.at - start, **mb} for r, mb in zip(scrapes, series, strict=True)],
    )


def _megabytes(scrape: Scrape) -> ByRole:
    return _with_totals(scrape.resident_bytes, 1e-6)


def _increase(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, float]:
    return {role: value - before.get(role, 0) for role, value in after.items()}


def _with_totals(by_role: Mapping[str, float], scale: float) -> ByRole:
    scaled = {role: value * scale for role, value in by_role.items()}
    total = sum(scaled.values())
    return scaled | {"service": total - scaled.get("broker", 0), "total": total}
