"""Letting the scan network correct the beat detector, where the network is sure."""

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, kernel, subkernel
from streamer.dsp.kernels.rows import mean
from streamer.dsp.signal import Indices, samples
from streamer.features.rhythm.scan import CLEAN, NEAR, NOISE, STANDSTILL, STEP

# The log odds of a QRS complex below which a peak is dropped, and above which one is added. In
# noise the network is less often right to differ from the detector.
_DROP, _ADD = -1.6, -0.7
_DROP_IN_NOISE, _ADD_IN_NOISE = -2.6, 0.4
_SURE, _AT = 1.0, 2  # log odds of a certain beat, and half steps within which a peak is at one
_APART = samples(0.16)  # the least interval, which allows 375 bpm
_HALF = STEP // 2


@subkernel
def _least_log_odds(tracks: Signal, place: int, if_clean: float, in_noise: float) -> float:
    """A beat must also be likelier than a standstill where its QRS and T wave would be."""
    step = min(place // STEP, tracks.shape[1] - 1)
    standstill = mean(tracks[STANDSTILL], max(0, step - 2), min(tracks.shape[1], step + 6))
    return max(if_clean if tracks[NOISE, step] < CLEAN else in_noise, standstill)


@subkernel
def _highest(qrs: Row, peak: int, reach: int) -> float:
    best = -np.inf
    for i in range(max(0, peak // _HALF - reach), min(len(qrs), peak // _HALF + reach + 1)):
        best = max(best, qrs[i])
    return best


@kernel
def reconcile(peaks: Indices, qrs: Row, tracks: Signal, length: int) -> Indices:
    """Drop the `peaks` that are no QRS complexes, such as P waves, and add the beats that they
    lack, such as broad or very fast ones. `qrs` and `tracks` are the scan's, and `length` is the
    signal's."""
    found, count = np.empty(len(peaks) + len(qrs), np.intp), 0
    denied = 0
    for peak in peaks:
        denied += _highest(qrs, peak, NEAR) < _DROP
    # A detector that is wrong about most of its peaks gets no benefit of the doubt.
    drop = _ADD if 2 * denied > len(peaks) else _DROP
    for peak in peaks:
        best, least = _highest(qrs, peak, NEAR), _least_log_odds(tracks, peak, drop, _DROP_IN_NOISE)
        # A P wave just before a beat must not stand in for it. The beat is added below.
        is_beside_a_beat = best > _SURE and _highest(qrs, peak, _AT) < _DROP_IN_NOISE
        if best >= least and not is_beside_a_beat:
            found[count], count = peak, count + 1
    for i in range(1, min(len(qrs), length // _HALF) - 1):
        place = i * _HALF + _HALF // 2
        is_peak = qrs[i] > _ADD and qrs[i - 1] < qrs[i] >= qrs[i + 1]
        if is_peak and qrs[i] > _least_log_odds(tracks, place, _ADD, _ADD_IN_NOISE):
            after = 0
            while after < count and found[after] <= place - _APART:
                after += 1
            if after == count or found[after] >= place + _APART:
                for k in range(count, after, -1):
                    found[k] = found[k - 1]
                found[after], count = place, count + 1
    return found[:count]
