"""The sampling rate and the gaps that a time column or a sample counter shows."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from streamer.protocol.frames import MIN_FS_HZ
from streamer.records.formats.table.clock_fit import fit_clock
from streamer.records.formats.table.spool import Spool
from streamer.records.limits import HIGHEST_FS_HZ
from streamer.records.recording import RecordError

TIME_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIX_TIMES_S = (1e9, 4e9)
_FITTED_ROWS = 1 << 18  # a long file is fitted in parts, to bound the memory
_OVERLAP_ROWS = 1 << 13
_LONGEST_STEP_BACK_S = 1.0


class ClockResetError(RecordError):
    """The rows are not one recording in order, so no stated rate makes them readable."""


@dataclass(frozen=True)
class Timing:
    """When a table's rows were sampled. `gaps` maps a row to the samples missing before it."""

    fs_hz: float
    gaps: dict[int, int] = field(default_factory=dict)
    start_time_us: int | None = None
    is_even: bool = True


def read_timing(spool: Spool, unit: str | None) -> Timing:
    """Derive the timing from the last column of rows that are in order.

    `unit` is a key of `TIME_UNITS_S`, `clock` for times of day in seconds, or None to infer it.
    """
    edges = np.linspace(0, spool.n_rows, spool.n_rows // _FITTED_ROWS + 2).astype(int).tolist()
    fits = []
    gaps: dict[int, int] = {}
    for start, stop in pairwise(edges):
        low = max(0, start - _OVERLAP_ROWS)
        times = spool.rows(low, stop + _OVERLAP_ROWS)[:, -1]
        if not (np.abs(times) < 1e20).all():
            raise RecordError("its time column is empty or holds no times: give the rate with --fs")
        fits.append(fit_clock(times))
        gaps |= {low + row: n for row, n in fits[-1].gaps.items() if start <= low + row < stop}
    periods = [fit.period for fit in fits]
    period, first = float(np.mean(periods)), float(spool.rows(0, 1)[0, -1])
    is_even = all(fit.is_even for fit in fits)
    unit_s = TIME_UNITS_S.get(unit, 1.0) if unit else _infer_unit_s(period, first)
    if max(fit.longest_step_back for fit in fits) * unit_s > _LONGEST_STEP_BACK_S:
        raise ClockResetError("its time column runs backwards: split the file where it does")
    if max(periods) > 1.05 * min(periods):
        raise ClockResetError("its sampling rate changes: split the file where it does")
    fs_hz = 1 / (period * unit_s)
    is_whole = abs(fs_hz - round(fs_hz)) < 2e-4 * fs_hz
    return Timing(
        fs_hz=float(round(fs_hz, 0 if is_whole else 4)),
        gaps=gaps,
        start_time_us=round(first * unit_s * 1e6) if _is_unix(first * unit_s) else None,
        is_even=is_even,
    )


def counter_gaps(spool: Spool) -> dict[int, int]:
    """Return the gaps that a sample counter in the last column shows. It may wrap around."""
    highest = max(np.nan_to_num(piece[:, -1]).max() for piece in spool.read())
    turn = 1 << int(highest).bit_length()
    gaps: dict[int, int] = {}
    for start in range(0, spool.n_rows, _FITTED_ROWS):
        counts = spool.rows(start, start + _FITTED_ROWS + 1)[:, -1]
        lost = (
            np.where(counts[1:] == 0, 0, np.diff(counts) - 1) if turn > 256 else np.diff(counts) - 1
        )
        lost = lost % turn
        gaps |= {start + 1 + int(i): int(lost[i]) for i in np.flatnonzero(lost >= 1)}
        if len(gaps) > spool.n_rows / 10:
            return {}  # it does not count samples
    return gaps


def _is_unix(time_s: float) -> bool:
    return _UNIX_TIMES_S[0] < time_s < _UNIX_TIMES_S[1]


def _infer_unit_s(period: float, first: float) -> float:
    if abs(period - 1) < 1e-9 and not _is_unix(first / 1000):
        raise RecordError(
            "its time column counts in ones, which may be samples or milliseconds: "
            "give the sampling rate with --fs"
        )
    for unit_s in TIME_UNITS_S.values():
        if 0.95 * MIN_FS_HZ <= 1 / (period * unit_s) <= 1.01 * HIGHEST_FS_HZ:
            return unit_s
    raise RecordError(
        f"its time column gives no rate from {MIN_FS_HZ:g} to {HIGHEST_FS_HZ:g} Hz, "
        "in seconds, milliseconds, microseconds or nanoseconds"
    )
