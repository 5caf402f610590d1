"""The sampling rate and the dropouts that a time column shows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamer.protocol.events import DAY_S
from streamer.protocol.frames import MAX_FS_HZ, MIN_FS_HZ
from streamer.records.recording import RecordError, Samples

TIME_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIX_TIMES_S = (1e9, 4e9)


@dataclass(frozen=True)
class Timing:
    """When a table's rows were sampled. `dropouts` maps a row to the samples missing before it."""

    fs_hz: float
    dropouts: dict[int, int]
    start_time_us: int | None


def read_timing(times: Iterator[Samples], unit: str | None) -> Timing:
    """Derive the timing from a time column, given in pieces.

    `unit` is a key of `TIME_UNITS_S`, `clock` for times of day in seconds, or None to infer it.
    """
    row, count, total, longest = 0, 0, 0.0, 0.0
    first, previous = np.nan, np.empty(0)
    jumps: dict[int, float] = {}
    for piece in times:
        held = np.concatenate([previous, piece])
        known = np.flatnonzero(np.isfinite(held))
        if len(known) < len(held) * 0.9:
            raise RecordError("its time column has empty cells: give the sampling rate with --fs")
        held = np.interp(np.arange(len(held)), known, held[known])
        steps = np.diff(held)
        if unit == "clock":
            steps[steps < -DAY_S / 2] += DAY_S
        if row == 0:
            count = -int(known[0])  # empty cells at the top do not count as steps
            if not (steps > 0).any():
                raise RecordError("its time column does not advance: give the rate with --fs")
            # Times are rounded, or shared by a whole packet, so steps vary without a dropout.
            first, longest = held[0], 1.5 * float(np.quantile(steps[steps > 0], 0.9))
        if (steps < -longest).any():
            raise RecordError("its time column runs backwards: give the sampling rate with --fs")
        regular = steps <= longest
        count, total = count + int(regular.sum()), total + float(steps[regular].sum())
        jumps |= {row + 1 - len(previous) + int(i): steps[i] for i in np.flatnonzero(~regular)}
        row, previous = row + len(piece), held[-1:]
    if total <= 0:
        raise RecordError("its time column does not advance: give the rate with --fs")
    step = total / count
    unit_s = TIME_UNITS_S.get(unit, 1.0) if unit else _infer_unit_s(step, longest)
    if max(jumps.values(), default=0) * unit_s > DAY_S:
        raise RecordError("its time column leaps by more than a day: split it, or give --fs")
    fs_hz = 1 / (step * unit_s)
    is_whole = abs(fs_hz - round(fs_hz)) < 2e-4 * fs_hz
    is_unix = _UNIX_TIMES_S[0] < first * unit_s < _UNIX_TIMES_S[1]
    return Timing(
        fs_hz=float(round(fs_hz, 0 if is_whole else 4)),
        dropouts={row: round(jump / step) - 1 for row, jump in jumps.items()},
        start_time_us=round(first * unit_s * 1e6) if is_unix else None,
    )


def _infer_unit_s(step: float, longest: float) -> float:
    if step == 1 and longest == 1.5:
        raise RecordError(
            "its time column counts in ones, which may be samples or milliseconds: "
            "give the sampling rate with --fs"
        )
    for unit_s in TIME_UNITS_S.values():
        if 0.99 * MIN_FS_HZ <= 1 / (step * unit_s) <= 1.01 * MAX_FS_HZ:
            return unit_s
    raise RecordError("its time column gives no rate that suits an ECG: give the rate with --fs")
