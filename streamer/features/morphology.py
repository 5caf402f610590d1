"""The shape of the median beat, lead by lead.

Names that end in `_uv` are microvolts above the PR level. Ratios and logarithms have a floor
added to their divisor or argument, so that noise in a small wave cannot throw them about.
"""

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.reading import Morphology
from streamer.dsp.signal import FS_HZ, Floats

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


def morphology_names(lead_set: LeadSet) -> tuple[str, ...]:
    """Return the names of the values of `measure_morphology`, in order."""
    measures = [measure for wave in WAVES.values() for measure in wave]
    return (*_INTERVALS, *(f"{lead}_{name}" for name in measures for lead in lead_set.leads))


def measure_morphology(morphology: Morphology, lead_set: LeadSet) -> list[float]:
    """Return two intervals, and the QRS and ST-T measures of the leads of `lead_set` alone."""
    beat, waves = morphology.beat, morphology.beat.waves
    rows = [morphology.leads.index(lead) for lead in lead_set.leads]
    qrs_ms = (waves.j_point - waves.qrs_onset) * 1000 / FS_HZ
    qt_ms = (waves.t_end - waves.qrs_onset) * 1000 / FS_HZ
    qrs = beat.at(np.linspace(waves.qrs_onset, waves.j_point, _POINTS))[rows]
    stt = beat.at(np.linspace(waves.j_point, waves.t_end, _POINTS))[rows]
    early = beat.at(waves.qrs_onset + np.array(_QRS_TIMES_MS) * FS_HZ / 1000)[rows]
    form = beat.at(waves.qrs_onset + np.array(_QRS_FORM_MS) * FS_HZ / 1000)[rows]
    late = beat.at(np.interp(_STT_PERCENTS, (0, 100), (waves.j_point, waves.t_end)))[rows]
    height = np.ptp(qrs, axis=1) + 60
    columns = {
        **_qrs_columns(qrs, height, qrs_ms),
        **_stt_columns(stt, late, height),
        **{f"qrs_{ms}ms_uv": early[:, i] for i, ms in enumerate(_QRS_TIMES_MS)},
    }
    form = form / (_rms(qrs)[:, None] + 30)
    columns |= {f"qrs_{ms}ms_form": form[:, i] for i, ms in enumerate(_QRS_FORM_MS)}
    table = np.concatenate([columns[name] for wave in WAVES.values() for name in wave])
    return [qrs_ms, qt_ms / beat.rr_s ** (1 / 3), *table.tolist()]  # Fridericia's correction


def _qrs_columns(qrs: Floats, height: Floats, qrs_ms: float) -> dict[str, Floats]:
    # The Q wave is what lies below the PR level before anything has risen above it.
    q = np.minimum(qrs, 0) * np.clip(1 - np.maximum.accumulate(qrs, axis=1) / 60, 0, 1)
    steps = np.diff(qrs, axis=1)
    q_uv, r_uv, path_uv = q.min(axis=1), qrs.max(axis=1), np.abs(steps).sum(axis=1)
    return {
        "q_uv": q_uv,
        "q_mean_uv": q.mean(axis=1),
        "r_uv": r_uv,
        "s_uv": qrs.min(axis=1),
        "qrs_mean_uv": qrs.mean(axis=1),
        "qrs_path_uv": path_uv,
        "q_ms": np.minimum(-q / 40, 1).mean(axis=1) * qrs_ms,
        "q_ratio": q_uv / height,
        "r_ratio": r_uv / height,
        "qrs_log_height": np.log(height),
        "qrs_path_ratio": path_uv / height,
        "qrs_bend_ratio": np.abs(np.diff(steps, axis=1)).sum(axis=1) / height,
        "qrs_rise_ratio": steps.max(axis=1) / height,
        "qrs_fall_ratio": steps.min(axis=1) / height,
        "r_centre": _centre(np.maximum(qrs, 0)),
    }


def _stt_columns(stt: Floats, late: Floats, height: Floats) -> dict[str, Floats]:
    t_wave, size = stt[:, _POINTS // 3 :], _rms(stt)
    t_max_uv, t_min_uv, form = t_wave.max(axis=1), t_wave.min(axis=1), late / (size[:, None] + 25)
    return {
        "st_ratio": np.arcsinh(20 * late[:, 1] / height),
        "st_slope": np.arcsinh((late[:, 2] - late[:, 0]) / 30),
        "t_max_uv": t_max_uv,
        "t_min_uv": t_min_uv,
        "t_max_ratio": np.arcsinh(10 * t_max_uv / height),
        "t_min_ratio": np.arcsinh(10 * t_min_uv / height),
        "t_log_height": np.log(size + 20),
        "t_centre": _centre(stt),
        **{f"stt_{percent}pc_uv": late[:, i] for i, percent in enumerate(_STT_PERCENTS)},
        **{f"stt_{percent}pc_form": form[:, i] for i, percent in enumerate(_STT_PERCENTS)},
    }


def _rms(waves: Floats) -> Floats:
    return np.sqrt((waves**2).mean(axis=1))


def _centre(waves: Floats) -> Floats:
    """Return where each wave's energy lies, from 0 to 1. A flat wave gives 0.5."""
    energy = waves**2 + 2000 / _POINTS
    return energy @ np.linspace(0, 1, _POINTS) / energy.sum(axis=1)
