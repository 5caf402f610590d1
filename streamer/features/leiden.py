"""The 13 vectorcardiographic features that Sbrollini et al. compare between two ECGs."""

import math

import numpy as np

from streamer.dsp.kernels.compiler import Table, Values, kernel, subkernel
from streamer.dsp.kernels.rows import argmax
from streamer.dsp.leads import FRANK, KORS, LeadSet
from streamer.dsp.signal import FS_HZ, Floats
from streamer.dsp.window_analysis import Morphology

LEIDEN = (
    *("qrs_ms", "qt_ms", "qrs_max_uv", "t_max_uv", "qrs_integral_mv_ms", "t_integral_mv_ms"),
    *("qrs_complexity_pc", "t_complexity_pc", "qrs_t_angle_deg", "gradient_mv_ms"),
    *("heart_rate_bpm", "j_uv", "t_symmetry_pc"),
)
SPATIAL_SETS = (KORS, FRANK)
"""The leads that give all three axes, in order of preference."""

_POINTS = 64
_J_SAMPLES = 4  # 12 ms from the J point on: a single sample would be too noisy
_MIDDLES = (np.arange(_POINTS) + 0.5) / _POINTS
# Where the beat is sampled. Each row is a distance from the QRS onset: a share of the QRS, plus a
# share of the ST-T, plus some samples.
_SAMPLING = np.array(
    [
        *((share, 0, 0) for share in _MIDDLES),
        *((1, share, 0) for share in _MIDDLES),
        *((1, 0, samples) for samples in range(_J_SAMPLES)),
    ]
)
_ANGLE = LEIDEN.index("qrs_t_angle_deg")


def measure_leiden(morphology: Morphology) -> dict[str, Floats]:
    """Return the values of `LEIDEN`, by the name of each spatial lead set that is usable."""
    usable = (each for each in SPATIAL_SETS if set(each.leads) <= set(morphology.leads))
    return {lead_set.name: _measure(morphology, lead_set) for lead_set in usable}


def serial_differences(old: Floats, new: Floats) -> Floats:
    """Subtract the old features from the new. The QRS-T angle's difference has no sign."""
    differences = new - old
    differences[_ANGLE] = abs(differences[_ANGLE])
    return differences


def _measure(morphology: Morphology, lead_set: LeadSet) -> Floats:
    beat, waves = morphology.beat, morphology.beat.waves
    qrs_length, t_length = waves.j_point - waves.qrs_onset, waves.t_end - waves.j_point
    points = beat.at(waves.qrs_onset + _SAMPLING @ (qrs_length, t_length, 1))
    vcg = lead_set.vcg(points, morphology.leads)
    qrs_mean, qrs_max_uv, _, qrs_complexity = _describe(vcg, 0, _POINTS)
    t_mean, t_max_uv, symmetry, t_complexity = _describe(vcg, _POINTS, _POINTS)
    qrs = [uv * qrs_length / FS_HZ for uv in qrs_mean.tolist()]  # uV s are mV ms
    t_wave = [uv * t_length / FS_HZ for uv in t_mean.tolist()]
    qrs_size, t_size = math.hypot(*qrs), math.hypot(*t_wave)
    cosine = sum(a * b for a, b in zip(qrs, t_wave, strict=True)) / max(qrs_size * t_size, 1e-9)
    return np.array(
        [
            1000 * qrs_length / FS_HZ,
            1000 * (qrs_length + t_length) / FS_HZ,
            *(qrs_max_uv, t_max_uv, qrs_size, t_size),
            *(100 * qrs_complexity, 100 * t_complexity),
            math.degrees(math.acos(min(max(cosine, -1), 1))),
            math.hypot(*(a + b for a, b in zip(qrs, t_wave, strict=True))),
            60 / beat.rr_s,
            math.hypot(*_describe(vcg, 2 * _POINTS, _J_SAMPLES)[0].tolist()),
            100 * symmetry,
        ]
    )


@subkernel
def _complexity(products: Table) -> float:
    """Return a loop's second singular value over its first, which is 0 for a line.

    Their squares are eigenvalues of the `products` of its axes: roots of x^3 - x^2 + bx - c, once
    the trace is 1. The largest has a closed form, and leaves a quadratic.
    """
    trace = products[0, 0] + products[1, 1] + products[2, 2]
    if not trace > 0:
        return 0.0
    xx, yy, zz = products[0, 0] / trace, products[1, 1] / trace, products[2, 2] / trace
    xy, xz, yz = products[0, 1] / trace, products[0, 2] / trace, products[1, 2] / trace
    b = xx * yy + xx * zz + yy * zz - xy**2 - xz**2 - yz**2
    c = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    radius = math.sqrt(max(1e-30, 1 - 3 * b))
    angle = math.acos(min(max((1 - 4.5 * b + 13.5 * c) / radius**3, -1.0), 1.0))
    first = (1 + 2 * radius * math.cos(angle / 3)) / 3
    second = (1 - first + math.sqrt(max(0.0, (1 - first) ** 2 - 4 * c / first))) / 2
    return math.sqrt(max(0.0, second) / first)


@kernel
def _describe(vcg: Table, start: int, count: int) -> tuple[Values, float, float, float]:
    """For the loop of `count` points from `start`, return its mean vector, its longest vector's
    length, the share of its area that lies before that apex, and its complexity."""
    mean, sizes, products = np.zeros(3), np.zeros(count), np.zeros((3, 3))
    for i in range(count):
        for axis in range(3):
            mean[axis] += vcg[axis, start + i] / count
            sizes[i] += vcg[axis, start + i] ** 2
            for other in range(3):
                products[axis, other] += vcg[axis, start + i] * vcg[other, start + i]
        sizes[i] = math.sqrt(sizes[i])
    apex, before, area = argmax(sizes, 0, count), 0.0, 0.0
    for i in range(count):
        before, area = before + sizes[i] * (i < apex), area + sizes[i]
    return mean, sizes[apex], (before + sizes[apex] / 2) / max(area, 1e-9), _complexity(products)
