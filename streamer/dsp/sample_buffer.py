"""Raw samples, kept as they were sent until a window needs them in microvolts."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
from streamer.dsp.kernels.packed import float32_at, int16_at
from streamer.dsp.signal import Floats
from streamer.protocol.samples import MISSING, Gains, PackedSamples
from streamer.state import State

_MISSING_COUNT = MISSING["i16"]
_BLOCK = 256  # rows that stay in the fastest cache while each lead is taken from them


class SampleRun(State, tag="sample_run/1"):
    """Consecutive `PackedSamples` with the same gains."""

    pieces: list[bytes]
    uv_per_lsb: Gains

    def joined(self) -> bytes:
        if len(self.pieces) > 1:
            self.pieces = [b"".join(self.pieces)]
        return self.pieces[0]


class SampleBuffer:
    """The samples from index `first` to `end`. Counts take half the memory of microvolts."""

    def __init__(self, n_leads: int, first: int, runs: list[SampleRun] | None = None) -> None:
        self._n_leads = n_leads
        self._runs = runs or []
        self.first = first
        self.end = first + sum(len(run.joined()) // self._row_bytes(run) for run in self._runs)

    def snapshot(self) -> list[SampleRun]:
        return [SampleRun([b"".join(run.pieces)], run.uv_per_lsb) for run in self._runs]

    def count(self, samples: PackedSamples) -> int:
        """Return how many samples of each lead there are."""
        return len(samples.data) // self._row_bytes(samples)

    def append(self, samples: PackedSamples, skipped: int = 0) -> None:
        """Add samples at the end, without the first `skipped` of them."""
        runs, row_bytes = self._runs, self._row_bytes(samples)
        if not (data := samples.data[skipped * row_bytes :]):
            return
        if runs and runs[-1].uv_per_lsb == samples.uv_per_lsb:
            runs[-1].pieces.append(data)
        else:
            runs.append(SampleRun([data], samples.uv_per_lsb))
        self.end += len(data) // row_bytes

    def read(self, start: int, stop: int) -> tuple[Floats, bool]:
        """Return (leads, samples) in microvolts, and whether any of them is missing, as NaN."""
        signal = np.empty((self._n_leads, stop - start), np.float32)
        at, has_missing = self.first - start, False
        for run in self._runs:
            data = run.joined()
            has_missing |= _unpack(data, gain_array(run.uv_per_lsb), signal, at)
            at += len(data) // self._row_bytes(run)
        return signal, has_missing

    def forget_before(self, index: int) -> None:
        while self._runs and self.first < index:
            run = self._runs[0]
            data, row_bytes = run.joined(), self._row_bytes(run)
            run.pieces[0] = data[(index - self.first) * row_bytes :]
            self.first = min(index, self.first + len(data) // row_bytes)
            if not run.pieces[0]:
                del self._runs[0]

    def _row_bytes(self, samples: PackedSamples | SampleRun) -> int:
        return self._n_leads * (2 if samples.uv_per_lsb else 4)


def first_sample(samples: PackedSamples, n_leads: int) -> Floats:
    """Return (leads, 1) in microvolts."""
    sample = np.full((n_leads, 1), np.nan, np.float32)
    _unpack(samples.data, gain_array(samples.uv_per_lsb), sample, 0)
    return sample


@lru_cache(maxsize=4096)
def gain_array(uv_per_lsb: Gains) -> Floats:
    """Return gains as kernels take them."""
    return np.array(uv_per_lsb, np.float64)


@subkernel
def in_microvolts(count: int, gain: float) -> float:
    """The same as `to_microvolts` of `streamer.protocol.samples`, for one `i16` count."""
    value = np.float32(count * gain)
    return value if (count != _MISSING_COUNT) & (abs(value) < np.inf) else np.float32(np.nan)  # type: ignore[return-value]


@subkernel
def _take_lead(data: bytes, at: int, step: int, counts: NDArray[np.int16]) -> None:
    """Four at a time, since the loop's own steps would else take as long as the copying."""
    whole = len(counts) - len(counts) % 4
    for i in range(0, whole, 4):
        for k in range(4):
            counts[np.uintp(i + k)] = int16_at(data, at + (i + k) * step)
    for i in range(whole, len(counts)):
        counts[i] = int16_at(data, at + i * step)


@subkernel
def _scale(counts: NDArray[np.int16], gain: float, row: Row) -> None:
    if np.float32(gain) == gain and abs(gain) < 1e30:  # the same result, with twice the SIMD lanes
        for i in range(len(row)):
            value = np.float32(counts[i]) * np.float32(gain)
            row[i] = value if counts[i] != _MISSING_COUNT else np.float32(np.nan)
    else:
        for i in range(len(row)):
            row[i] = in_microvolts(counts[i], gain)


@kernel
def _unpack(data: bytes, gains: Values, signal: Signal, at: int) -> bool:
    """Fill `signal` from column `at` on, as far as the two overlap. Tell if that wrote a NaN."""
    n_leads, missing = len(signal), np.int32(0)
    stop = min(signal.shape[1], at + len(data) // (n_leads * (2 if len(gains) else 4)))
    counts = np.empty(_BLOCK, np.int16)
    for start in range(max(0, at), stop, _BLOCK):
        for lead in range(n_leads):
            row, first = signal[lead, start : min(start + _BLOCK, stop)], (start - at) * n_leads
            if len(gains):
                _take_lead(data, first + lead, n_leads, counts[: len(row)])
                _scale(counts, gains[lead], row)
            else:
                for i in range(len(row)):
                    row[i] = float32_at(data, first + lead + i * n_leads)
            for i in range(len(row)):
                missing = np.int32(missing | np.isnan(row[i]))
    return bool(missing)
