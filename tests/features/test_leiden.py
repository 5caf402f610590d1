import numpy as np
import pytest

from streamer.dsp.beats.delineation import Waves
from streamer.dsp.beats.median_beat import BEAT_LENGTH, MedianBeat
from streamer.dsp.window_analysis import Morphology
from streamer.features.leiden import LEIDEN, measure_leiden, serial_differences


def features_of(t_direction):
    """A QRS of 100 ms that is half an ellipse, and a triangular T wave of 300 ms."""
    n = np.arange(BEAT_LENGTH)
    angle = np.pi * np.clip((n - 70) / 25, 0, 1)
    qrs = np.array([1000 * np.sin(angle), 200 * np.sin(2 * angle), 0 * angle])
    signal = qrs + np.outer(t_direction, np.interp(n, (95, 140, 170), (0, 400, 0)))
    beat = MedianBeat(signal, Waves(70, 95, 170), np.arange(5), 0.8, np.zeros(3))
    return measure_leiden(Morphology(("X", "Y", "Z"), beat, signal))["frank"]


def test_a_beat_of_known_shape():
    qrs_area, t_area = 100 * 2 / np.pi, 0.4 * 300 / 2
    assert dict(zip(LEIDEN, features_of((0.5, 0, 0.75**0.5)), strict=True)) == pytest.approx(
        {
            "qrs_ms": 100,
            "qt_ms": 400,
            "qrs_max_uv": 1000,
            "t_max_uv": 400,
            "qrs_integral_mv_ms": qrs_area,
            "t_integral_mv_ms": t_area,
            "qrs_complexity_pc": 20,
            "t_complexity_pc": 0,
            "qrs_t_angle_deg": 60,
            "gradient_mv_ms": (qrs_area**2 + t_area**2 + qrs_area * t_area) ** 0.5,
            "heart_rate_bpm": 75,
            "j_uv": 400 * 1.5 / 45,
            "t_symmetry_pc": 60,
        },
        rel=0.01,
        abs=1e-6,
    )


@pytest.mark.parametrize("seed", range(20))
def test_complexity_is_the_ratio_of_singular_values(seed):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(3, 3)) ** 3 @ rng.normal(0, 300, (3, BEAT_LENGTH))
    beat = MedianBeat(signal, Waves(70.5, 134.5, 198.5), np.arange(5), 0.8, np.zeros(3))
    measured = measure_leiden(Morphology(("X", "Y", "Z"), beat, signal))["frank"]
    first, second, _ = np.linalg.svd(signal[:, 71:135], compute_uv=False)
    assert measured[LEIDEN.index("qrs_complexity_pc")] == pytest.approx(100 * second / first, 1e-4)


def test_only_the_angle_loses_its_sign():
    wide, narrow = features_of((0, 0, 1)), features_of((0.5, 0, 0))
    differences = dict(zip(LEIDEN, serial_differences(wide, narrow), strict=True))
    assert differences["qrs_t_angle_deg"] == pytest.approx(90, abs=0.5)
    assert differences["t_max_uv"] == pytest.approx(-200, abs=3)
