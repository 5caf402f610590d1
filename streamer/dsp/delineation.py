"""QRS onset, J point and T end of a median beat, from all its leads together."""

from dataclasses import dataclass

import numpy as np

from streamer.dsp.qrs_band import smooth
from streamer.dsp.signal import FS_HZ, Floats, samples, vertex

# Tuned on half of LUDB, as docs/validation.md describes.
_SMOOTHING_S = 0.006
_ONSET_SHARE, _OFFSET_SHARE = 0.05, 0.04  # speed counts as rest below this share of its peak
_ONSET_REST, _OFFSET_REST = 1.5, 1.2  # or below this multiple of the speed outside the complex
_ONSET_CALM, _OFFSET_CALM = 2, 3  # samples at rest that end the complex
_J_LAG_S, _T_END_LAG_S = 0.008, -0.029  # how far each method falls after the cardiologists' marks
_T_SMOOTHING_S = 0.008
_T_AREA_S = 0.06
_LONGEST_QTC_S = 0.6
_LONGEST_QT_PER_RR = 0.8


@dataclass(frozen=True)
class Waves:
    """Boundaries as fractional sample positions in the median beat."""

    qrs_onset: float
    j_point: float
    t_end: float


def find_qrs(beat: Floats, r: int) -> tuple[float, float]:
    """Return where the spatial speed of (leads, samples) comes to rest on each side of `r`."""
    near = samples(0.2)
    slope = np.gradient(smooth(beat[:, r - near : r + near], _SMOOTHING_S), axis=1)
    bend = np.gradient(slope, axis=1)
    speed = np.sqrt((slope**2 + bend**2).sum(axis=0))
    core = slice(near - samples(0.06), near + samples(0.06))
    peak = float(speed[core].max())
    # A notch or a flat top is calm too, so the search starts outside everything fast.
    fast = np.flatnonzero(speed[core] >= 0.4 * peak) + core.start
    before, after = speed[fast[0] :: -1], speed[fast[-1] :]
    onset = fast[0] - _comes_to_rest(before, _ONSET_SHARE * peak, _ONSET_REST, _ONSET_CALM)
    offset = fast[-1] + _comes_to_rest(after, _OFFSET_SHARE * peak, _OFFSET_REST, _OFFSET_CALM)
    shift = r - near
    return shift + float(onset), shift + max(float(offset) - _J_LAG_S * FS_HZ, float(onset) + 1)


def delineate(beat: Floats, r: int, rr_s: float) -> Waves:
    """Find the boundaries of a median beat whose R peak is at `r`."""
    onset, j_point = find_qrs(beat, r)
    return Waves(onset, j_point, _find_t_end(beat, onset, j_point, rr_s))


def _comes_to_rest(speed: Floats, margin: float, multiple: float, calm: int) -> float:
    """Return how far into `speed` it first stays below the threshold for `calm` samples."""
    ahead = np.max([speed[k : len(speed) - calm + 1 + k] for k in range(calm)], axis=0)
    threshold = float(np.hypot(margin, multiple * np.sort(ahead)[len(ahead) // 5]))
    first = int(np.argmax(ahead <= threshold))
    if first == 0:
        return 0.0
    return first - float((threshold - ahead[first]) / (ahead[first - 1] - ahead[first]))


def _find_t_end(beat: Floats, onset: float, j_point: float, rr_s: float) -> float:
    """Qinghua Zhang's area indicator, in space: the T wave ends where the area between the signal
    and its present value, over the time just past, is largest."""
    latest_s = min(_LONGEST_QTC_S * rr_s**0.5, _LONGEST_QT_PER_RR * rr_s + 0.02)
    first = round(j_point)
    last = min(beat.shape[1], max(round(onset + latest_s * FS_HZ), first + samples(0.1)))
    wave = smooth(beat[:, first:last], _T_SMOOTHING_S)
    length = last - first
    chord = wave[:, :1] + (wave[:, -1:] - wave[:, :1]) * np.linspace(0, 1, length)
    size = np.linalg.norm(wave - chord, axis=0) + np.linalg.norm(wave - wave[:, -1:], axis=0)
    earliest = min(length // 3, samples(0.08))
    apex = earliest + int(size[earliest : length - length // 8].argmax())

    span = samples(_T_AREA_S * min(1.0, rr_s / 0.6))
    sums = np.cumsum(np.concatenate([np.repeat(wave[:, :1], span, axis=1), wave], axis=1), axis=1)
    toward = wave[:, apex] - wave[:, -1]
    area = sums[:, span:] - sums[:, :-span] - span * wave
    area = np.linalg.norm(area, axis=0) * (toward @ area > 0)
    start = min(apex + 2, length - 1)
    end = start + int(area[start:].argmax())
    return first + vertex(area, end) - _T_END_LAG_S * FS_HZ
