"""Whether detected beats are real, and whether their absence is."""

from dataclasses import dataclass

import numpy as np

from streamer.dsp.beats import Detection, find_beats
from streamer.dsp.median_beat import Beats, MedianBeat
from streamer.dsp.qrs_band import BROAD_HZ, band_envelope
from streamer.dsp.signal import Floats, Indices, median, samples

PAUSE_S = 6.0
"""The shortest time without a beat that counts as beats having stopped."""

_FLOOR_UV = (4.0, 30.0)  # QRS envelopes of complexes about 25 and 200 microvolts tall
_FLOOR_SHARE = 0.25
_CLEAR_CONTRAST = 10.0
_CLEAR_PRODUCT = 120.0  # contrast times the beat's height over its scatter
_REGULAR_PRODUCT = 60.0  # the same in a regular rhythm; a tapped electrode stays just below it
_QRS_SHARPNESS = 0.7  # sharp over broad envelope; a P wave stays below it


@dataclass(frozen=True)
class LeadHistory:
    """What a lead looked like when it last showed clear beats, in microvolts."""

    envelope_uv: float
    height_uv: float
    roughness_uv: float


def detect(signal: Floats, histories: list[LeadHistory | None]) -> Detection:
    """Find beats, without mistaking what is left after they stop for smaller ones."""
    known_uv = max((history.envelope_uv for history in histories if history), default=0.0)
    detection = find_beats(signal, float(np.clip(_FLOOR_SHARE * known_uv, *_FLOOR_UV)))
    pause = longest_pause(detection.peaks, slice(0, signal.shape[1]))
    if not known_uv or not pause:
        return detection
    # The complexes may only have shrunk. Then they are still sharp, unlike P waves.
    start = pause.start + samples(0.4) if pause.start else 0
    stop = pause.stop - samples(0.3) if pause.stop < signal.shape[1] else pause.stop
    faint = find_beats(signal[:, start:stop], _FLOOR_UV[0])
    if len(faint.peaks) < 3 or contrast(faint) < _CLEAR_CONTRAST:
        return detection
    broad = band_envelope(signal[:, start:stop], BROAD_HZ)[1][:, faint.peaks]
    if median(faint.envelope[:, faint.peaks].sum(0) / broad.sum(0)) < _QRS_SHARPNESS:
        return detection
    return Detection(np.union1d(detection.peaks, start + faint.peaks), detection.envelope)


def contrast(detection: Detection) -> float:
    """Return how far the beats stand above what lies between them, in the best lead."""
    between = np.ones(detection.envelope.shape[1], np.bool_)
    for peak in detection.peaks:
        between[max(0, peak - samples(0.108)) : peak + samples(0.108) + 1] = False
    if not between.any():
        return 0.0
    noise = np.sqrt((detection.envelope[:, between] ** 2).mean(axis=1))
    return float((median(detection.envelope[:, detection.peaks], axis=1) / (noise + 1e-3)).max())


def beats_are_real(detection: Detection, beats: Beats, beat: MedianBeat | None) -> bool:
    """Tell a heart's beats from the peaks of noise: they stand out, resemble each other or keep
    time, and the less they do of one, the more they must do of another."""
    if len(beats.r) < 2:
        return False
    standing = contrast(detection)
    if beat is None:
        return standing > _CLEAR_CONTRAST and (len(beats.r) >= 5 or bool(beats.dominant.all()))
    clarity = float((np.ptp(beat.signal, axis=1) / (beat.scatter_uv + 1e-3)).max())
    intervals = np.diff(beats.r).astype(np.float64)
    on_time = np.abs(intervals / max(1.0, float(median(intervals))) - 1) < 0.12
    is_alike = beats.dominant.mean() >= 0.55 and len(beat.members) >= len(beats.r) / 4
    if len(intervals) >= 4 and on_time.mean() >= 0.75 and is_alike:
        return standing * clarity > _REGULAR_PRODUCT
    return standing * clarity > _CLEAR_PRODUCT and bool(is_alike or standing > _CLEAR_CONTRAST)


def longest_pause(r: Indices, inside: slice) -> slice | None:
    """Return the longest stretch without a beat that ends in the window, if it is a pause."""
    earlier = r[r < inside.start]
    edges = [earlier[-1] if len(earlier) else 0, *r[(r >= inside.start) & (r < inside.stop)]]
    edges.append(inside.stop)
    longest = int(np.diff(edges).argmax())
    start, stop = int(edges[longest]), int(edges[longest + 1])
    return slice(start, stop) if stop - start >= samples(PAUSE_S) else None


def roughness_uv(raw: Floats) -> Floats:
    """Return each lead's usual step between samples: its noise and its mains pickup."""
    steps = raw[:, 1::4].astype(np.float64) - raw[:, :-1:4]
    return median(np.nan_to_num(np.abs(steps)), axis=1)


def is_still(signal: Floats, envelope: Floats, roughness: float, history: LeadHistory) -> bool:
    """Tell whether one lead, during a pause, is as it was before except for the beats.

    A loose electrode drifts or picks up mains; a connected one on a stopped heart does neither.
    """
    quiet = slice(samples(0.8), -samples(0.4))  # clear of the last T wave and the next P wave
    low, high = np.quantile(signal[quiet], [0.01, 0.99])
    return bool(
        high - low < 0.5 * history.height_uv
        and envelope[quiet].max() < 0.35 * history.envelope_uv
        and roughness < 3 * history.roughness_uv + 40.0
    )
