"""Fitting a steady sample clock to timestamps.

A device samples evenly, but its stamps may be rounded, shared by a packet, or taken on arrival.
A stamp that is late is made up for by the next ones. After a loss, all stamps stay late.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamer.records.recording import RecordError, Samples

Rows = NDArray[np.intp]
_CATCH_UP_ROWS, _CATCH_UP_STAMPS = 1000, 8  # delayed stamps catch up within the longer of these


@dataclass(frozen=True)
class Fit:
    """`period` is in the unit of the stamps. `gaps` maps a row to the samples lost before it."""

    period: float
    gaps: dict[int, int]
    is_even: bool
    longest_step_back: float


def fit_clock(times: Samples) -> Fit:
    """Fit the times of consecutive rows."""
    rows, stamps = _packets(times)
    sizes, steps = np.diff(rows), np.diff(stamps)
    period = float(np.median(steps / sizes)) if len(steps) else 0.0
    if period < 0:
        raise RecordError("its time column runs backwards: sort the rows by time")
    if not period > 0:
        raise RecordError("its time column does not advance: give the rate with --fs")
    for _ in range(2):
        excess = steps - sizes * period
        usual = np.abs(excess) <= max(_jitter(excess, period), _rounding(steps, excess, period))
        if steps[usual].sum() > 0:
            period = float(steps[usual].sum() / sizes[usual].sum())
    for _ in range(2):
        excess = steps - sizes * period
        jitter = _jitter(excess, period)
        tolerance = max(jitter, _rounding(steps, excess, period))
        reach = max(_CATCH_UP_STAMPS, _CATCH_UP_ROWS // int(np.median(sizes))) if jitter else 1
        losses = _losses(stamps - rows * period, tolerance, reach)
        period = _slope(rows, stamps, list(losses)) or period
    packet = int(np.median(sizes))
    if (sizes == packet).mean() < 0.9 or jitter > packet * period:
        packet = 1
    gaps = {}
    for i, lost in losses.items():
        whole_packets = packet * round(lost / period / packet)
        fits = abs(whole_packets * period - lost) <= tolerance
        gaps[int(rows[i])] = max(1, whole_packets if fits else round(lost / period))
    return Fit(period, gaps, not jitter and packet == 1, float(-steps.min()))


def _packets(times: Samples) -> tuple[Rows, Samples]:
    """Return the first row of each packet, and its time counted from the first."""
    rows = np.flatnonzero(np.diff(times, prepend=-np.inf) != 0)
    if len(rows) > 32:
        lag, stamps = len(rows) // 16, times[rows]
        overall = np.median((stamps[lag:] - stamps[:-lag]) / (rows[lag:] - rows[:-lag]))
        steps = np.diff(stamps)
        is_apart = steps > overall
        # Rows that arrive together may be stamped one by one, a moment apart.
        if np.quantile(steps / np.diff(rows), 0.4) < overall / 2 and is_apart.sum() > 8:
            rows = rows[np.concatenate([[True], is_apart])]
    if len(rows) > 3 and rows[1] != np.median(np.diff(rows)):
        rows = rows[1:]  # the file starts within a packet, or its first stamp is missing
    return rows, times[rows] - times[0]


def _jitter(excess: Samples, period: float) -> float:
    """Return how late a stamp may be by chance. Only early ones tell, since no loss causes them."""
    early = -excess[excess < -period / 4]
    return 4 * float(np.median(early)) if len(early) else 0.0


def _rounding(steps: Samples, excess: Samples, period: float) -> float:
    """Return how late rounding makes a stamp: at 977 Hz, whole milliseconds often step by two."""
    tick = 10.0 ** np.round(np.log10(steps[steps > 0].min()))
    is_whole = np.abs(steps / tick - np.round(steps / tick)).max() < 0.01
    is_common = ((excess > tick / 4) & (excess < 1.01 * tick)).mean() > 0.003
    return max(period / 2, 1.5 * float(tick) if is_whole and is_common else 0.0)


def _losses(delays: Samples, tolerance: float, reach: int) -> dict[int, float]:
    """Return the stamps from which the least delay within `reach` stamps rises, and by how much."""
    floor = delays.copy()
    width = 1
    while width < reach:
        floor[:-width] = np.minimum(floor[:-width], floor[width:])
        width *= 2
    losses, previous = {}, 0
    for i in np.flatnonzero(np.diff(floor) > tolerance / (2 if reach > 1 else 1)) + 1:
        rise = float(floor[i] - delays[max(previous, i - width) : i].min())
        # Among the last stamps there are too few to catch up, so more is asked of them.
        is_last = reach > 1 and len(delays) - i < _CATCH_UP_STAMPS // 2
        if min(rise, 2 * (delays[i] - delays[i - 1])) > tolerance * (2 if is_last else 1):
            losses[int(i)], previous = rise, int(i)
    return losses


def _slope(rows: Rows, stamps: Samples, breaks: list[int]) -> float:
    """Return the least-squares period that the stretches between losses share, or 0."""
    stretch = np.searchsorted(breaks, np.arange(len(rows)), side="right")
    counts = np.bincount(stretch)
    x = rows - (np.bincount(stretch, rows) / counts)[stretch]
    y = stamps - (np.bincount(stretch, stamps) / counts)[stretch]
    return max(0.0, float((x * y).sum() / (x * x).sum())) if x.any() else 0.0
