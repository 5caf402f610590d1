"""Cutting one session's ordered samples into filtered 10-second windows."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from streamer.dsp.filters.chain import FilterChain, FilterChainState
from streamer.dsp.holes import BRIDGED_S, Holes
from streamer.dsp.signal import FS_HZ, Floats, join, no_samples, samples
from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S, Window
from streamer.state import Document, State, upgrades

_HISTORY_S = 2  # filtered signal kept before a window, as context for its first beats
_HISTORY = samples(_HISTORY_S)


class WindowCutterState(State, tag="window_cutter/2", kw_only=True):
    """`number` counts hops to the next window. Positions are indices of input samples.

    `raw` holds the pieces of input from `raw_from` to `raw_to`, and `gaps` the spans that never
    arrived. `off` has the spans in which some leads were off. `denoised` and `baseline` start at
    `output_from`, which is an index at `FS_HZ`.
    """

    number: int
    raw: list[Floats]
    raw_from: int
    raw_to: int
    gaps: list[tuple[int, int]]
    off: list[tuple[int, int, tuple[str, ...]]]
    filters: FilterChainState
    filtered_to: int
    denoised: Floats
    baseline: Floats
    output_from: int


@upgrades("window_cutter/1")
def _add_leads_off(old: Document) -> Document:
    return old | {"tag": "window_cutter/2", "off": []}


class WindowCutter:
    """Turns samples into windows.

    The filters advance only when a window is complete, always to the same sample, so the output
    is the same to the last bit however the input is divided.
    """

    def __init__(
        self, leads: tuple[str, ...], fs_hz: float, hop_s: float, timer: StageTimer = untimed
    ) -> None:
        self._timer = timer
        self._leads = leads
        self._fs_hz = fs_hz
        # Exact arithmetic: an index can be too large for a float.
        self._fs = Fraction(str(fs_hz))
        self._hop = Fraction(str(hop_s))
        self._restart(0)

    def push(self, index: int, raw: Floats, leads_off: tuple[str, ...] = ()) -> Iterator[Window]:
        """Take (leads, samples) that start at `index`, and yield the windows they complete.

        Samples between the previous piece and `index` are a gap.
        """
        if leads_off:
            raw = raw.copy()
            raw[[self._leads.index(lead) for lead in leads_off]] = np.nan
        if index > self._end:
            yield from self._skip_to(index, raw[:, :1])
        if leads_off:
            goes_on = self._off and self._off[-1][1:] == (index, leads_off)
            start = self._off.pop()[0] if goes_on else index
            self._off.append((start, index + raw.shape[1], leads_off))
        yield from self._append(raw[:, self._end - index :] if index < self._end else raw)

    def resume_at(self, index: int) -> None:
        """Forget the signal, and go on with the first window that starts at or after `index`."""
        self._restart(math.ceil(index / self._fs / self._hop))

    def finish(self) -> Iterator[Window]:
        """End the session, and yield the windows whose whole 10 s have arrived."""
        if self._index_at(WINDOW_S) <= self._end:
            self._advance(self._end, final=True)
        while self._index_at(WINDOW_S) <= self._end:
            yield from self._cut()

    def _restart(self, number: int) -> None:
        self._go_to(number)
        self._first = self._filtered_to = self._end = self._index_at(0)
        self._first_output = self._output_at_start()
        phase = max(0.0, float(self._first_output * self._fs / FS_HZ - self._first))
        self._filters = FilterChain(len(self._leads), self._fs_hz, phase)
        self._denoised = self._baseline = no_samples(len(self._leads))
        self._raw: list[Floats] = []
        self._gaps: list[tuple[int, int]] = []
        self._off: list[tuple[int, int, tuple[str, ...]]] = []

    def snapshot(self) -> WindowCutterState:
        return WindowCutterState(
            number=self._number,
            raw=self._raw,
            raw_from=self._first,
            raw_to=self._end,
            gaps=self._gaps,
            off=self._off,
            filters=self._filters.snapshot(),
            filtered_to=self._filtered_to,
            denoised=self._denoised,
            baseline=self._baseline,
            output_from=self._first_output,
        )

    def restore(self, state: WindowCutterState) -> None:
        self._go_to(state.number)
        self._raw, self._first, self._end = state.raw, state.raw_from, state.raw_to
        self._gaps, self._off, self._filtered_to = state.gaps, state.off, state.filtered_to
        self._filters.restore(state.filters)
        self._denoised, self._baseline = state.denoised, state.baseline
        self._first_output = state.output_from

    def _go_to(self, number: int) -> None:
        self._number = number
        self._complete_at = self._index_at(WINDOW_S + LOOK_AHEAD_S)

    def _index_at(self, seconds: int) -> int:
        """Return the input index at `seconds` into the next window."""
        hop, fs = self._hop, self._fs  # as whole numbers, which is ten times quicker
        time = self._number * hop.numerator + seconds * hop.denominator
        return time * fs.numerator // (hop.denominator * fs.denominator)

    def _output_at_start(self) -> int:
        """Return the index at `FS_HZ` of the next window's start."""
        index, rest = divmod(self._number * self._hop.numerator * FS_HZ, self._hop.denominator)
        return round(self._number * self._hop * FS_HZ) if rest else index

    def _skip_to(self, index: int, after: Floats) -> Iterator[Window]:
        """Fill a gap with missing samples, or a tiny one with a line to the sample `after` it.
        Of a long gap, only the two ends are computed."""
        if (count := index - self._end) <= BRIDGED_S * self._fs_hz:
            before = self._raw[-1][:, -1:] if self._raw and self._raw[-1].size else after
            shares = np.arange(1, count + 1, dtype=np.float32) / (count + 1)
            self._gaps.append((self._end, index))
            yield from self._append(before * (1 - shares) + after * shares)
            return
        reach = math.ceil((WINDOW_S + LOOK_AHEAD_S) * self._fs)
        if index - self._end > 2 * reach:
            yield from self._append_gap(reach)
            self._restart(math.floor((index / self._fs - WINDOW_S) / self._hop) + 1)
        yield from self._append_gap(index - self._end)

    def _append_gap(self, count: int) -> Iterator[Window]:
        self._gaps.append((self._end, self._end + count))
        yield from self._append(np.full((len(self._leads), count), np.nan, np.float32))

    def _append(self, raw: Floats) -> Iterator[Window]:
        self._raw.append(raw)
        self._end += raw.shape[1]
        while self._complete_at <= self._end:
            self._advance(self._complete_at)
            yield from self._cut()

    def _advance(self, index: int, final: bool = False) -> None:
        with self._timer("filter"):
            denoised, baseline = self._filters.push(self._take(self._filtered_to, index), final)
        self._filtered_to = index
        self._denoised = join(self._denoised, denoised)
        self._baseline = join(self._baseline, baseline)

    def _cut(self) -> Iterator[Window]:
        start, end = self._index_at(0), self._index_at(WINDOW_S)
        offset = self._output_at_start() - self._first_output
        raw = self._take(start, end)
        window = Window(
            start_s=round(self._number * self._hop.numerator / self._hop.denominator, 6),
            leads=self._leads,
            fs_hz=self._fs_hz,
            raw=raw,
            denoised=self._denoised,
            baseline=self._baseline,
            inside=slice(offset, min(offset + samples(WINDOW_S), self._denoised.shape[1])),
            holes=self._holes() if self._gaps else (),
            coverage=self._coverage(raw, start),
            leads_off=tuple(
                {n: None for a, b, off in self._off if a < end and start < b for n in off}
            ),
        )
        is_empty = any(low <= start and end <= high for low, high in self._gaps)
        self._go_to(self._number + 1)
        self._forget()
        if not is_empty:
            yield window

    def _holes(self) -> Holes:
        """Later holes are left out, because whether they are known depends on the frames' size."""
        fs_hz = self._fs_hz
        return tuple(
            (low / fs_hz, high / fs_hz)
            for low, high in self._gaps
            if high - low > BRIDGED_S * fs_hz and low < self._complete_at
        )

    def _coverage(self, raw: Floats, start: int) -> float:
        """A sample that no lead has did not arrive, unless all leads were said to be off."""
        if not (self._gaps or np.isnan(raw[0].min())):
            return 1.0
        is_lost = np.isnan(np.fmax.reduce(raw, axis=0))
        for low, high, _ in self._off:
            is_lost[max(0, low - start) : max(0, high - start)] = False
        for low, high in self._gaps:
            is_lost[max(0, low - start) : max(0, high - start)] = True
        return round(1 - int(np.count_nonzero(is_lost)) / len(is_lost), 5)

    def _take(self, start: int, stop: int) -> Floats:
        return join(no_samples(len(self._leads)), *self._pieces(start, stop))

    def _pieces(self, start: int, stop: int) -> list[Floats]:
        """Return the input between two indices, in the pieces that it came in."""
        pieces, low = [], self._first
        for piece in self._raw:
            high = low + piece.shape[1]
            if start <= low < high <= stop:
                pieces.append(piece)
            elif start < high and low < stop:
                pieces.append(piece[:, max(0, start - low) : stop - low])
            low = high
        return pieces

    def _forget(self) -> None:
        """Drop the samples that no later window needs."""
        start = self._index_at(0)
        kept = self._pieces(start, self._end)
        self._raw = [piece.copy() for piece in kept[:1]] + kept[1:]  # frees the rest of that piece
        self._first = start
        self._gaps = [gap for gap in self._gaps if start - gap[1] < _HISTORY_S * self._fs_hz]
        self._off = [span for span in self._off if span[1] > start]
        spent = max(0, self._output_at_start() - _HISTORY - self._first_output)
        self._denoised = self._denoised[:, spent:].copy()
        self._baseline = self._baseline[:, spent:].copy()
        self._first_output += spent
