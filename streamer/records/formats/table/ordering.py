"""Putting swapped packets back and dropping repeated ones. A row's last number is its time."""

import numpy as np
from numpy.typing import NDArray

from streamer.protocol.events import DAY_S
from streamer.records.formats.table.spool import Spool
from streamer.records.recording import Samples

_HELD_ROWS = 8192  # a packet is put back if it is no more than this many rows late
_SHORTEST_PACKET = 4
_CLOCK_TURNS_S = (3600.0, DAY_S / 2, DAY_S)  # times without hours, without AM or PM, without a date
_TIMER_TURNS = (2.0**32,)  # a microcontroller's timer


def put_in_order(spool: Spool, is_clock: bool) -> tuple[Spool, list[str]]:
    """Return the rows in the order of their times, each with a time, and any warnings."""
    ordered = Spool(spool.width)
    held: Samples = np.empty((0, spool.width))
    was_swapped = False
    first_stamps = np.isfinite(spool.rows(0, _HELD_ROWS)[:, -1])
    stamped = np.flatnonzero(first_stamps)
    # A sparse stamp is on a packet's last row if a whole packet's rows lead up to the first one.
    stamp_is_last = len(stamped) > 1 and 0 < stamped[0] == stamped[1] - stamped[0] - 1
    for piece in spool.read():
        rows = np.concatenate([held, piece])
        times = rows[:, -1]
        _fill(times[::-1] if stamp_is_last else times)
        _unwrap(times, _CLOCK_TURNS_S if is_clock else _TIMER_TURNS)
        rows = rows[~_repeats(rows)]
        if (order := _order_of_swapped(rows[:, -1])) is not None:
            rows, was_swapped = rows[order], True
        ordered.write(rows[:-_HELD_ROWS])
        held = rows[-_HELD_ROWS:]
    ordered.write(held)
    notes = ["some rows were out of order, and are put back by their times"] if was_swapped else []
    if n_repeats := spool.n_rows - ordered.n_rows:
        notes.append(f"leaving out {n_repeats} rows that repeat earlier ones")
    return ordered, notes


def _fill(times: Samples) -> None:
    """Give each row without a time the one above it."""
    is_known = np.isfinite(times)
    times[:] = times[
        np.maximum.accumulate(np.where(is_known, np.arange(len(times)), is_known.argmax()))
    ]


def _unwrap(times: Samples, turns: tuple[float, ...]) -> None:
    """Carry on counting where a clock starts again from zero."""
    steps = np.diff(times)
    added = np.zeros(len(steps))
    for turn in turns:
        count = np.round(-steps / turn)
        slack = turn / 2 if turn == DAY_S else turn / 100
        fits = (count > 0) & (np.abs(steps + count * turn) < slack) & (added == 0)
        added[fits] = count[fits] * turn
    times[1:] += np.cumsum(added)


def _repeats(rows: Samples) -> NDArray[np.bool_]:
    """Mark the rows whose times and values were sent before."""
    order = np.argsort(rows[:, -1], kind="stable")
    times, values = rows[order, -1], np.nan_to_num(rows[order, :-1])
    starts = np.flatnonzero(np.diff(times, prepend=-np.inf) != 0)
    sizes = np.diff(starts, append=len(rows))
    usual = int(np.quantile(sizes, 0.25, method="lower"))
    is_repeat = np.zeros(len(rows), dtype=bool)
    if usual == 1:
        # Under a coarse or uneven clock, two true samples can share a time and a value. So a
        # repeat must be one of several in a row, unless the clock is otherwise even.
        same = (np.diff(times) == 0) & (np.diff(values, axis=0) == 0).all(axis=1)
        is_repeat[order[1:][same]] = True
        steps = np.diff(times[starts])
        if len(steps) and same.sum() == len(rows) - len(starts) and steps.max() < 1.5 * steps.min():
            return is_repeat if same.mean() < 0.01 else _after_a_step_back(is_repeat, rows[:, -1])
        return _after_a_step_back(is_repeat, rows[:, -1])
    if usual >= _SHORTEST_PACKET:
        is_multiple = (sizes > usual) & (sizes % usual == 0)
        for start, size in zip(starts[is_multiple], sizes[is_multiple], strict=True):
            packets = values[start : start + size].reshape(size // usual, usual, -1)
            if (packets == packets[0]).all() and (packets[0] != packets[0, 0]).any():
                is_repeat[order[start + usual : start + size]] = True
    return is_repeat


def _after_a_step_back(is_repeat: NDArray[np.bool_], times: Samples) -> NDArray[np.bool_]:
    """Keep the marks on unbroken runs of rows that begin where the time steps back."""
    run = np.cumsum(np.diff(is_repeat, prepend=False))
    steps_back = np.diff(times, prepend=-np.inf) < 0
    is_long = np.bincount(run)[run] > 1
    return is_repeat & is_long & np.isin(run, run[is_repeat & steps_back])


def _order_of_swapped(times: Samples) -> NDArray[np.intp] | None:
    """Return the order by time, if the late rows fit into holes. If not, their stamps jitter."""
    n_back = int((np.diff(times) < 0).sum())
    if not n_back:
        return None
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    at_joins = steps[np.diff(order) != 1]
    fits = len(at_joins) <= 3 * n_back and at_joins.min() > 0.6 * np.median(steps[steps > 0])
    return order if fits else None
