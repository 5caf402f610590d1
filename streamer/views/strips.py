"""A window's ECG as it is drawn: without baseline wander, and small enough to keep."""

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from streamer.compression.decoding import decode
from streamer.compression.encoding import encode
from streamer.dsp.beats.median_beat import pr_span
from streamer.dsp.filters.spline import subtract_spline
from streamer.dsp.kernels.compiler import Signal, as_signal, kernel
from streamer.dsp.signal import FS_HZ, Floats, Indices, samples
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S, Window
from streamer.monitor.observation import Observation
from streamer.protocol.events import Beats, Quality, Result
from streamer.state import Document, FrozenState, upgrades
from streamer.views.encoding import MISSING, View

_LENGTH = samples(WINDOW_S)
_LEAST_KNOTS = 3
_WIDEST_KNOTS = samples(3.0)  # a spline cannot follow wander across more


class Strip(FrozenState, tag="strip/3", frozen=True, eq=False, kw_only=True):
    """Ten seconds of ECG. `packed` holds (leads, samples) in whole microvolts at `FS_HZ`,
    compressed to under a third. `clock_s` is its end on the patient's timeline."""

    clock_s: float
    session: str
    start_s: float
    time: str | None
    leads: tuple[str, ...]
    packed: bytes
    beats: Beats
    quality: Quality
    heart_rate_bpm: float | None
    rhythm: str | None

    def view(self) -> View:
        return {
            **{name: value for name, value in structs.asdict(self).items() if name != "packed"},
            "end_s": round(self.start_s + WINDOW_S, 6),
            "fs_hz": FS_HZ,
            "samples": decode(self.packed, len(self.leads), _LENGTH).astype("<i2").tobytes(),
            "beats": vars(self.beats),
            "quality": vars(self.quality),
        }


@upgrades("strip/1")
def _add_rhythm(old: Document) -> Document:
    return old | {"tag": "strip/2", "rhythm": None}


@upgrades("strip/2")
def _compress(old: Document) -> Document:
    packed = encode(old.pop("counts"))
    return old | {"tag": "strip/3", "packed": packed}


def take_strip(observation: Observation, result: Result, clock_s: float) -> Strip:
    window = observation.window
    counts = _without_wander(window, observation.analysis)
    if window.has_missing:  # the filters have bridged these samples
        places = np.arange(_LENGTH) * window.raw.shape[1] // _LENGTH
        counts[np.isnan(window.raw[:, places])] = MISSING
    return Strip(
        clock_s=clock_s,
        session=result.session,
        start_s=result.start_s,
        time=result.time,
        leads=window.leads,
        packed=encode(counts),
        beats=result.beats,
        quality=result.quality,
        heart_rate_bpm=result.heart_rate_bpm,
        rhythm=result.rhythm,
    )


def as_bytes(signal_uv: Floats) -> bytes:
    """Return a signal as a view holds it."""
    counts = np.rint(np.nan_to_num(signal_uv.clip(MISSING + 1, -MISSING - 1), nan=MISSING))
    return counts.astype("<i2").tobytes()


def _without_wander(window: Window, analysis: WindowAnalysis) -> NDArray[np.int16]:
    """Return the window without its baseline wander.

    Moving medians would shrink a shifted ST segment. So if there are normal beats throughout, the
    wander is removed as it is for the ST level: by a spline through the PR segments.
    """
    signal, first = as_signal(window.denoised), window.inside.start
    if analysis.beat:
        start, stop = pr_span(analysis.beat.waves.qrs_onset)
        places = (
            round((r - window.start_s) * FS_HZ) for r in analysis.r_s[analysis.measured].tolist()
        )
        knots = sorted({place for place in places if place + start >= 0})
        widest = max(b - a for a, b in zip([0, *knots], [*knots, _LENGTH], strict=True))
        if len(knots) >= _LEAST_KNOTS and widest <= _WIDEST_KNOTS:
            return _level_counts(signal, first, _LENGTH, np.array(knots), start, stop)
    return _level_counts(window.signal, first, _LENGTH, np.empty(0, np.intp), 0, 0)


@kernel
def _level_counts(
    signal: Signal, first: int, length: int, r: Indices, start: int, stop: int
) -> NDArray[np.int16]:
    """Return `length` samples from `first` on, rounded and clipped to 16 bits.

    If there are any `r`, which count from `first`, the spline is subtracted. Samples beyond the end
    of `signal` get the type's minimum.
    """
    count, limit = min(length, signal.shape[1] - first), np.float32(2**15 - 1)
    counts, level = np.empty((len(signal), length), np.int16), np.empty((1, count), np.float32)
    for lead in range(len(signal)):
        row, given, out = level[0], signal[lead, first:], counts[lead]
        for i in range(count):
            row[i] = given[i]
        if len(r):
            subtract_spline(level, r, start, stop)
        for i in range(count):
            out[i] = np.int32(np.rint(min(max(row[i], -limit), limit)))
        for i in range(count, length):
            out[i] = -(2**15)
    return counts
