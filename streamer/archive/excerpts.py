"""Laying the chunks of a span on one grid of samples."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamer.archive.chunks import Chunk, ChunkHeader
from streamer.archive.errors import SpanError
from streamer.archive.reader import StayReader
from streamer.archive.spans import ALWAYS, Span
from streamer.protocol.events import format_time
from streamer.protocol.frames import MAX_LEADS
from streamer.protocol.leads import lead_key
from streamer.views.stay import Excerpt

_BLOCK_SAMPLES = 5000
# Within a session, samples are placed by their index, so that none is lost to a clock that drifts
# or jitters. Only a difference beyond this counts as a step of the clock.
_CLOCK_STEP_S = 10.0
_ROUNDING = 0.01  # of a sample: a span that begins this little after a sample still includes it


class _Placed(NamedTuple):
    """A chunk, and the row of the excerpt at which it begins."""

    row: int
    chunk: Chunk

    @property
    def end_row(self) -> int:
        return self.row + self.chunk.header.n_samples


def read_excerpt(reader: StayReader, span: Span) -> Excerpt | None:
    """Return a span's signal, or None if the stay, or the span's session, has none at any time.

    Raises `SpanError` if the sampling rate changes within the span.
    """
    columns = _Columns()
    first: _Placed | None = None
    for placed in _place(reader, span):
        first = first or placed
        columns.add(placed.chunk.header)
    if first is None:
        if (nearest := _nearest_chunk(reader, span)) is None:
            return None
        columns.add(nearest.header)
        origin_s = 0.0 if span.session is None else nearest.header.origin_s
        header, start_unix_s = nearest.header, origin_s + span.from_s
    else:
        header = first.chunk.header
        start_unix_s = header.unix_s - first.row / header.fs_hz
    n_samples, leads = _length(span, header.fs_hz), tuple(columns.leads.values())
    return Excerpt(
        fs_hz=header.fs_hz,
        leads=leads,
        n_samples=n_samples,
        start_unix_s=start_unix_s if header.is_dated or span.session is None else None,
        peak_uv=columns.peak_uv,
        uv_per_lsb=columns.uv_per_lsb(),
        blocks=lambda: _blocks(_place(reader, span), header.fs_hz, leads, n_samples),
    )


class _Columns:
    """What the chunks of a span have in common. `leads` are by their keys."""

    def __init__(self) -> None:
        self.leads: dict[str, str] = {}
        self.peak_uv = 0.0
        self._fs_hz: float | None = None
        self._steps_uv: dict[str, set[float]] = {}
        self._has_fractions = False

    def add(self, header: ChunkHeader) -> None:
        for lead, gain in zip(header.leads, header.uv_per_lsb, strict=True):
            self.leads.setdefault(key := lead_key(lead), lead)
            self._steps_uv.setdefault(key, set()).add(gain / header.divisor)
        if self._fs_hz not in (None, header.fs_hz) or len(self.leads) > MAX_LEADS:
            raise SpanError(
                f"the sampling rate or the leads change at {format_time(header.unix_s * 1e6)}: "
                "ask for a span before or after that, or for one session"
            )
        self._fs_hz, self.peak_uv = header.fs_hz, max(self.peak_uv, header.peak_uv)
        self._has_fractions |= np.dtype(header.dtype).kind == "f"

    def uv_per_lsb(self) -> tuple[float, ...] | None:
        smallest = {key: min(steps, key=abs) for key, steps in self._steps_uv.items()}
        ratios = [step / smallest[key] for key, steps in self._steps_uv.items() for step in steps]
        is_whole = all(math.isfinite(each) and math.isclose(each, round(each)) for each in ratios)
        return tuple(smallest.values()) if is_whole and not self._has_fractions else None


def _row_at(seconds: float, fs_hz: float) -> int:
    return math.ceil(seconds * fs_hz - _ROUNDING)


def _length(span: Span, fs_hz: float) -> int:
    if span.session is None:
        return _row_at(span.to_s - span.from_s, fs_hz)
    return _row_at(span.to_s, fs_hz) - _row_at(span.from_s, fs_hz)


def _place(reader: StayReader, span: Span) -> Iterator[_Placed]:
    """Yield the chunks that have a sample in the span, in order."""
    margin_s = _CLOCK_STEP_S * (span.session is None)
    origins_s: dict[str, float] = {}
    for chunk in reader.signal(Span(span.from_s - margin_s, span.to_s + margin_s, span.session)):
        header, origin_s = chunk.header, 0.0
        if span.session is None:
            origin_s = origins_s.get(header.session, math.inf)
            if abs(header.origin_s - origin_s) > _CLOCK_STEP_S or header.unix_s <= span.from_s:
                origin_s = origins_s[header.session] = header.origin_s
        placed = _Placed(header.index - _row_at(span.from_s - origin_s, header.fs_hz), chunk)
        if placed.end_row > 0 and placed.row < _length(span, header.fs_hz):
            yield placed


def _nearest_chunk(reader: StayReader, span: Span) -> Chunk | None:
    names = reader.files(ALWAYS._replace(session=span.session))
    names.sort(key=lambda n: abs((n.first_s if span.session else n.from_unix_s) - span.from_s))
    return next((chunk for name in names for chunk in reader.chunks(name)), None)


def _blocks(
    chunks: Iterator[_Placed], fs_hz: float, leads: Sequence[str], n_samples: int
) -> Iterator[NDArray[np.float64]]:
    """Where chunks overlap, live signal wins over late signal, and otherwise the one that begins
    first. A chunk that has been added to the archive since the span was opened may not fit."""
    keys, ahead = [lead_key(lead) for lead in leads], next(chunks, None)
    current: list[tuple[_Placed, NDArray[np.float64]]] = []
    for first in range(0, n_samples, _BLOCK_SAMPLES):
        end = min(first + _BLOCK_SAMPLES, n_samples)
        # Chunks come in the order of their own clocks, which may differ a little from the grid.
        while ahead and ahead.row < end + 2 * _CLOCK_STEP_S * fs_hz:
            header = ahead.chunk.header
            if header.fs_hz == fs_hz and set(map(lead_key, header.leads)) <= set(keys):
                current.append((ahead, ahead.chunk.samples_uv()))
            ahead = next(chunks, None)
        block = np.full((end - first, len(keys)), np.nan)
        for placed, samples_uv in sorted(current, key=lambda e: e[0].chunk.header.is_late)[::-1]:
            low, high = max(first, placed.row), min(end, placed.end_row)
            if low < high:
                columns = [keys.index(lead_key(lead)) for lead in placed.chunk.header.leads]
                rows = slice(low - first, high - first)
                block[rows] = np.nan
                block[rows, columns] = samples_uv[low - placed.row : high - placed.row]
        current = [each for each in current if each[0].end_row > end]
        yield block
