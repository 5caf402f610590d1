"""Formats a load test's result as text or JSON."""

import json
from collections.abc import Iterator
from dataclasses import asdict

from device_sim.load.delays import Percentiles
from device_sim.load.ramp import Capacity
from device_sim.load.receipts import Receipts
from device_sim.load.report import Report
from device_sim.load.usage import ByRole, Usage

_COLUMNS = ("main", "worker", "service", "broker")
_NOTABLE_CORES = 0.01


def to_json(result: Report | Capacity) -> str:
    """Return the result as one JSON object, with numbers rounded to six significant digits."""
    text = json.dumps(asdict(result), allow_nan=False)
    return json.dumps(json.loads(text, parse_float=lambda x: float(f"{float(x):.6g}")), indent=1)


def failure_to_json(cause: str) -> str:
    """Return the JSON object for a test that could not start."""
    return json.dumps({"passed": False, "failures": [cause]})


def describe_run(report: Report) -> str:
    windows, simulator = report.windows, report.simulator
    leads, rates = ("/".join(f"{x:g}" for x in each) for each in (report.leads, report.fs_hz))
    lines = [
        f"{report.devices} devices for {report.duration_s:g} s: {report.signal}, {leads} lead(s), "
        f"{rates} Hz, {report.frame_s:g} s frames, {report.hop_s:g} s hop, starting over "
        f"{report.stagger_s:g} s, on {report.connections} connection(s)",
        f"Windows    {windows.expected} expected, {windows.received} received, {windows.lost} "
        f"lost, {windows.duplicates} duplicates, {windows.scored} with a score",
        f"Latency    {_delays(report.latency_s)}",
        *([_receipts(report.receipts)] if report.receipts else []),
        f"Simulator  {simulator.frames_sent} of {simulator.frames_planned} frames sent, "
        f"{simulator.cpu_cores:.3f} cores; late by {_delays(simulator.lateness_s)}",
    ]
    if simulator.stolen_cores >= _NOTABLE_CORES:
        lines.append(f"Stolen     {simulator.stolen_cores:.2f} cores, by this machine's hypervisor")
    if report.errors:
        lines.append("Refused    " + ", ".join(f"{n} {c!a}" for c, n in report.errors.items()))
    if report.usage:
        lines += _usage(report.usage)
    else:
        lines.append(f"The service's CPU and memory are unknown: {report.usage_unknown}")
    return "\n".join(
        [*lines, "PASSED" if report.passed else "FAILED: " + "; ".join(report.failures)]
    )


def describe_capacity(found: Capacity) -> str:
    limit = f"{found.fails_at} failed: {'; '.join(found.limited_by)}"
    if found.fails_at is None:
        return f"Capacity: at least {found.capacity} devices. No run failed, and {found.ending}."
    size = f"{found.capacity} devices" if found.capacity else "no run passed"
    return f"Capacity: {size} ({found.ending}). {limit}."


def _receipts(receipts: Receipts) -> str:
    missing = f"{receipts.samples_missing} samples without one"
    return (
        f"Receipts   {receipts.asked} asked for, {receipts.answered} answered, "
        f"{missing if receipts.has_archive else 'but the service has no archive'}; "
        f"{_delays(receipts.latency_s)}"
    )


def _delays(delays: Percentiles | None) -> str:
    if delays is None:
        return "nothing to measure"
    return ", ".join(f"{name} {1000 * value:.0f} ms" for name, value in asdict(delays).items())


def _usage(usage: Usage) -> Iterator[str]:
    memory, columns = usage.memory, [role for role in _COLUMNS if role in usage.cpu_cores]

    def row(label: str, by_role: ByRole, digits: int) -> str:
        return f"{label:<32}" + "".join(f"{by_role.get(role, 0):>9.{digits}f}" for role in columns)

    part = "Steady part" if usage.is_steady else "No steady part"
    title = f"{part}, {usage.from_s:.0f} to {usage.to_s:.0f} s"
    yield f"{title:<32}" + "".join(f"{role:>9}" for role in columns)
    yield row("  CPU, cores", usage.cpu_cores, 3)
    yield row("  CPU, ms a device-second", usage.cpu_ms_per_device_s, 3)
    if usage.written_kb_per_device_s:
        yield row("  Written, kB a device-second", usage.written_kb_per_device_s, 1)
    yield row("  Memory before, MB", memory.base_mb, 0)
    yield row("  Memory at its peak, MB", memory.peak_mb, 0)
    yield row("  Memory, MB a device", memory.per_device_mb, 3)
    if memory.growth_mb_per_min is None:
        yield "  The run is too short to tell whether memory is flat"
    else:
        trend = "flat" if memory.is_flat else "growing"
        yield f"  Memory is {trend}: {memory.growth_mb_per_min:+.1f} MB a minute in the second half"
