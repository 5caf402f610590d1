"""Labels for databases without beat annotations, from the signal processing alone.

Only clean windows are labelled, and only with what is beyond much doubt. These labels are
model-labelled, and are used for training but never for a figure.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamer.dsp.beats.clustering import Beats, cluster_beats
from streamer.dsp.beats.median_beat import MedianBeat, build_median_beat
from streamer.dsp.quality import beat_validity
from streamer.dsp.quality.pacing import is_paced
from streamer.dsp.signal import FS_HZ, Floats, Indices
from streamer.dsp.window_cutter import WindowCutter
from streamer.dsp.windows import WINDOW_S, Window
from streamer.protocol.samples import PackedSamples
from streamer.training.data.rhythm.strips import ANY_CLASS, IS_N, IS_Q, IS_S, IS_V, NOT_V

_NARROW_S = 0.11
_CLEAN_CONTRAST = 9.0


@dataclass(frozen=True, eq=False)
class CleanWindow:
    start_s: float
    beats_s: Floats
    classes: Indices
    beat: MedianBeat
    is_paced: bool


def clean_windows(signal: Floats, fs_hz: float) -> Iterator[CleanWindow]:
    """Yield the adjacent windows of a (leads, samples) signal whose beats are clear."""
    cutter = WindowCutter(tuple(map(str, range(len(signal)))), fs_hz, WINDOW_S)
    for window in [*cutter.push(0, PackedSamples.of(signal.T)), *cutter.finish()]:
        if found := _label(window):
            yield found


def _label(window: Window) -> CleanWindow | None:
    signal = window.signal
    detection = beat_validity.detect(signal, [])
    beats = cluster_beats(signal, detection.peaks)
    beat = build_median_beat(window.denoised, beats, window.inside, beats.dominant)
    if beat is None or not beat_validity.beats_are_real(
        detection.envelope, detection.places, beats, beat
    ):
        return None
    if beat_validity.contrasts(detection.envelope, detection.places).max() < _CLEAN_CONTRAST:
        return None
    paced = is_paced(window, beat, was_paced=False)
    beats_s = window.seconds(beats.r)
    is_inside = (beats_s >= window.start_s) & (beats_s < window.end_s)
    classes = _classes(beats, beat, paced)
    return CleanWindow(window.start_s, beats_s[is_inside], classes[is_inside], beat, paced)


def _classes(beats: Beats, beat: MedianBeat, paced: bool) -> Indices:
    """The usual shape is not ventricular if it is narrow or slow, and not early. Another shape is,
    if it comes early in a steady rhythm and the next beat keeps to that rhythm."""
    is_narrow = beat.waves.j_point - beat.waves.qrs_onset < _NARROW_S * FS_HZ
    usual = (
        IS_Q if paced else IS_N | IS_S if is_narrow else NOT_V if beat.rr_s > 0.62 else ANY_CLASS
    )
    classes = np.where(beats.dominant, usual, ANY_CLASS)
    intervals = np.diff(beats.r)
    classes[1:][(intervals < 0.8 * np.median(intervals)) & (not paced)] = ANY_CLASS
    steady = intervals[beats.dominant[:-1] & beats.dominant[1:]]
    if len(steady) < 3 or usual == ANY_CLASS:
        return classes
    rr = np.median(steady)
    if np.median(abs(steady / rr - 1)) > 0.04:
        return classes
    for i in range(1, len(intervals)):
        before, after = intervals[i - 1] / rr, intervals[i] / rr
        if beats.dominant[i] and before < 0.9:
            # A ventricular beat may be much like the usual ones, but does not reset the rhythm.
            classes[i] = (
                IS_S if before < 0.8 and after > 0.95 and before + after < 1.85 else ANY_CLASS
            )
        elif beats.dominant[i - 1 : i + 1].all() and is_narrow and not paced:
            classes[i] = IS_N
        elif beats.dominant[[i - 1, i + 1]].all() and not beats.dominant[i]:
            classes[i] = IS_V if before < 0.85 and abs(before + after - 2) < 0.1 else ANY_CLASS
    return classes
