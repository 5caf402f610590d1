"""Cutting one session's ordered samples into filtered 10-second windows."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from streamer.dsp.filters.baseline_wander import STEP, subtract_baseline
from streamer.dsp.filters.chain import FilterChain, FilterChainState
from streamer.dsp.holes import BRIDGED_S, Holes
from streamer.dsp.sample_buffer import SampleBuffer, SampleRun, first_sample
from streamer.dsp.signal import FS_HZ, Floats, join, no_samples, samples
from streamer.dsp.timing import StageTimer, untimed
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S, Window
from streamer.protocol.samples import PackedSamples
from streamer.state import Document, State, upgrades

_HISTORY_S = 2  # filtered signal kept before a window, as context for its first beats
_HISTORY, _LENGTH = samples(_HISTORY_S), samples(WINDOW_S)


class WindowCutterState(State, tag="window_cutter/3", kw_only=True):
    """`number` counts hops to the next window. Positions are indices of input samples.

    `raw` holds the input from `raw_from` on, and `gaps` the spans that never arrived. `off` has
    the spans in which some leads were off. `denoised` starts at `output_from`, which is an index at
    `FS_HZ`. The first point of its `baseline` lies `baseline_phase` samples before that.
    """

    number: int
    raw: list[SampleRun]
    raw_from: int
    gaps: list[tuple[int, int]]
    off: list[tuple[int, int, tuple[str, ...]]]
    filters: FilterChainState
    filtered_to: int
    denoised: Floats
    baseline: Floats
    baseline_phase: int
    output_from: int


@upgrades("window_cutter/1")
def _add_leads_off(old: Document) -> Document:
    return old | {"tag": "window_cutter/2", "off": []}


@upgrades("window_cutter/2")
def _pack_the_signal(old: Document) -> Document:
    """Version 2 has microvolts lead by lead, and every sample of the baseline."""
    del old["raw_to"]
    data = b"".join(piece.T.tobytes() for piece in old["raw"])
    length = old["baseline"].shape[1]
    places = np.arange(-(-length % 3), length + 1 if length else 0, 3)
    return old | {
        "tag": "window_cutter/3",
        "raw": [{"tag": "sample_run/1", "pieces": [data], "uv_per_lsb": ()}] if data else [],
        "baseline": old["baseline"].take(places, axis=1, mode="clip"),
        "baseline_phase": -length % 3,
    }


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
        self._fs, self._hop = Fraction(str(fs_hz)), Fraction(str(hop_s))
        self._ratios = (*self._fs.as_integer_ratio(), *self._hop.as_integer_ratio())
        self._restart(0)

    def push(
        self, index: int, raw: PackedSamples, leads_off: tuple[str, ...] = ()
    ) -> Iterable[Window]:
        """Take samples that start at `index`, and give the windows that they complete. Go through
        those before the next call.

        Samples between the previous piece and `index` are a gap. `leads_off` must be NaN in `raw`.
        """
        if index != self._raw.end or leads_off:
            return self._push_with_losses(index, raw, leads_off)
        self._raw.append(raw)
        return self._complete_windows() if self._complete_at <= self._raw.end else ()

    def resume_at(self, index: int) -> None:
        """Forget the signal, and go on with the first window that starts at or after `index`."""
        self._restart(math.ceil(index / self._fs / self._hop))

    def finish(self) -> Iterator[Window]:
        """End the session, and yield the windows whose whole 10 s have arrived."""
        if self._stop <= self._raw.end:
            self._advance(self._raw.end, final=True)
        while self._stop <= self._raw.end:
            if window := self._cut():
                yield window

    def _restart(self, number: int) -> None:
        self._go_to(number)
        self._filtered_to, self._first_output = self._start, self._output_start
        phase = max(0.0, float(self._first_output * self._fs / FS_HZ - self._start))
        self._raw = SampleBuffer(len(self._leads), self._start)
        self._filters = FilterChain(len(self._leads), self._fs_hz, phase)
        self._denoised = self._baseline = no_samples(len(self._leads))
        self._baseline_phase = 0
        self._gaps: list[tuple[int, int]] = []
        self._off: list[tuple[int, int, tuple[str, ...]]] = []

    def snapshot(self) -> WindowCutterState:
        return WindowCutterState(
            number=self._number,
            raw=self._raw.snapshot(),
            raw_from=self._raw.first,
            gaps=self._gaps,
            off=self._off,
            filters=self._filters.snapshot(),
            filtered_to=self._filtered_to,
            denoised=self._denoised,
            baseline=self._baseline,
            baseline_phase=self._baseline_phase,
            output_from=self._first_output,
        )

    def restore(self, state: WindowCutterState) -> None:
        self._go_to(state.number)
        self._raw = SampleBuffer(len(self._leads), state.raw_from, state.raw)
        self._gaps, self._off, self._filtered_to = state.gaps, state.off, state.filtered_to
        self._filters.restore(state.filters)
        self._denoised, self._first_output = state.denoised, state.output_from
        self._baseline, self._baseline_phase = state.baseline, state.baseline_phase

    def _go_to(self, number: int) -> None:
        """Place the next window. Whole numbers are ten times as quick as fractions."""
        fs, per_fs, hop, per_hop = self._ratios
        start, unit = number * hop, per_hop * per_fs
        self._number, self._start_s = number, round(start / per_hop, 6)
        self._start = start * fs // unit
        self._stop = (start + WINDOW_S * per_hop) * fs // unit
        self._complete_at = (start + (WINDOW_S + LOOK_AHEAD_S) * per_hop) * fs // unit
        index, rest = divmod(start * FS_HZ, per_hop)
        self._output_start = round(number * self._hop * FS_HZ) if rest else index

    def _push_with_losses(
        self, index: int, raw: PackedSamples, leads_off: tuple[str, ...]
    ) -> Iterator[Window]:
        if index > self._raw.end:
            yield from self._skip_to(index, first_sample(raw, len(self._leads)))
        if leads_off:
            goes_on = self._off and self._off[-1][1:] == (index, leads_off)
            start = self._off.pop()[0] if goes_on else index
            self._off.append((start, index + self._raw.count(raw), leads_off))
        self._raw.append(raw, skipped=self._raw.end - index)
        yield from self._complete_windows()

    def _skip_to(self, index: int, after: Floats) -> Iterator[Window]:
        """Fill a gap with missing samples, or a tiny one with a line to the sample `after` it.
        Of a long gap, only the two ends are computed."""
        end = self._raw.end
        if (count := index - end) <= BRIDGED_S * self._fs_hz:
            before = self._raw.read(end - 1, end)[0] if self._raw.first < end else after
            shares = np.arange(1, count + 1, dtype=np.float32) / (count + 1)
            yield from self._fill_gap(before * (1 - shares) + after * shares)
            return
        reach = math.ceil((WINDOW_S + LOOK_AHEAD_S) * self._fs)
        if count > 2 * reach:
            yield from self._fill_gap(np.full((len(self._leads), reach), np.nan, np.float32))
            self._restart(math.floor((index / self._fs - WINDOW_S) / self._hop) + 1)
        count = index - self._raw.end
        yield from self._fill_gap(np.full((len(self._leads), count), np.nan, np.float32))

    def _fill_gap(self, signal: Floats) -> Iterator[Window]:
        self._gaps.append((self._raw.end, self._raw.end + signal.shape[1]))
        self._raw.append(PackedSamples.of(signal.T))
        return self._complete_windows()

    def _complete_windows(self) -> Iterator[Window]:
        while self._complete_at <= self._raw.end:
            self._advance(self._complete_at)
            if window := self._cut():
                yield window

    def _advance(self, index: int, final: bool = False) -> None:
        with self._timer("filter"):
            raw, _ = self._raw.read(self._filtered_to, index)
            denoised, baseline = self._filters.push(raw, final)
        self._filtered_to = index
        self._denoised = join(self._denoised, denoised)
        self._baseline = join(self._baseline[:, :-1], baseline)

    def _cut(self) -> Window | None:
        """Move on by one window, and return it unless all of it was lost."""
        start, stop, gaps, off = self._start, self._stop, self._gaps, self._off
        offset = self._output_start - self._first_output
        raw, has_missing = self._raw.read(start, stop)
        window = Window(
            start_s=self._start_s,
            end_s=round(self._start_s + WINDOW_S, 6),
            leads=self._leads,
            fs_hz=self._fs_hz,
            raw=raw,
            has_missing=has_missing,
            denoised=self._denoised,
            signal=subtract_baseline(self._denoised, self._baseline, self._baseline_phase),
            inside=slice(offset, min(offset + _LENGTH, self._denoised.shape[1])),
            holes=self._holes() if gaps else (),
            coverage=self._coverage(raw) if gaps or has_missing else 1.0,
            leads_off=self._leads_off() if off else (),
        )
        self._go_to(self._number + 1)
        self._forget()
        return None if gaps and any(low <= start and stop <= high for low, high in gaps) else window

    def _holes(self) -> Holes:
        """Later holes are left out, because whether they are known depends on the frames' size."""
        fs_hz = self._fs_hz
        return tuple(
            (low / fs_hz, high / fs_hz)
            for low, high in self._gaps
            if high - low > BRIDGED_S * fs_hz and low < self._complete_at
        )

    def _leads_off(self) -> tuple[str, ...]:
        spans = (off for low, high, off in self._off if low < self._stop and self._start < high)
        return tuple(dict.fromkeys(lead for off in spans for lead in off))

    def _coverage(self, raw: Floats) -> float:
        """A sample that no lead has did not arrive, unless all leads were said to be off."""
        is_lost, start = np.isnan(np.fmax.reduce(raw, axis=0)), self._start
        for low, high, _ in self._off:
            is_lost[max(0, low - start) : max(0, high - start)] = False
        for low, high in self._gaps:
            is_lost[max(0, low - start) : max(0, high - start)] = True
        return round(1 - int(np.count_nonzero(is_lost)) / len(is_lost), 5)

    def _forget(self) -> None:
        """Drop the samples that no later window needs."""
        start = self._start
        self._raw.forget_before(start)
        if self._gaps or self._off:
            self._gaps = [gap for gap in self._gaps if start - gap[1] < _HISTORY_S * self._fs_hz]
            self._off = [span for span in self._off if span[1] > start]
        spent = max(0, self._output_start - _HISTORY - self._first_output)
        spent_points, self._baseline_phase = divmod(self._baseline_phase + spent, STEP)
        self._denoised = self._denoised[:, spent:].copy()
        self._baseline = self._baseline[:, spent_points:].copy()
        self._first_output += spent
