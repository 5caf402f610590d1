"""Whether detected beats are real, and whether their absence is."""

import math
from collections.abc import Iterable

import numpy as np
from msgspec import structs

from streamer.dsp.beats.clustering import Beats, intervals
from streamer.dsp.beats.detection import SHORTEST_SIGNAL, Detection, between_beats, find_beats
from streamer.dsp.beats.median_beat import MedianBeat
from streamer.dsp.beats.qrs_band import BROAD_HZ, band_envelope
from streamer.dsp.kernels.compiler import Signal, Values, as_signal, kernel
from streamer.dsp.kernels.medians import median, medians_at, ranked
from streamer.dsp.kernels.rows import heights
from streamer.dsp.signal import FS_HZ, Floats, Indices, samples
from streamer.state import FrozenState

NO_BEATS_S = 6.0
"""The shortest time without a beat that counts as beats having stopped."""

_FLOOR_UV = (4.0, 30.0)  # QRS envelopes of complexes about 25 and 200 microvolts tall
_FLOOR_SHARE = 0.25  # within those limits, a beat needs this share of the last known envelope
_CLEAR_CONTRAST = 10.0  # beats stand out if they are this many times the signal between them
_WAVE_CONTRAST = 3.5  # the same for P waves
_CLEAR_PRODUCT = 120.0  # the least contrast x (height / scatter) of real beats
_REGULAR_PRODUCT = 60.0  # the same in a regular rhythm; a tapped electrode stays just below it
_QRS_SHARPNESS = 0.7  # sharp over broad envelope; a P wave stays below it
_STRIDE = 23  # roughness takes one step in this many; a prime meets the mains at every phase


class LeadHistory(FrozenState, tag="lead_history/1", frozen=True):
    """What a lead looked like when it last showed clear beats, in microvolts."""

    envelope_uv: float
    height_uv: float
    roughness_uv: float


def detect(signal: Floats, histories: Iterable[LeadHistory | None]) -> Detection:
    """Find beats. If they stop, do not take the remaining P waves or noise for smaller beats."""
    known_uv = max([0.0] + [history.envelope_uv for history in histories if history])
    detection = find_beats(signal, min(max(_FLOOR_SHARE * known_uv, _FLOOR_UV[0]), _FLOOR_UV[1]))
    pause = longest_pause(detection.peaks, slice(0, signal.shape[1]))
    if not known_uv or not pause:
        return detection
    start = pause.start + samples(0.4) if pause.start else 0
    stop = pause.stop - samples(0.3) if pause.stop < signal.shape[1] else pause.stop
    faint = _faint_beats(signal[:, start:stop], 3)
    if faint is None:
        return detection
    return structs.replace(
        detection, peaks=np.union1d(detection.peaks, start // 2 * 2 + faint.peaks)
    )


def has_faint_beats(signal: Floats) -> bool:
    """Tell whether a stretch without beats holds complexes too small to be pacing pulses."""
    faint = _faint_beats(signal, 2) if signal.shape[1] >= SHORTEST_SIGNAL else None
    return bool(faint and medians_at(faint.envelope, faint.places).max() < _FLOOR_UV[1])


def _faint_beats(signal: Floats, least: int) -> Detection | None:
    """Find complexes that have only shrunk. They are still sharp, unlike P waves."""
    faint = find_beats(signal, _FLOOR_UV[0])
    if len(faint.peaks) < least or contrasts(faint.envelope, faint.places).max() < _CLEAR_CONTRAST:
        return None
    broad = band_envelope(signal, BROAD_HZ, FS_HZ)[1][:, faint.peaks]
    sharpness = np.median(faint.envelope[:, faint.places].sum(0) / broad.sum(0))
    return faint if sharpness >= _QRS_SHARPNESS else None


def beats_are_real(
    envelope: Floats, places: Indices, beats: Beats, beat: MedianBeat | None
) -> bool:
    """Tell a heart's beats from peaks of noise.

    Real beats stand out, resemble each other and come regularly. The weaker one of these signs is,
    the stronger the others must be. `places` are the beats' indices in the `envelope`.
    """
    if len(beats.r) < 2:
        return False
    contrast = contrasts(envelope, places).max()
    if beat is None:
        return contrast > _CLEAR_CONTRAST and (len(beats.r) >= 5 or bool(beats.dominant.all()))
    clarity = max((heights(beat.signal) / (beat.scatter_uv + 1e-3)).tolist())
    count = len(beats.r)
    is_alike = np.count_nonzero(beats.dominant) / count >= 0.55 and len(beat.members) >= count / 4
    if count >= 5 and is_alike and _share_on_time(beats.r) >= 0.75:
        return contrast * clarity > _REGULAR_PRODUCT
    return contrast * clarity > _CLEAR_PRODUCT and bool(is_alike or contrast > _CLEAR_CONTRAST)


def longest_pause(r: Indices, inside: slice) -> slice | None:
    """Return the longest stretch without a beat that ends in the window, if it is a pause."""
    start, stop = _longest_stretch(r, inside.start, inside.stop)
    return slice(start, stop) if stop - start >= NO_BEATS_S * FS_HZ else None


def is_quiet(signal: Floats, envelope: Floats, history: LeadHistory) -> bool:
    """Tell whether one lead, during a pause, is as it was before except for the beats.

    A loose electrode drifts; a connected one on a stopped heart does not. The `envelope` has half
    the rate of the `signal`.
    """
    quiet = slice(samples(0.8), -samples(0.4))  # clear of the last T wave and the next P wave
    low, high = np.quantile(signal[quiet], [0.01, 0.99])
    return bool(
        high - low < 0.5 * history.height_uv
        and envelope[quiet.start // 2 : quiet.stop // 2].max() < 0.35 * history.envelope_uv
    )


def is_rough(raw: Floats, history: LeadHistory) -> bool:
    """Tell whether one lead, as (1, samples), has far more noise or mains than it had."""
    return bool(roughness_uv(as_signal(raw))[0] >= 3 * history.roughness_uv + 40.0)


def are_regular_waves(detection: Detection) -> bool:
    """Tell whether the peaks stand out and keep time, as P waves without beats do."""
    if len(detection.places) < 5:
        return False
    contrast = contrasts(detection.envelope, detection.places).max()
    return bool(_share_on_time(detection.places) >= 0.7 and contrast > _WAVE_CONTRAST)


def _share_on_time(r: Indices) -> float:
    gaps = intervals(r)
    usual = max(1.0, median(gaps))
    return sum(abs(gap / usual - 1) < 0.12 for gap in gaps.tolist()) / len(gaps)


@kernel
def contrasts(envelope: Signal, places: Indices) -> Values:
    """Return how far the beats stand above what lies between them, in each lead."""
    between, levels = between_beats(places, envelope.shape[1]), medians_at(envelope, places)
    found = np.zeros(len(envelope))
    for lead in range(len(envelope)):
        count = power = np.float32(0)
        for i in range(len(between)):
            count += between[i]
            power += between[i] * envelope[lead, i] * envelope[lead, i]
        if count:
            found[lead] = levels[lead] / (math.sqrt(power / count) + 1e-3)
    return found


@kernel
def _longest_stretch(r: Indices, start: int, stop: int) -> tuple[int, int]:
    """Of the stretches between beats that end from `start` to `stop`, return the first longest."""
    low = high = before = 0
    for i in range(len(r) + 1):
        here = min(r[i], stop) if i < len(r) else stop
        if here >= start and here - before > high - low:
            low, high = before, here
        before = here
    return low, high


@kernel
def roughness_uv(raw: Signal) -> Values:
    """Return each lead's usual step between samples: its noise and its mains pickup.

    A step to or from a missing sample counts as 0.
    """
    steps, found = np.empty((raw.shape[1] + _STRIDE - 2) // _STRIDE, np.float32), np.empty(len(raw))
    for lead in range(len(raw)):
        for i in range(len(steps)):
            step = abs(raw[lead, _STRIDE * i + 1] - raw[lead, _STRIDE * i])
            steps[i] = step if step > 0 else np.float32(0)
        found[lead] = ranked(steps, len(steps) // 2)
    return found
