"""A window's ECG as it is drawn: level, and small enough to keep."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamer.dsp.beats.median_beat import PR_LEVEL, R_INDEX
from streamer.dsp.filters.spline import level_counts
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.signal import FS_HZ, Floats, samples
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S, Window
from streamer.protocol.events import Beats, Quality, Result
from streamer.views.encoding import MISSING, View

_LENGTH = samples(WINDOW_S)
_LEAST_KNOTS = 3
_WIDEST_KNOTS = samples(3.0)  # a spline cannot follow wander across more


@dataclass(frozen=True, eq=False, kw_only=True)
class Strip:
    """`counts` is (leads, samples) at `FS_HZ`. `clock_s` is its end on the wearer's timeline."""

    clock_s: float
    session: str
    start_s: float
    time: str | None
    leads: tuple[str, ...]
    counts: NDArray[np.int16]
    beats: Beats
    quality: Quality
    heart_rate_bpm: float | None

    def view(self) -> View:
        return {
            **{name: value for name, value in vars(self).items() if name != "counts"},
            "end_s": round(self.start_s + WINDOW_S, 6),
            "fs_hz": FS_HZ,
            "samples": as_bytes(self.counts),
            "beats": vars(self.beats),
            "quality": vars(self.quality),
        }


def take_strip(window: Window, analysis: WindowAnalysis, result: Result, clock_s: float) -> Strip:
    counts = _level(window, analysis)
    if np.isnan(window.raw.min()):  # the filters have bridged these samples
        places = np.arange(_LENGTH) * window.raw.shape[1] // _LENGTH
        counts[np.isnan(window.raw[:, places])] = MISSING
    return Strip(
        clock_s=clock_s,
        session=result.session,
        start_s=result.start_s,
        time=result.time,
        leads=window.leads,
        counts=counts,
        beats=result.beats,
        quality=result.quality,
        heart_rate_bpm=result.heart_rate_bpm,
    )


def as_bytes(signal_uv: Floats | NDArray[np.int16]) -> bytes:
    if signal_uv.dtype != np.int16:
        signal_uv = np.rint(np.nan_to_num(signal_uv.clip(MISSING + 1, -MISSING - 1), nan=MISSING))
    return signal_uv.astype("<i2").tobytes()


def _level(window: Window, analysis: WindowAnalysis) -> NDArray[np.int16]:
    """Moving medians shrink a shifted ST segment. So where there are normal beats throughout, the
    wander is taken off as for the ST level: by a spline through the PR segments."""
    signal, first = as_signal(window.denoised), window.inside.start
    if analysis.beat:
        start, stop = (round(analysis.beat.waves.qrs_onset) - R_INDEX + edge for edge in PR_LEVEL)
        places = (
            round((r - window.start_s) * FS_HZ) for r in analysis.r_s[analysis.measured].tolist()
        )
        knots = sorted({place for place in places if place + start >= 0})
        widest = max(b - a for a, b in zip([0, *knots], [*knots, _LENGTH], strict=True))
        if len(knots) >= _LEAST_KNOTS and widest <= _WIDEST_KNOTS:
            return level_counts(signal, first, _LENGTH, np.array(knots), start, stop)
    return level_counts(signal - window.baseline, first, _LENGTH, np.empty(0, np.intp), 0, 0)
