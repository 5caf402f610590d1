"""Ten seconds of ECG on paper, always at 25 mm/s and 10 mm/mV."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.protocol.leads import TWELVE_LEADS
from streamer.reports.examples import STRIP_S
from streamer.reports.pages.fonts import BOLD, shortened
from streamer.reports.pages.scripts import plain
from streamer.reports.pages.sheet import BLUE, INK, LEFT, SOFT, WIDTH, Point, Sheet
from streamer.reports.tracings import FEW_LEADS, Tracing
from streamer.reports.words import Clock

MM_PER_S, MM_PER_UV = 25.0, 0.01

_TRACE_LEFT = LEFT + WIDTH - STRIP_S * MM_PER_S  # the calibration pulse stands before it
_LABELS_HEIGHT, _TIMES_HEIGHT, _SQUARE = 5, 4.0, 5
_LEAST_ABOVE, _LEAST_BELOW, _MOST_ROOM = 10, 5, 60
_TRACE, _SMALL_SQUARES, _LARGE_SQUARES = "#000000", "#f6d5d2", "#e59f99"
_NAMED_GAP_S = 0.8  # a shorter gap has no room for its words


class _Cell(NamedTuple):
    """The part of one lead that a row shows. `from_s` is counted from the start of the strip."""

    lead: str
    from_s: float
    signal_uv: NDArray[np.float32]


@dataclass
class _Row:
    """`above` and `below` are the room around the row's zero line."""

    cells: list[_Cell]
    above: int = _LEAST_ABOVE
    below: int = _LEAST_BELOW

    def reach(self) -> tuple[float, float]:
        """Return how far the traces go above and below zero."""
        values = np.nan_to_num(np.concatenate([[0.0], *(cell.signal_uv for cell in self.cells)]))
        return float(values.max()) * MM_PER_UV, -float(values.min()) * MM_PER_UV


class EcgPaper:
    """One strip of a tracing. Rows get the room that they need. If that is more than
    `most_height`, the traces run into each other, as on any ECG, and are never scaled down."""

    def __init__(self, tracing: Tracing, number: int, most_height: float) -> None:
        self._tracing = tracing
        self._start = tracing.example.start.after(number * STRIP_S)
        leads = list(tracing.signals_uv)
        if len(leads) > FEW_LEADS and number < tracing.example.n_strips - 1:
            leads = [tracing.rhythm_lead]  # a page holds all leads only once
        self._rows = [
            _Row([self._cell(lead, number, *part) for lead, *part in cells])
            for cells in _arrangement(leads, tracing.rhythm_lead)
        ]
        for row in self._rows:
            above, below = (
                min(_MOST_ROOM, _SQUARE * math.ceil(mm / _SQUARE)) for mm in row.reach()
            )
            row.above, row.below = max(row.above, above), max(row.below, below)
        while self.height > most_height:
            row = max(self._rows, key=lambda each: each.above + each.below)
            if row.above - _LEAST_ABOVE >= row.below - _LEAST_BELOW:
                row.above -= _SQUARE
            else:
                row.below -= _SQUARE

    @property
    def height(self) -> float:
        return _LABELS_HEIGHT + sum(row.above + row.below for row in self._rows) + _TIMES_HEIGHT

    @property
    def is_blank(self) -> bool:
        return not any(np.isfinite(cell.signal_uv).any() for r in self._rows for cell in r.cells)

    def draw(self, sheet: Sheet, top: float, clock: Clock) -> None:
        bottom = top + self.height - _TIMES_HEIGHT
        _draw_grid(sheet, top, bottom)
        y, is_cut = top + _LABELS_HEIGHT, False
        for row in self._rows:
            zero, (above, below) = y + row.above, row.reach()
            is_cut |= zero - above < top or zero + below > bottom
            with sheet.clipped(LEFT, top, WIDTH, bottom - top):
                sheet.lines([_calibration(zero)], _TRACE, 0.25)
                for cell in row.cells:
                    self._draw_cell(sheet, cell, zero)
            y = zero + row.below
        self._draw_beats(sheet, top)
        self._draw_mark(sheet, top)
        self._draw_times(sheet, bottom, clock)
        scale = "Cut off at the paper's edge. " * is_cut + "25 mm/s, 10 mm/mV"
        sheet.text(LEFT + WIDTH, bottom + 2.9, scale, 6.5, INK if is_cut else SOFT, align="right")

    def _cell(self, lead: str, number: int, from_s: float, to_s: float) -> _Cell:
        tracing = self._tracing
        first, end = (round((number * STRIP_S + each) * tracing.fs_hz) for each in (from_s, to_s))
        signal_uv = np.full(end - first, np.nan, np.float32)
        kept_uv = tracing.signals_uv[lead][first:end]
        signal_uv[: len(kept_uv)] = kept_uv
        return _Cell(lead, from_s, signal_uv)

    def _draw_cell(self, sheet: Sheet, cell: _Cell, zero: float) -> None:
        left, mm_per_sample = _TRACE_LEFT + cell.from_s * MM_PER_S, MM_PER_S / self._tracing.fs_hz
        xs = (left + mm_per_sample * np.arange(len(cell.signal_uv))).tolist()
        ys = (zero - (MM_PER_UV * cell.signal_uv.astype(np.float64)).clip(-300, 300)).tolist()
        is_present = np.isfinite(cell.signal_uv)
        stretches = (zip(xs[a:b], ys[a:b], strict=True) for a, b in _stretches(is_present))
        sheet.lines(stretches, _TRACE, 0.22)
        for first, end in _stretches(~is_present):
            if end - first >= _NAMED_GAP_S * self._tracing.fs_hz:
                middle = left + mm_per_sample * (first + end) / 2
                sheet.text(middle, zero + 1, "no signal", 7, SOFT, align="centre")
        if cell.from_s:
            sheet.lines([[(left, zero - 4), (left, zero + 4)]], BLUE, 0.25)
        name = shortened(plain(cell.lead), 40, 8, BOLD)
        # A row's first name stands under the calibration pulse, where it hides no ECG.
        x, y = (left + 1, zero - 6) if cell.from_s else (LEFT + 1, zero + 3.7)
        sheet.text(x, y, name, 8, BLUE, font=BOLD)

    def _x(self, at_s: float) -> float:
        return _TRACE_LEFT + (at_s - self._start.at_s) * MM_PER_S

    def _draw_beats(self, sheet: Sheet, top: float) -> None:
        for r_s, label in self._tracing.beats:
            if 0 <= r_s - self._start.at_s < STRIP_S:
                if label == "N":
                    sheet.text(self._x(r_s), top + 4, label, 7, SOFT, align="centre")
                else:
                    sheet.text(self._x(r_s), top + 4, label, 8, INK, font=BOLD, align="centre")

    def _draw_mark(self, sheet: Sheet, top: float) -> None:
        if marked_s := self._tracing.example.marked_s:
            left = max(self._x(marked_s[0]) - 1, _TRACE_LEFT)
            right = min(self._x(marked_s[1]) + 1, LEFT + WIDTH)
            if left < right:
                sheet.box(left, top, right - left, 1.1, BLUE)
                if self._tracing.example.is_symptom:
                    x = self._x(marked_s[0])
                    sheet.lines([[(x, top), (x, top + self.height - _TIMES_HEIGHT)]], BLUE, 0.25)

    def _draw_times(self, sheet: Sheet, bottom: float, clock: Clock) -> None:
        start_s = self._start.clock_s
        first_s = math.ceil(start_s - 1e-3)
        for clock_s in range(first_s, first_s + 7, 2):
            x = _TRACE_LEFT + (clock_s - start_s) * MM_PER_S
            sheet.lines([[(x, bottom), (x, bottom + 3)]], SOFT, 0.15)
            text = clock.full(clock_s) if clock_s == first_s else clock.time_of_day(clock_s)
            sheet.text(x + 0.8, bottom + 2.9, text, 6.5, SOFT)


def _arrangement(leads: list[str], rhythm_lead: str) -> list[list[tuple[str, float, float]]]:
    """Return each row's leads, with their parts of the strip. Many leads stand in columns that
    follow each other in time, over one whole lead, as on a 12-lead ECG."""
    if len(leads) <= FEW_LEADS:
        return [[(lead, 0.0, STRIP_S)] for lead in leads]
    n_columns = 2 if len(leads) <= 8 else 4
    main, further = leads[: len(TWELVE_LEADS)], leads[len(TWELVE_LEADS) :]
    n_rows, part_s = math.ceil(len(main) / n_columns), STRIP_S / n_columns
    rows = [main[number::n_rows] for number in range(n_rows)]
    rows += [further[first : first + n_columns] for first in range(0, len(further), n_columns)]
    cells = [[(lead, n * part_s, (n + 1) * part_s) for n, lead in enumerate(row)] for row in rows]
    return [*cells, [(rhythm_lead, 0.0, STRIP_S)]]


def _stretches(holds: NDArray[np.bool_]) -> Iterator[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).tolist()
    return zip(edges[::2], edges[1::2], strict=True)


def _calibration(zero: float) -> list[Point]:
    """1 mV for 0.2 s."""
    rise, fall, high = LEFT + 2.5, LEFT + 2.5 + 0.2 * MM_PER_S, zero - 1000 * MM_PER_UV
    return [
        (rise - 1.5, zero),
        (rise, zero),
        (rise, high),
        (fall, high),
        (fall, zero),
        (fall + 1.5, zero),
    ]


def _draw_grid(sheet: Sheet, top: float, bottom: float) -> None:
    for step, colour, width in ((1, _SMALL_SQUARES, 0.08), (_SQUARE, _LARGE_SQUARES, 0.15)):
        xs = (LEFT + each for each in range(0, round(WIDTH) + 1, step))
        ys = (top + each for each in range(0, round(bottom - top) + 1, step))
        upright = [[(x, top), (x, bottom)] for x in xs]
        sheet.lines([*upright, *([(LEFT, y), (LEFT + WIDTH, y)] for y in ys)], colour, width)
