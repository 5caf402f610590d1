"""The shape of the median beat, lead by lead.

Names that end in `_uv` are microvolts above the PR level. Ratios and logarithms have a floor
added to their divisor or argument, so that noise in a small wave cannot change them much.
"""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Row, Signal, Values, as_signal, kernel, subkernel
from streamer.dsp.kernels.rows import at
from streamer.dsp.leads import LeadSet, rows_of
from streamer.dsp.signal import FS_HZ, Floats, Indices
from streamer.dsp.window_analysis import Morphology

_QRS_TIMES_MS = (12, 20, 28, 36, 44, 52, 64, 80)  # after the onset, where Q waves show
_QRS_FORM_MS = tuple(range(8, 97, 8))
_STT_PERCENTS = (0, 15, 30, 45, 60, 70, 80, 90)  # of the way from the J point to the T end
_POINTS = 32

_INTERVALS = ("qrs_ms", "qtc_ms")
_QRS_MEASURES = (
    *("q_uv", "q_mean_uv", "r_uv", "s_uv", "qrs_mean_uv", "qrs_path_uv"),
    *("q_ms", "q_ratio", "r_ratio", "qrs_log_height"),
    *("qrs_path_ratio", "qrs_bend_ratio", "qrs_rise_ratio", "qrs_fall_ratio", "r_centre"),
    *(f"qrs_{ms}ms_uv" for ms in _QRS_TIMES_MS),
    *(f"qrs_{ms}ms_form" for ms in _QRS_FORM_MS),
)
_ST_MEASURES = (
    *("st_ratio", "st_slope"),
    *(f"stt_{percent}pc_{unit}" for unit in ("uv", "form") for percent in _STT_PERCENTS[:3]),
)
_T_MEASURES = (
    *("t_max_uv", "t_min_uv", "t_max_ratio", "t_min_ratio", "t_log_height", "t_centre"),
    *(f"stt_{percent}pc_{unit}" for unit in ("uv", "form") for percent in _STT_PERCENTS[3:]),
)
WAVES = {"qrs": _QRS_MEASURES, "st": _ST_MEASURES, "t": _T_MEASURES}
"""What is measured in each lead, by the part of the beat that it describes."""

# Where a beat is sampled: the QRS, the ST-T, then the points named above, in that order. Each is a
# share of the QRS, plus a share of the ST-T, plus some samples, after the QRS onset.
_SAMPLING = np.array(
    [
        *((share, 0, 0) for share in np.linspace(0, 1, _POINTS)),
        *((1, share, 0) for share in np.linspace(0, 1, _POINTS)),
        *((0, 0, ms * FS_HZ / 1000) for ms in (*_QRS_TIMES_MS, *_QRS_FORM_MS)),
        *((1, percent / 100, 0) for percent in _STT_PERCENTS),
    ]
)
_EARLY, _FORM = 2 * _POINTS, 2 * _POINTS + len(_QRS_TIMES_MS)
_LATE = _FORM + len(_QRS_FORM_MS)
_N_INTERVALS, _N_QRS = len(_INTERVALS), len(_QRS_MEASURES)
_N_MEASURES = sum(map(len, WAVES.values()))


def morphology_names(lead_set: LeadSet) -> tuple[str, ...]:
    """Return the names of the values of `measure_morphology`, in order."""
    measures = [measure for wave in WAVES.values() for measure in wave]
    return (*_INTERVALS, *(f"{lead}_{name}" for name in measures for lead in lead_set.leads))


def measure_morphology(morphology: Morphology, lead_set: LeadSet) -> Floats:
    """Return two intervals, and the QRS and ST-T measures of the leads of `lead_set` alone."""
    beat, waves = morphology.beat, morphology.beat.waves
    rows = rows_of(lead_set.leads, morphology.leads)
    return _measure(
        as_signal(beat.signal), rows, waves.qrs_onset, waves.j_point, waves.t_end, beat.rr_s
    )


@subkernel
def _rms(wave: Row) -> float:
    squares = 0.0
    for value in wave:
        squares += float(value) ** 2
    return math.sqrt(squares / len(wave))


@subkernel
def _centre(wave: Row, floor_uv: float) -> float:
    """Return the centre of a wave's energy above `floor_uv`, from 0 to 1; 0.5 if it is flat."""
    moment = energy = 0.0
    for i in range(_POINTS):
        here = max(wave[i], floor_uv) ** 2 + 2000 / _POINTS
        moment, energy = moment + here * i / (_POINTS - 1), energy + here
    return moment / energy


@subkernel
def _measure_qrs(points: Row, qrs_ms: float, measures: Values) -> float:
    """Fill in `_QRS_MEASURES`, in order, and return the height that ratios are divided by."""
    q_uv = q_sum = q_points = level_sum = path_uv = bends = step = 0.0
    r_uv, s_uv, rise, fall = -np.inf, np.inf, -np.inf, np.inf
    for i in range(_POINTS):
        value = float(points[i])
        r_uv, s_uv, level_sum = max(r_uv, value), min(s_uv, value), level_sum + value
        # The Q wave is what lies below the PR level before anything has risen above it.
        q = min(value, 0.0) * min(max(1 - r_uv / 60, 0.0), 1.0)
        q_uv, q_sum, q_points = min(q_uv, q), q_sum + q, q_points + min(-q / 40, 1.0)
        if i:
            before, step = step, value - points[i - 1]
            path_uv, rise, fall = path_uv + abs(step), max(rise, step), min(fall, step)
            bends += abs(step - before) if i > 1 else 0.0
    height, size = r_uv - s_uv + 60, _rms(points[:_POINTS]) + 30
    named = (
        *(q_uv, q_sum / _POINTS, r_uv, s_uv, level_sum / _POINTS, path_uv),
        *(q_points / _POINTS * qrs_ms, q_uv / height, r_uv / height, math.log(height)),
        *(path_uv / height, bends / height, rise / height, fall / height, _centre(points, 0.0)),
    )
    for i in range(len(named)):
        measures[i] = named[i]
    for i in range(_EARLY, _LATE):
        measures[len(named) + i - _EARLY] = points[i] / (1.0 if i < _FORM else size)
    return height


@subkernel
def _add_levels(levels: Row, size: float, measures: Values) -> None:
    """Fill in the levels in microvolts, and then scaled to the wave's size (`_form`)."""
    for i in range(len(levels)):
        measures[i], measures[len(levels) + i] = levels[i], levels[i] / (size + 25)


@subkernel
def _measure_stt(stt: Row, late: Row, height: float, measures: Values) -> None:
    """Fill in `_ST_MEASURES` and `_T_MEASURES`, in order."""
    size, t_max_uv, t_min_uv = _rms(stt), -np.inf, np.inf
    for value in stt[_POINTS // 3 :]:
        t_max_uv, t_min_uv = max(t_max_uv, value), min(t_min_uv, value)
    measures[0] = math.asinh(20 * late[1] / height)
    measures[1] = math.asinh((late[2] - late[0]) / 30)
    _add_levels(late[:3], size, measures[2:])
    t_wave = measures[len(_ST_MEASURES) :]
    t_wave[0], t_wave[1] = t_max_uv, t_min_uv
    t_wave[2], t_wave[3] = math.asinh(10 * t_max_uv / height), math.asinh(10 * t_min_uv / height)
    t_wave[4], t_wave[5] = math.log(size + 20), _centre(stt, -np.inf)
    _add_levels(late[3:], size, t_wave[6:])


@kernel
def _measure(
    beat: Signal, rows: Indices, qrs_onset: float, j_point: float, t_end: float, rr_s: float
) -> Values:
    """Return `_INTERVALS`, and then each measure of each of the rows."""
    qrs, stt = j_point - qrs_onset, t_end - j_point
    qrs_ms, qt_ms = qrs * 1000 / FS_HZ, (t_end - qrs_onset) * 1000 / FS_HZ
    values = np.empty(_N_INTERVALS + _N_MEASURES * len(rows))
    values[0], values[1] = qrs_ms, qt_ms / rr_s ** (1 / 3)  # Fridericia's correction
    points, measures = np.empty(len(_SAMPLING), np.float32), np.empty(_N_MEASURES)
    for lead in range(len(rows)):
        for i in range(len(points)):
            after_onset = _SAMPLING[i, 0] * qrs + _SAMPLING[i, 1] * stt + _SAMPLING[i, 2]
            points[i] = at(beat, rows[lead], qrs_onset + after_onset)
        height = _measure_qrs(points, qrs_ms, measures)
        _measure_stt(points[_POINTS:_EARLY], points[_LATE:], height, measures[_N_QRS:])
        for i in range(_N_MEASURES):
            values[_N_INTERVALS + i * len(rows) + lead] = measures[i]
    return values
