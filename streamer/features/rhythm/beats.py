"""The features from which each beat gets its class: the scan, its timing, and the templates."""

import math

import numpy as np

from streamer.dsp.beats.clustering import Beats
from streamer.dsp.kernels.compiler import Row, Signal, Table, Values, kernel, subkernel
from streamer.dsp.kernels.medians import median, select
from streamer.dsp.signal import FS_HZ, Floats, Indices, Mask
from streamer.features.rhythm.scan import (
    ATRIAL_FIBRILLATION,
    CLEAN,
    NEAR,
    NOISE,
    STEP,
    VENTRICULAR,
    N,
    Q,
    S,
    Scan,
    V,
)
from streamer.features.rhythm.templates import COMPARISONS, FAST_LOG_RR, Templates

_SCANNED = ("scan_s", "scan_v", "scan_q", "scan_qrs", "scan_ventricular", "scan_noise", "scan_af")
_TIMING = (
    "earliness", "next_lateness", "change_of_interval", "compensation", "log_rr", "irregularity",
    "has_previous", "has_next",
)  # fmt: skip
_CONTEXT = (
    "usual_qrs_likeness", "usual_p_likeness", "earliness_to_normal", "previous_scan_v",
    "next_scan_v", "previous_qrs_likeness", "next_qrs_likeness", "previous_earliness",
)  # fmt: skip
BEAT_FEATURES = (*_SCANNED, *_TIMING, *COMPARISONS, *_CONTEXT)
"""The first three are the scan's log odds of S, V and Q against N."""

_SURE, _SURE_IN_NOISE = -0.7, -0.3  # log odds of a QRS complex
_PLAIN_ODDS, _PLAIN_EARLINESS = -2.5, 0.1
_PLAIN_LIKENESS, _SAME_LIKENESS = 2.0, 2.6  # likenesses of 0.875 and 0.935, as features
_FEW_BEATS, _MANY_BEATS = math.log(10), math.log(50)
# After few beats and after many: the largest ventricular share of a template that is normal.
_V_SHARE_AFTER_FEW, _V_SHARE_AFTER_MANY = 0.45, 0.75
_COMMON = 0.1  # a template's share of all beats
_LIMIT = 8.0  # log odds are clipped to this
_QRS, _EARLINESS = _SCANNED.index("scan_qrs"), len(_SCANNED)
_COMPARED = len(_SCANNED) + len(_TIMING)
_FIRST_CONTEXT, _WIDTH = _COMPARED + len(COMPARISONS), len(BEAT_FEATURES)
_LIKENESSES = tuple(
    _COMPARED + i
    for i, name in enumerate(COMPARISONS)
    if "likeness" in name or "correlation" in name
)
_NOISE, _P_LIKENESS, _NORMAL_RR, _NORMAL_V, _BEATS_SEEN = map(
    BEAT_FEATURES.index,
    ("scan_noise", "p_likeness", "normal_log_rr", "normal_ventricular", "log_beats_seen"),
)
_LOG_RR, _OWN_SHARE, _OWN_V, _OWN_EARLINESS = map(
    BEAT_FEATURES.index, ("log_rr", "template_share", "template_ventricular", "template_earliness")
)


def measure_beats(
    halved: Floats, beats: Beats, scan: Scan, templates: Templates, new: slice, passed_s: float
) -> Floats:
    """Return (beats, `BEAT_FEATURES`). The templates learn from the clear beats within `new`.

    `halved` is the signal that was scanned, at half the rate of `beats` and `new`.
    """
    r = beats.r
    features, learned = _scan_and_timing(
        r, beats.timing, scan.qrs, scan.classes, scan.tracks, new.start, new.stop
    )
    places, weights = _places_and_weights(r, scan.weights)
    _add_comparisons(features, templates.compare(halved, places, weights, learned, passed_s))
    return features


@kernel
def _places_and_weights(r: Indices, weights: Signal) -> tuple[Indices, Signal]:
    """Return the beats' places at half the rate, and the scan's weight of each lead there."""
    places, found = np.empty(len(r), np.intp), np.empty((len(weights), len(r)), np.float32)
    for b in range(len(r)):
        places[b] = r[b] // 2
        for lead in range(len(weights)):
            found[lead, b] = weights[lead, min(r[b] // STEP, weights.shape[1] - 1)]
    return places, found


@kernel
def are_plainly_normal(features: Signal) -> bool:
    """Tell whether every beat is normal to the scan, on time, and like the normal template.

    Most windows are so, and need no classifier.
    """
    for b in range(len(features)):
        row = features[b]
        is_early = max(row[_EARLINESS], row[_FIRST_CONTEXT + 2]) > _PLAIN_EARLINESS
        if (
            is_early
            or max(row[0], row[1], row[2]) > _PLAIN_ODDS
            or row[_COMPARED] < _PLAIN_LIKENESS
        ):
            return False
    return True


@kernel
def are_sure(features: Signal) -> Mask:
    """Tell which beats the scan clearly sees. In noise that takes more."""
    found = np.empty(len(features), np.bool_)
    for b in range(len(features)):
        found[b] = features[b, _QRS] > (_SURE if features[b, _NOISE] < CLEAN else _SURE_IN_NOISE)
    return found


@subkernel
def _has_usual_shape(row: Row) -> bool:
    """The scan must have held most beats of the normal template to be normal. If the template has
    been seen for a minute at a normal rate, it is enough that the scan is not convinced otherwise.
    """
    is_known = row[_BEATS_SEEN] > _MANY_BEATS and row[_NORMAL_RR] > FAST_LOG_RR
    is_normal = row[_NORMAL_V] < (_V_SHARE_AFTER_MANY if is_known else _V_SHARE_AFTER_FEW)
    return row[_BEATS_SEEN] > _FEW_BEATS and is_normal and row[_COMPARED] > _SAME_LIKENESS


@subkernel
def _has_new_conduction(row: Row) -> bool:
    """As with a bundle branch block that comes and goes, a shape has taken over a steady rhythm
    at a normal rate, and the scan holds it to be more likely normal than not."""
    is_steady = abs(row[_EARLINESS]) < _PLAIN_EARLINESS and row[_LOG_RR] > FAST_LOG_RR
    is_common = row[_OWN_SHARE] > _COMMON and abs(row[_OWN_EARLINESS]) < _PLAIN_EARLINESS
    return is_steady and is_common and row[_OWN_V] < 0.5


@kernel
def choose_classes(features: Signal, log_odds: Signal) -> Indices:
    """Return each beat's likeliest class, given its log odds of S, V and Q against N.

    However broad it is, a beat is not ventricular if it has the patient's usual shape, or one
    that only differs in conduction.
    """
    classes = np.empty(len(features), np.intp)
    for b in range(len(features)):
        is_conducted = _has_usual_shape(features[b]) or _has_new_conduction(features[b])
        classes[b], best = N, 0.0
        for name in (S, V, Q):
            if log_odds[b, name - 1] > best and not (name == V and is_conducted):
                classes[b], best = name, log_odds[b, name - 1]
    return classes


@subkernel
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@subkernel
def _at_step(rows: Signal, row: int, place: int) -> float:
    """Return a row's value at a sample, between the two nearest steps."""
    position = min(max(0.0, place / STEP - 0.5), rows.shape[1] - 1.001)
    late = position - int(position)
    return rows[row, int(position)] * (1 - late) + rows[row, int(position) + 1] * late


@kernel
def _scan_and_timing(
    r: Indices, timed: Indices, qrs: Row, classes: Signal, tracks: Signal, start: int, stop: int
) -> tuple[Signal, Table]:
    """Return the features with their first two groups filled, and what `Templates` learn from.
    The intervals are taken from `timed`."""
    count = len(r)
    features, learned = np.zeros((count, _WIDTH), np.float32), np.zeros((count, 4))
    log_rr: Values = np.zeros(max(1, count - 1))
    for i in range(count - 1):
        log_rr[i] = _clip(math.log(max(1, timed[i + 1] - timed[i]) / FS_HZ), 1.8)
    # An early beat and the pause after it cancel out, so pairs give the usual interval in bigeminy.
    pairs, changes = np.zeros(max(1, count - 2)), np.zeros(max(1, count - 2))
    for i in range(count - 2):
        pairs[i] = math.log((math.exp(log_rr[i]) + math.exp(log_rr[i + 1])) / 2)
        changes[i] = abs(log_rr[i + 1] - log_rr[i])
    usual, irregularity = median(pairs) if count > 2 else log_rr[0], median(changes)
    for b in range(count):
        row, half = features[b], 2 * r[b] // STEP
        for column, name in enumerate((S, V, Q)):
            row[column] = _clip(_at_step(classes, name, r[b]) - _at_step(classes, N, r[b]), _LIMIT)
        row[_QRS] = -_LIMIT
        for i in range(max(0, half - NEAR), min(len(qrs), half + NEAR + 1)):
            row[_QRS] = max(row[_QRS], qrs[i])
        for column, name in enumerate((VENTRICULAR, NOISE, ATRIAL_FIBRILLATION)):
            row[_QRS + 1 + column] = _clip(_at_step(tracks, name, r[b]), _LIMIT)
        before = log_rr[b - 1] if b else usual
        after = log_rr[b] if b + 1 < count else usual
        timing = row[_EARLINESS:]
        timing[0], timing[1] = _clip(usual - before, 0.8), _clip(after - usual, 0.8)
        timing[2] = _clip(before - (log_rr[b - 2] if b > 1 else usual), 0.8)
        timing[3] = _clip(math.log((math.exp(before) + math.exp(after)) / 2) - usual, 0.5)
        timing[4], timing[5] = usual, math.sqrt(irregularity)
        timing[6], timing[7] = b > 0, b + 1 < count
        others = 1 + math.exp(row[0]) + math.exp(row[2])
        learned[b, 0] = start <= r[b] < stop and row[_QRS] > -0.5
        learned[b, 1] = 1 / (1 + others * math.exp(-row[1]))
        learned[b, 2], learned[b, 3] = timing[0], before
    return features, learned


@kernel
def _add_comparisons(features: Signal, compared: Table) -> None:
    """Fill the last two groups. A likeness becomes the log of its distance from 1, negated."""
    count = len(features)
    qrs, p_wave = np.empty(count), np.empty(count)
    for b in range(count):
        row = features[b]
        for column in range(compared.shape[1]):
            row[_COMPARED + column] = _clip(compared[b, column], 5.0)
        for column in _LIKENESSES:
            row[column] = -math.log(1.01 - min(1.0, row[column]))
        qrs[b], p_wave[b] = row[_COMPARED], row[_P_LIKENESS]
    usual_qrs, usual_p = select(qrs, count * 3 // 4), median(p_wave)
    for b in range(count):
        row, context = features[b], features[b, _FIRST_CONTEXT:]
        before, after = (
            features[b - 1 if b else min(1, count - 1)],
            features[b + 1 if b + 1 < count else max(0, b - 1)],
        )
        context[0], context[1] = usual_qrs, usual_p
        context[2] = _clip(row[_NORMAL_RR] - (row[_LOG_RR] - row[_EARLINESS]), 0.8)
        context[3], context[4] = before[1], after[1]
        context[5], context[6] = before[_COMPARED], after[_COMPARED]
        context[7] = before[_EARLINESS]
