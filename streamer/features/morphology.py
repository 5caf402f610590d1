"""The shape of the median beat, lead by lead. Amplitudes are in microvolts above the PR level."""

import numpy as np

from streamer.dsp.leads import LeadSet
from streamer.dsp.reading import Morphology
from streamer.dsp.signal import FS_HZ

_QRS_TIMES_MS = (12, 20, 28, 36, 44, 52, 64, 80)  # after the onset, where Q waves show
_STT_PERCENTS = (0, 15, 30, 45, 60, 70, 80, 90)  # of the way from the J point to the T end
_POINTS = 32


def morphology_features(morphology: Morphology, lead_set: LeadSet) -> dict[str, float]:
    """Return intervals, and QRS and ST-T amplitudes for the leads of `lead_set` alone."""
    beat, waves = morphology.beat, morphology.beat.waves
    rows = [morphology.leads.index(lead) for lead in lead_set.leads]
    qrs = beat.at(np.linspace(waves.qrs_onset, waves.j_point, _POINTS))[rows]
    stt = beat.at(np.linspace(waves.j_point, waves.t_end, _POINTS))[rows]
    early = beat.at(waves.qrs_onset + np.array(_QRS_TIMES_MS) * FS_HZ / 1000)[rows]
    late = beat.at(np.interp(_STT_PERCENTS, (0, 100), (waves.j_point, waves.t_end)))[rows]
    # The Q wave is what lies below the PR level before anything has risen above it.
    is_before_r = np.clip(1 - np.maximum.accumulate(qrs, axis=1) / 60, 0, 1)
    columns = {
        "q_uv": (np.minimum(qrs, 0) * is_before_r).min(axis=1),
        "q_mean_uv": (np.minimum(qrs, 0) * is_before_r).mean(axis=1),
        "r_uv": qrs.max(axis=1),
        "s_uv": qrs.min(axis=1),
        "qrs_mean_uv": qrs.mean(axis=1),
        "qrs_path_uv": np.abs(np.diff(qrs, axis=1)).sum(axis=1),
        "t_max_uv": stt[:, _POINTS // 3 :].max(axis=1),
        "t_min_uv": stt[:, _POINTS // 3 :].min(axis=1),
        **{f"qrs_{ms}ms_uv": early[:, i] for i, ms in enumerate(_QRS_TIMES_MS)},
        **{f"stt_{percent}pc_uv": late[:, i] for i, percent in enumerate(_STT_PERCENTS)},
    }
    qt_ms = (waves.t_end - waves.qrs_onset) * 1000 / FS_HZ
    features = {
        "qrs_ms": (waves.j_point - waves.qrs_onset) * 1000 / FS_HZ,
        "qtc_ms": qt_ms / beat.rr_s ** (1 / 3),  # Fridericia
    }
    for name, values in columns.items():
        features |= {f"{k}_{name}": v for k, v in zip(lead_set.leads, values.tolist(), strict=True)}
    return features
