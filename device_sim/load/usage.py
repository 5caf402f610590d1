"""What a run cost the service, from the readings of its metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import linear_regression

from device_sim.load.meter import Reading
from device_sim.load.plan import Plan

_LEAST_STEADY_S = 3.0
_LEAST_TREND_S = 30.0
_FLAT_SHARE, _FLAT_MB = 0.05, 5.0

Shares = dict[str, float]
"""A figure for each role (`main`, `worker`, and `broker` if that is embedded), for the `service`,
which is the first two, and for the `total`."""


@dataclass(frozen=True, kw_only=True)
class Memory:
    """Resident megabytes of 10^6 bytes. `per_device_mb` is the peak's excess over the base.

    The trend is the service's, over the second half of the steady part, if that lasts 30 s. It
    `is_flat` if it adds under 5% of that excess, or under 5 MB.
    """

    base_mb: Shares
    peak_mb: Shares
    per_device_mb: Shares
    growth_mb_per_min: float | None
    is_flat: bool | None
    over_time: list[dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Usage:
    """The rates hold from `from_s` to `to_s`: the steady part, or else the whole of a short run."""

    is_steady: bool
    from_s: float
    to_s: float
    cpu_cores: Shares
    cpu_ms_per_device_s: Shares
    written_kb_per_device_s: Shares | None
    memory: Memory


def measure_usage(plan: Plan, base: Reading, readings: Sequence[Reading], start: float) -> Usage:
    """`base` is from before any load, and `start` the run's monotonic time.
    Raises `ValueError` if the readings cannot describe the run."""
    if any(b.cpu_s["main"] < a.cpu_s["main"] for a, b in pairwise(readings)):
        raise ValueError("the service restarted during the run")
    if readings[-1].frames == readings[0].frames:
        raise ValueError("the service at --http had none of the frames")
    low_s, high_s = plan.steady_s
    steady = [each for each in readings if low_s <= each.at - start <= high_s + 0.5]
    is_steady = bool(steady) and steady[-1].at - steady[0].at >= _LEAST_STEADY_S
    first, last = (steady[0], steady[-1]) if is_steady else (readings[0], readings[-1])
    span_s = last.at - first.at
    signal_s = plan.devices * (span_s if is_steady else plan.n_frames * plan.frame_s)
    cpu_s, written = _gain(first.cpu_s, last.cpu_s), _gain(first.written_bytes, last.written_bytes)
    return Usage(
        is_steady=is_steady,
        from_s=first.at - start,
        to_s=last.at - start,
        cpu_cores=_shares(cpu_s, 1 / span_s),
        cpu_ms_per_device_s=_shares(cpu_s, 1000 / signal_s),
        written_kb_per_device_s=_shares(written, 0.001 / signal_s) if written else None,
        memory=_memory(plan, base, readings, steady, start),
    )


def _memory(
    plan: Plan, base: Reading, readings: Sequence[Reading], steady: Sequence[Reading], start: float
) -> Memory:
    base_mb, series = _megabytes(base), [_megabytes(each) for each in readings]
    peak_mb = {role: max(each.get(role, 0) for each in series) for role in series[-1]}
    excess_mb = _gain(base_mb, peak_mb)
    half, growth_mb_per_min, is_flat = steady[len(steady) // 2 :], None, None
    if half and (span_s := half[-1].at - half[0].at) >= _LEAST_TREND_S:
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
        over_time=[{"at_s": r.at - start, **mb} for r, mb in zip(readings, series, strict=True)],
    )


def _megabytes(reading: Reading) -> Shares:
    return _shares(reading.resident_bytes, 1e-6)


def _gain(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, float]:
    return {role: value - before.get(role, 0) for role, value in after.items()}


def _shares(by_role: Mapping[str, float], scale: float) -> Shares:
    scaled = {role: value * scale for role, value in by_role.items()}
    total = sum(scaled.values())
    return scaled | {"service": total - scaled.get("broker", 0), "total": total}
