"""The 13 vectorcardiographic features that Sbrollini et al. compare between two ECGs."""

import numpy as np

from streamer.dsp.leads import FRANK, KORS, LeadSet
from streamer.dsp.reading import Morphology
from streamer.dsp.signal import FS_HZ, Floats

LEIDEN = (
    *("qrs_ms", "qt_ms", "qrs_max_uv", "t_max_uv", "qrs_integral_mv_ms", "t_integral_mv_ms"),
    *("qrs_complexity_pc", "t_complexity_pc", "qrs_t_angle_deg", "gradient_mv_ms"),
    *("heart_rate_bpm", "j_uv", "t_symmetry_pc"),
)
SPATIAL_SETS = (KORS, FRANK)
"""The leads that give all three axes, in the order of choice."""

_POINTS = 64
_J_SAMPLES = np.arange(4)  # 12 ms from the J point on: a single sample is at the mercy of noise
_ANGLE = LEIDEN.index("qrs_t_angle_deg")


def measure_leiden(morphology: Morphology) -> dict[str, Floats]:
    """Return the values of `LEIDEN`, by the name of each spatial lead set that is usable."""
    usable = (each for each in SPATIAL_SETS if set(each.leads) <= set(morphology.leads))
    return {lead_set.name: _measure(morphology, lead_set) for lead_set in usable}


def serial_differences(old: Floats, new: Floats) -> Floats:
    """Subtract the old features from the new. Of the QRS-T angle, only the size of it counts."""
    differences = new - old
    differences[_ANGLE] = abs(differences[_ANGLE])
    return differences


def _measure(morphology: Morphology, lead_set: LeadSet) -> Floats:
    beat, waves = morphology.beat, morphology.beat.waves
    middles = (np.arange(_POINTS) + 0.5) / _POINTS
    qrs_length, t_length = waves.j_point - waves.qrs_onset, waves.t_end - waves.j_point
    positions = [
        waves.qrs_onset + middles * qrs_length,
        waves.j_point + middles * t_length,
        waves.j_point + _J_SAMPLES,
    ]
    vcg = lead_set.vcg(beat.at(np.concatenate(positions)), morphology.leads)
    qrs, t_wave, j_point = np.split(vcg, [_POINTS, 2 * _POINTS], axis=1)
    qrs_integral = qrs.mean(axis=1) * qrs_length / FS_HZ  # uV s are mV ms
    t_integral = t_wave.mean(axis=1) * t_length / FS_HZ
    t_size = np.linalg.norm(t_wave, axis=0)
    apex = int(t_size.argmax())
    sizes = np.linalg.norm([qrs_integral, t_integral, qrs_integral + t_integral], axis=1)
    cosine = qrs_integral @ t_integral / max(sizes[0] * sizes[1], 1e-9)
    return np.array(
        [
            1000 * qrs_length / FS_HZ,
            1000 * (qrs_length + t_length) / FS_HZ,
            np.linalg.norm(qrs, axis=0).max(),
            t_size[apex],
            *sizes[:2],
            _complexity(qrs),
            _complexity(t_wave),
            np.degrees(np.arccos(np.clip(cosine, -1, 1))),
            sizes[2],
            60 / beat.rr_s,
            np.linalg.norm(j_point.mean(axis=1)),
            100 * (t_size[:apex].sum() + t_size[apex] / 2) / max(t_size.sum(), 1e-9),
        ]
    )


def _complexity(loop: Floats) -> float:
    """Return the loop's second singular value in percent of its first: 0 for a line."""
    first, second, _ = np.linalg.svd(loop, compute_uv=False)
    return float(100 * second / max(first, 1e-9))
