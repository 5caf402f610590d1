"""The 13 vectorcardiographic features that Sbrollini et al. compare between two ECGs."""

import math
from functools import lru_cache

import numpy as np

from streamer.dsp.kernels.compiler import Signal, Table, Values, as_signal, kernel, subkernel
from streamer.dsp.kernels.rows import at
from streamer.dsp.leads import FRANK, KORS
from streamer.dsp.signal import FS_HZ, Floats, Indices
from streamer.dsp.window_analysis import Morphology

LEIDEN = (
    *("qrs_ms", "qt_ms", "qrs_max_uv", "t_max_uv", "qrs_integral_mv_ms", "t_integral_mv_ms"),
    *("qrs_complexity_pc", "t_complexity_pc", "qrs_t_angle_deg", "gradient_mv_ms"),
    *("heart_rate_bpm", "j_uv", "t_symmetry_pc"),
)
SPATIAL_SETS = (KORS, FRANK)
"""The leads that give all three axes, in order of preference."""

_POINTS = 64  # of the QRS loop, and of the ST-T loop
_J_SAMPLES = 4  # 12 ms from the J point on: a single sample would be too noisy
_ANGLE = LEIDEN.index("qrs_t_angle_deg")
_COUNT = len(LEIDEN)

_Vector = tuple[float, float, float]


def measure_leiden(morphology: Morphology) -> dict[str, Floats]:
    """Return the values of `LEIDEN`, by the name of each spatial lead set that is usable."""
    features, beat, waves = {}, morphology.beat, morphology.beat.waves
    for name, rows, weights in _usable_sets(morphology.leads):
        boundaries = waves.qrs_onset, waves.j_point, waves.t_end
        features[name] = _measure(as_signal(beat.signal), rows, weights, *boundaries, beat.rr_s)
    return features


@kernel
def serial_differences(old: Values, new: Values) -> Values:
    """Subtract the old features from the new. The QRS-T angle's difference has no sign."""
    differences = np.empty(_COUNT)
    for i in range(_COUNT):
        differences[i] = abs(new[i] - old[i]) if i == _ANGLE else new[i] - old[i]
    return differences


@lru_cache(maxsize=256)
def _usable_sets(leads: tuple[str, ...]) -> list[tuple[str, Indices, Floats]]:
    """Return each spatial set's name, the rows of its sources, and their weights in X, Y and Z."""
    return [
        (each.name, np.array([*map(leads.index, each.sources)]), np.array(each.to_vcg, np.float64))
        for each in SPATIAL_SETS
        if set(each.leads) <= set(leads)
    ]


@subkernel
def _length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@subkernel
def _complexity(xx: float, yy: float, zz: float, xy: float, xz: float, yz: float) -> float:
    """Return a loop's second singular value over its first, which is 0 for a line.

    Their squares are eigenvalues of the products of its axes: roots of x^3 - x^2 + bx - c, once
    the trace is 1. The largest has a closed form, and leaves a quadratic.
    """
    trace = xx + yy + zz
    if not trace > 0:
        return 0.0
    xx, yy, zz, xy, xz, yz = xx / trace, yy / trace, zz / trace, xy / trace, xz / trace, yz / trace
    b = xx * yy + xx * zz + yy * zz - xy**2 - xz**2 - yz**2
    c = xx * yy * zz + 2 * xy * xz * yz - xx * yz**2 - yy * xz**2 - zz * xy**2
    radius = math.sqrt(max(1e-30, 1 - 3 * b))
    angle = math.acos(min(max((1 - 4.5 * b + 13.5 * c) / radius**3, -1.0), 1.0))
    first = (1 + 2 * radius * math.cos(angle / 3)) / 3
    second = (1 - first + math.sqrt(max(0.0, (1 - first) ** 2 - 4 * c / first))) / 2
    return math.sqrt(max(0.0, second) / first)


@subkernel
def _describe(
    beat: Signal, rows: Indices, weights: Table, first: float, step: float, count: int
) -> tuple[_Vector, float, float, float]:
    """For the loop through `count` points of the beat, return the sum of its vectors, its longest
    vector's length, the share of its area that lies before that apex, and its complexity."""
    sum_x = sum_y = sum_z = xx = yy = zz = xy = xz = yz = longest = before = area = 0.0
    for i in range(count):
        x = y = z = 0.0
        for k in range(len(rows)):
            uv = at(beat, rows[k], first + step * i)
            x, y, z = x + weights[0, k] * uv, y + weights[1, k] * uv, z + weights[2, k] * uv
        sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
        xx, yy, zz = xx + x * x, yy + y * y, zz + z * z
        xy, xz, yz = xy + x * y, xz + x * z, yz + y * z
        length = _length(x, y, z)
        if length > longest:
            longest, before = length, area + length / 2
        area += length
    complexity = _complexity(xx, yy, zz, xy, xz, yz)
    return (sum_x, sum_y, sum_z), longest, before / max(area, 1e-9), complexity


@kernel
def _measure(
    beat: Signal,
    rows: Indices,
    weights: Table,
    onset: float,
    j_point: float,
    t_end: float,
    rr_s: float,
) -> Values:
    """Return the values of `LEIDEN`. Each loop is sampled in the middles of `_POINTS` steps."""
    qrs_step, t_step = (j_point - onset) / _POINTS, (t_end - j_point) / _POINTS
    (qx, qy, qz), qrs_max_uv, _, qrs_complexity = _describe(
        beat, rows, weights, onset + qrs_step / 2, qrs_step, _POINTS
    )
    (tx, ty, tz), t_max_uv, symmetry, t_complexity = _describe(
        beat, rows, weights, j_point + t_step / 2, t_step, _POINTS
    )
    jx, jy, jz = _describe(beat, rows, weights, j_point, 1.0, _J_SAMPLES)[0]
    # The integrals are in uV s, which are mV ms.
    qrs_s, t_s = qrs_step / FS_HZ, t_step / FS_HZ
    qx, qy, qz, tx, ty, tz = qx * qrs_s, qy * qrs_s, qz * qrs_s, tx * t_s, ty * t_s, tz * t_s
    qrs_size, t_size = _length(qx, qy, qz), _length(tx, ty, tz)
    cosine = (qx * tx + qy * ty + qz * tz) / max(qrs_size * t_size, 1e-9)
    values = np.empty(_COUNT)
    values[0], values[1] = 1000 * (j_point - onset) / FS_HZ, 1000 * (t_end - onset) / FS_HZ
    values[2], values[3], values[4], values[5] = qrs_max_uv, t_max_uv, qrs_size, t_size
    values[6], values[7] = 100 * qrs_complexity, 100 * t_complexity
    values[8] = math.degrees(math.acos(min(max(cosine, -1.0), 1.0)))
    values[9], values[10] = _length(qx + tx, qy + ty, qz + tz), 60 / rr_s
    values[11], values[12] = _length(jx, jy, jz) / _J_SAMPLES, 100 * symmetry
    return values
