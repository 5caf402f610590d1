"""QRS onset, J point and T end of a median beat, from all its leads together."""

import math

import numpy as np

from streamer.dsp.beats.qrs_band import gaussian
from streamer.dsp.kernels.compiler import Row, Signal, Values, kernel, subkernel
from streamer.dsp.kernels.convolution import smooth
from streamer.dsp.kernels.medians import select
from streamer.dsp.kernels.rows import (
    argmax,
    parabolic_peak,
)
from streamer.dsp.signal import FS_HZ, Floats, samples
from streamer.state import FrozenState

# Tuned on half of LUDB, as docs/evidence/validation.md describes.
_SMOOTHING = gaussian(0.006)
# On each side of the R peak: how far the search goes, and where the fastest part lies.
_NEAR, _CORE = samples(0.2), samples(0.06)
_ONSET_SHARE, _OFFSET_SHARE = 0.05, 0.04  # speed counts as rest below this share of its peak
_ONSET_REST, _OFFSET_REST = 1.5, 1.2  # or below this multiple of the speed outside the complex
_ONSET_QUIET, _OFFSET_QUIET = 2, 3  # samples at rest that end the complex
_J_LAG_S, _T_END_LAG_S = 0.008, -0.029  # how far each method falls after the cardiologists' marks
_T_SMOOTHING = gaussian(0.008)
_T_AREA_S = 0.06
_LONGEST_QTC_S = 0.6
_LONGEST_QT_PER_RR = 0.8


class Waves(FrozenState, tag="waves/1", frozen=True):
    """The wave boundaries, as fractional sample positions in the median beat."""

    qrs_onset: float
    j_point: float
    t_end: float


def find_qrs(beat: Floats, r: int) -> tuple[float, float]:
    """Return where the spatial speed of (leads, samples) comes to rest on each side of `r`."""
    shift = r - _NEAR
    onset, offset = _find_rests(smooth(beat, shift, r + _NEAR, _SMOOTHING))
    return shift + onset, shift + max(offset - _J_LAG_S * FS_HZ, onset + 1)


def delineate(beat: Floats, r: int, rr_s: float) -> Waves:
    """Find the boundaries of a median beat whose R peak is at `r`."""
    onset, j_point = find_qrs(beat, r)
    latest_s = min(_LONGEST_QTC_S * rr_s**0.5, _LONGEST_QT_PER_RR * rr_s + 0.02)
    first = round(j_point)
    last = min(beat.shape[1], max(round(onset + latest_s * FS_HZ), first + samples(0.1)))
    wave = smooth(beat, first, last, _T_SMOOTHING)
    earliest, span = min(wave.shape[1] // 3, samples(0.08)), samples(_T_AREA_S * min(1, rr_s / 0.6))
    return Waves(onset, j_point, first + _find_t_end(wave, earliest, span) - _T_END_LAG_S * FS_HZ)


@subkernel
def _differentiate(row: Row, slope: Row) -> None:
    for i in range(len(row) - 2):
        slope[i + 1] = (row[i + 2] - row[i]) * np.float32(0.5)
    slope[0], slope[-1] = row[1] - row[0], row[-1] - row[-2]


@kernel
def _comes_to_rest(
    speed: Values, start: int, step: int, margin: float, multiple: float, quiet: int
) -> float:
    """Return where the speed first stays below its threshold for `quiet` samples, from `start`.

    `step` is 1 to search forwards, and -1 to search backwards.
    """
    count = (len(speed) - start if step > 0 else start + 1) - quiet + 1
    ahead, scratch = np.zeros(count), np.empty(count)
    for i in range(count):
        for k in range(quiet):
            scratch[i] = ahead[i] = max(ahead[i], speed[start + step * (i + k)])
    threshold = math.sqrt(margin**2 + (multiple * select(scratch, count // 5)) ** 2)
    for i in range(count):
        if ahead[i] <= threshold:
            early = (threshold - ahead[i]) / (ahead[i - 1] - ahead[i]) if i else 0.0
            return start + step * (i - early)
    return float(start)


@kernel
def _find_rests(wave: Signal) -> tuple[float, float]:
    """Return the samples before and after the R peak at which the speed comes to rest."""
    speed = np.zeros(wave.shape[1])
    slope, bend = np.empty(len(speed), np.float32), np.empty(len(speed), np.float32)
    for lead in range(len(wave)):
        _differentiate(wave[lead], slope)
        _differentiate(slope, bend)
        for i in range(len(speed)):
            speed[i] += slope[i] * slope[i] + bend[i] * bend[i]
    for i in range(len(speed)):
        speed[i] = math.sqrt(speed[i])
    first, last = _NEAR - _CORE, _NEAR + _CORE - 1
    peak = speed[argmax(speed, first, last + 1)]
    # A notch or a flat top is slow too, so the search starts outside everything fast.
    while speed[first] < 0.4 * peak:
        first += 1
    while speed[last] < 0.4 * peak:
        last -= 1
    onset = _comes_to_rest(speed, first, -1, _ONSET_SHARE * peak, _ONSET_REST, _ONSET_QUIET)
    return onset, _comes_to_rest(speed, last, 1, _OFFSET_SHARE * peak, _OFFSET_REST, _OFFSET_QUIET)


@kernel
def _find_t_end(wave: Signal, earliest: int, span: int) -> float:
    """Return the T end by Qinghua Zhang's area indicator, extended to all leads together.

    The T wave ends where the area between the signal and its present value, over the `span` just
    past, is largest. The wave's apex is sought from `earliest` on.
    """
    n_leads, length = wave.shape
    size, area = np.empty(length), np.zeros(length)
    for i in range(length):
        off_chord = off_end = 0.0
        for lead in range(n_leads):
            chord = wave[lead, 0] + (wave[lead, -1] - wave[lead, 0]) * (i / (length - 1))
            off_chord += (wave[lead, i] - chord) ** 2
            off_end += (wave[lead, i] - wave[lead, -1]) ** 2
        size[i] = math.sqrt(off_chord) + math.sqrt(off_end)
    apex = argmax(size, earliest, length - length // 8)

    toward = np.zeros(length)
    for lead in range(n_leads):
        past = span * float(wave[lead, 0])
        for i in range(length):
            past += float(wave[lead, i]) - wave[lead, max(0, i - span)]
            between = past - span * float(wave[lead, i])
            area[i] += between**2
            toward[i] += between * (wave[lead, apex] - wave[lead, -1])
    for i in range(length):
        area[i] = math.sqrt(area[i]) * (toward[i] > 0)
    return parabolic_peak(area, argmax(area, min(apex + 2, length - 1), length))
