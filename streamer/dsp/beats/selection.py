"""Choosing the beats among candidates at `BAND_HZ`, by dynamic programming."""

import math

import numpy as np

from streamer.dsp.beats.qrs_band import BAND_HZ
from streamer.dsp.kernels.compiler import Values, kernel, subkernel
from streamer.dsp.signal import Indices

_REFRACTORY_S = 0.2
# An interval costs this much for each squared log ratio to the usual one, if it is short and if it
# is long. For a long one, that square is capped at _LATE_LIMIT.
_EARLY_COST, _LATE_COST, _LATE_LIMIT = 0.7, 0.77, 1.1
_LATEST = math.exp(math.sqrt(_LATE_LIMIT))  # the ratio at which the cap is reached
# A candidate may be a T wave if it is under _T_MASK of a beat up to _T_MASK_S before it, and a P
# wave if it is under _P_MASK of one up to _P_MASK_S after it. _MASK_COST weighs that doubt.
_T_MASK, _T_MASK_S, _P_MASK, _P_MASK_S, _MASK_COST = 0.48, 0.45, 0.38, 0.25, 2.8
_LEAST_EVIDENCE = -2.5  # a weaker candidate is not considered


@subkernel
def _late_cost(ratio: float) -> float:
    return _LATE_COST * (_LATE_LIMIT if ratio >= _LATEST else math.log(max(1.0, ratio)) ** 2)


@kernel
def choose_beats(
    candidates: Indices,
    heights: Values,
    evidence: Values,
    length: int,
    rr_s: float,
    regularity: float,
) -> Indices:
    """Maximise the sum of the chosen candidates' evidence, less a cost for each interval.

    An interval costs its squared log ratio to the usual one, capped for long ones so that a pause
    is not filled with noise. A candidate also pays for being small where the T wave of the beat
    before it, or the P wave of the beat after it, would be.
    """
    n, usual = len(candidates), rr_s * BAND_HZ
    best, previous = np.empty(n), np.empty(n, np.intp)
    last, highest, has_evidence = -1, -np.inf, False
    for i in range(n):
        best[i], previous[i] = -np.inf, -1
        if not evidence[i] > _LEAST_EVIDENCE:
            continue
        has_evidence |= evidence[i] > 0
        best[i] = -regularity * _late_cost(candidates[i] / usual)
        for j in range(i):
            interval_s = candidates[i] / BAND_HZ - candidates[j] / BAND_HZ
            if interval_s < _REFRACTORY_S:
                break
            if best[j] <= best[i]:  # no cost is negative
                continue
            ratio = interval_s / rr_s
            cost = _EARLY_COST * math.log(ratio) ** 2 if ratio < 1 else _late_cost(ratio)
            cost *= regularity
            fading = min(1.0, (_T_MASK_S + 0.1 - interval_s) / 0.1)
            if fading > 0:
                cost += _MASK_COST * fading * max(0.0, math.log(_T_MASK * heights[j] / heights[i]))
            if interval_s < _P_MASK_S:
                cost += _MASK_COST * max(0.0, math.log(_P_MASK * heights[i] / heights[j]))
            if best[j] - cost > best[i]:
                best[i], previous[i] = best[j] - cost, j
        best[i] += evidence[i]
        total = best[i] - regularity * _late_cost((length - candidates[i]) / usual)
        if total > highest:
            last, highest = i, total
    path, first = np.empty(n, np.intp), n
    while last >= 0 and has_evidence:
        first -= 1
        path[first], last = candidates[last], previous[last]
    return path[first:]
