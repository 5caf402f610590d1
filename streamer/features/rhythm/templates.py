"""A patient's own beat shapes, kept across windows, and how each beat compares with them."""

import math

import numpy as np

from streamer.dsp.beats.qrs_band import BAND_HZ
from streamer.dsp.kernels.compiler import Row, Signal, Stack, Table, Values, kernel, subkernel
from streamer.dsp.kernels.rows import argmax, copy_excerpt
from streamer.dsp.signal import Floats, Indices
from streamer.state import State

COMPARISONS = (
    "qrs_likeness", "qrs_correlation", "worst_lead_likeness", "best_lead_correlation",
    "log_energy_ratio", "log_sharpness_ratio", "p_likeness", "t_likeness",
    "has_normal_template", "template_share", "template_ventricular", "template_earliness",
    "normal_ventricular", "normal_likeness", "normal_log_rr", "log_beats_seen",
)  # fmt: skip
"""The columns that `Templates.compare` returns. The first eight compare the beat with the normal
template. The next four describe its own template, and the next three the normal one."""

MAX_LEADS = 2
FAST_LOG_RR = math.log(0.6)  # 100 bpm

_TEMPLATES = 8
# Places within a template, in samples at `BAND_HZ`.
_R, _LENGTH = int(0.32 * BAND_HZ), 80
_P_WAVE, _QRS, _T_WAVE = (8, 32), (28, 60), (56, 80)
_SLACK = 6  # a beat may be shifted by this much to fit
_ALIKE = 0.86  # a beat joins a template from this likeness on
_MEMORY_S = 300.0  # the time constant with which a template's weight fades
_SUSPECT = 0.25  # a probability of being ventricular
_AVERAGED = 16.0  # a template follows about this many of its latest beats
# After its first beats, a template's interval follows gradual changes quickly and sudden ones
# slowly. So a run of atrial beats stays early to its end.
_SETTLED, _SUDDEN, _STEADY_RATE, _SUDDEN_RATE = 6.0, 0.18, 0.2, 0.012
_FLOOR = 32 * 12.0**2  # an energy that is only noise
# The columns of `TemplatesState.totals`.
_WEIGHT, _VENTRICULAR, _EARLINESS, _LIKENESS, _LOG_RR = range(5)


class TemplatesState(State, tag="beat_templates/1"):
    """`shapes` is (templates, `MAX_LEADS`, samples), and zero where a lead has not been seen.

    A row of `totals` has the fading count of a template's beats, and running means over them: the
    probability of being ventricular, the earliness, the likeness, and the log of the interval.
    """

    leads: tuple[str, ...]
    shapes: Floats
    totals: Floats


def no_templates() -> TemplatesState:
    shapes = np.zeros((_TEMPLATES, MAX_LEADS, _LENGTH), np.float32)
    return TemplatesState((), shapes, np.zeros((_TEMPLATES, _LOG_RR + 1)))


class Templates:
    """Works on the state that it is given. The normal template is the commonest one whose beats
    are neither early nor, to the scan network, ventricular."""

    def __init__(self, state: TemplatesState) -> None:
        self._state = state

    def use_leads(self, leads: tuple[str, ...]) -> None:
        """Keep what is known of these leads, and forget the others."""
        state = self._state
        if leads == state.leads:
            return
        fresh = no_templates()
        for row, lead in enumerate(leads):
            if lead in state.leads:
                fresh.shapes[:, row] = state.shapes[:, state.leads.index(lead)]
                fresh.totals = state.totals
        state.leads, state.shapes, state.totals = leads, fresh.shapes, fresh.totals

    def compare(
        self, signal: Floats, places: Indices, weights: Floats, beats: Floats, passed_s: float
    ) -> Floats:
        """Learn from the new beats, and then return (beats, `COMPARISONS`).

        `signal` is (leads, samples) at `BAND_HZ`, and `weights` (leads, beats). A row of `beats`
        has 1 if the beat is to be learned, its probability of being ventricular, its earliness,
        and the log of the interval before it.
        """
        state = self._state
        kept = math.exp(-passed_s / _MEMORY_S)
        return _learn_and_compare(signal, places, weights, beats, state.shapes, state.totals, kept)


@subkernel
def _sums(
    beat: Row, template: Row, shift: int, span: tuple[int, int]
) -> tuple[float, float, float]:
    """Return the product of the two and the energy of each, without their means."""
    x = y = xy = xx = yy = np.float32(0)
    for i in range(span[0], span[1]):
        a, b = beat[np.uintp(i + shift)], template[np.uintp(i)]
        x, y, xy, xx, yy = x + a, y + b, xy + a * b, xx + a * a, yy + b * b
    count = span[1] - span[0]
    return (
        float(xy - x * y / count),
        max(0.0, float(xx - x * x / count)),
        max(0.0, float(yy - y * y / count)),
    )


@subkernel
def _likeness(
    beat: Signal, template: Signal, weights: Values, shift: int, span: tuple[int, int]
) -> float:
    """Return 1 for equal waves, and less for any difference in shape or size."""
    total = weight = 0.0
    for lead in range(len(beat)):
        xy, xx, yy = _sums(beat[lead], template[lead], shift, span)
        if yy:
            share = weights[lead] * (xx + yy) / (xx + yy + 8 * _FLOOR)
            total, weight = total + share * (2 * xy + _FLOOR) / (xx + yy + _FLOOR), weight + share
    return total / weight if weight else 0.0


@subkernel
def _best_fit(beat: Signal, template: Signal, weights: Values) -> tuple[float, int]:
    """Try every other shift, and then the two beside the best."""
    best, at, first, last = -2.0, _SLACK, 0, 2 * _SLACK
    for _ in range(2):
        for shift in range(first, last + 1, 2):
            likeness = _likeness(beat, template, weights, shift, _QRS)
            if likeness > best:
                best, at = likeness, shift
        first, last = abs(at - 1), min(2 * _SLACK, at + 1)
    return best, at


@subkernel
def _closest(
    beat: Signal, shapes: Stack, totals: Table, weights: Values, normal: int
) -> tuple[int, float, int]:
    """Return the template that a beat belongs to or is nearest, the likeness, and the shift."""
    closest, (best, at) = normal, _best_fit(beat, shapes[normal], weights)
    for other in range(len(shapes) if best < 0.95 else 0):
        if other != normal and totals[other, _WEIGHT]:
            likeness, shift = _best_fit(beat, shapes[other], weights)
            if likeness > best:
                closest, best, at = other, likeness, shift
    return closest, best, at


@subkernel
def _normal_template(totals: Table, scores: Values) -> int:
    for t in range(len(totals)):
        lateness = math.exp(-3 * max(0.0, totals[t, _EARLINESS]))
        scores[t] = totals[t, _WEIGHT] * (1.001 - totals[t, _VENTRICULAR]) ** 3 * lateness
        if totals[t, _LOG_RR] < FAST_LOG_RR and totals[t, _VENTRICULAR] > _SUSPECT:
            scores[t] *= 0.01  # however long a tachycardia lasts, it must not become the normal
    return argmax(scores, 0, len(scores))


@subkernel
def _learn(beat: Signal, shift: int, template: Signal, totals: Values) -> None:
    totals[_WEIGHT] += 1
    for lead in range(len(beat)):
        is_known = _sums(beat[lead], template[lead], shift, _QRS)[2] > 0
        rate = np.float32(1 / min(totals[_WEIGHT], _AVERAGED) if is_known else 1)
        for i in range(_LENGTH):
            template[lead, i] += rate * (beat[lead, i + shift] - template[lead, i])


@subkernel
def _sharpness(row: Row, start: int, stop: int) -> float:
    """Return the energy of the slope."""
    total = 0.0
    for i in range(start, stop):
        total += (row[i + 1] - row[i]) ** 2
    return total


@subkernel
def _compare(beat: Signal, normal: Signal, weights: Values, row: Values) -> None:
    """Fill the first eight of `COMPARISONS`."""
    row[0], shift = _best_fit(beat, normal, weights)
    row[2], row[3], known = 1.0, -1.0, 0.0
    for lead in range(len(beat)):
        xy, xx, yy = _sums(beat[lead], normal[lead], shift, _QRS)
        if yy:
            correlation, energy = (
                xy / math.sqrt(xx * yy + 1),
                math.log((xx + _FLOOR) / (yy + _FLOOR)),
            )
            own = _sharpness(beat[lead], _QRS[0] + shift, _QRS[1] + shift) + _FLOOR
            usual = _sharpness(normal[lead], _QRS[0], _QRS[1]) + _FLOOR
            row[1] += weights[lead] * correlation
            row[2] = min(row[2], (2 * xy + _FLOOR) / (xx + yy + _FLOOR))
            row[3] = max(row[3], correlation)
            row[4] += weights[lead] * energy
            row[5] += weights[lead] * (math.log(own / usual) - energy)
            known += weights[lead]
    for column in (1, 4, 5):
        row[column] /= known + 1e-9
    row[6] = _likeness(beat, normal, weights, shift, _P_WAVE)
    row[7] = _likeness(beat, normal, weights, shift, _T_WAVE)


@kernel
def _learn_and_compare(
    signal: Signal,
    places: Indices,
    weights: Signal,
    beats: Table,
    shapes: Stack,
    totals: Table,
    kept: float,
) -> Table:
    """`kept` is the share of the templates' weights that has not faded since the last call."""
    for t in range(len(totals)):
        totals[t, _WEIGHT] *= kept
    cut = np.empty((len(places), len(signal), _LENGTH + 2 * _SLACK), np.float32)
    shares, scores = np.empty((len(places), len(signal))), np.empty(len(shapes))
    for b in range(len(places)):
        for lead in range(len(signal)):
            copy_excerpt(signal[lead], places[b] - _R - _SLACK, cut[b, lead])
            shares[b, lead] = weights[lead, b] ** 2 + 0.01

    for b in range(len(places)):
        if not beats[b, 0]:
            continue
        normal = _normal_template(totals, scores)
        own, likeness, shift = _closest(cut[b], shapes, totals, shares[b], normal)
        if likeness < _ALIKE:  # a new shape takes the place of the rarest
            for t in range(len(scores)):
                scores[t] = -np.inf if t == normal and totals[t, _WEIGHT] else -totals[t, _WEIGHT]
            own, likeness, shift = argmax(scores, 0, len(scores)), _ALIKE, _SLACK
            totals[own, _WEIGHT] = 0
            for lead in range(MAX_LEADS):
                for i in range(_LENGTH):
                    shapes[own, lead, i] = 0
        _learn(cut[b], shift, shapes[own], totals[own])
        rate = 1 / min(totals[own, _WEIGHT], _AVERAGED)
        long_rate = 1 / totals[own, _WEIGHT]
        totals[own, _VENTRICULAR] += long_rate * (beats[b, 1] - totals[own, _VENTRICULAR])
        totals[own, _EARLINESS] += long_rate * (beats[b, 2] - totals[own, _EARLINESS])
        totals[own, _LIKENESS] += rate * (likeness - totals[own, _LIKENESS])
        change = beats[b, 3] - totals[own, _LOG_RR]
        if totals[own, _WEIGHT] > _SETTLED:
            rate = _STEADY_RATE if abs(change) < _SUDDEN else _SUDDEN_RATE
        totals[own, _LOG_RR] += rate * change

    found, seen = np.zeros((len(places), 16)), 1e-9
    for t in range(len(totals)):
        seen += totals[t, _WEIGHT]
    normal = _normal_template(totals, scores)
    for b in range(len(places)):
        row = found[b]
        _compare(cut[b], shapes[normal], shares[b], row)
        own, likeness = normal, row[0]
        if likeness < 0.95:
            own, likeness, _ = _closest(cut[b], shapes, totals, shares[b], normal)
        row[10], row[11] = beats[b, 1], beats[b, 2]
        if likeness >= _ALIKE:
            row[8], row[9] = own == normal, totals[own, _WEIGHT] / seen
            row[10], row[11] = totals[own, _VENTRICULAR], totals[own, _EARLINESS]
        row[12], row[13] = totals[normal, _VENTRICULAR], totals[normal, _LIKENESS]
        row[14], row[15] = totals[normal, _LOG_RR], math.log(1 + seen)
    return found
