import antropy
import neurokit2
import numpy as np
import pytest
from scipy.interpolate import interp1d
from scipy.signal import periodogram

from streamer.features.hrv import PARAMETERS, _periodogram, higuchi_dimension, measure_hrv


def beats_of(rr_s_at):
    """Return ends and intervals over 300 s, each interval being the function's value at its end."""
    ends_s = [0.0]
    while ends_s[-1] < 300:
        rr_s = 0.8
        for _ in range(8):
            rr_s = rr_s_at(ends_s[-1] + rr_s)
        ends_s.append(ends_s[-1] + rr_s)
    return np.array(ends_s[1:-1]), np.diff(ends_s[:-1])


def wandering(seed):
    """Intervals with slow and quick variation, and two ectopic beats."""
    rng = np.random.default_rng(seed)
    rr_ms = 800 + np.convolve(rng.normal(0, 12, 419), np.ones(20), "valid") + rng.normal(0, 25, 400)
    rr_ms[[50, 200]] -= 300
    rr_ms[[51, 201]] += 300
    ends_s = np.cumsum(np.rint(rr_ms)) / 1000
    return ends_s[ends_s < 300], np.rint(rr_ms)[ends_s < 300] / 1000


@pytest.mark.parametrize("seed", range(3))
def test_beat_to_beat_parameters_agree_with_neurokit(seed):
    ends_s, rr_s = wandering(seed)
    peaks = np.rint(1000 * np.append(0, ends_s)).astype(int)
    time, shape = (
        neurokit2.hrv_time(peaks, 1000).iloc[0],
        neurokit2.hrv_nonlinear(peaks, 1000).iloc[0],
    )
    expected = {
        "mean_rr_ms": time["HRV_MeanNN"],
        "sdrr_ms": time["HRV_SDNN"],
        "rmssd_ms": time["HRV_RMSSD"],
        "prr50": time["HRV_pNN50"] / 100,
        "rr50": time["HRV_pNN50"] / 100 * len(rr_s),
        "sd1_ms": shape["HRV_SD1"],
        "sd2_ms": shape["HRV_SD2"],
        "sd1_sd2": shape["HRV_SD1SD2"],
    }
    measured = measure_hrv(ends_s, rr_s)
    assert tuple(measured) == PARAMETERS
    assert {name: measured[name] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_two_sine_waves_have_their_known_powers():
    def rr_s_at(t):
        return 0.7 + 0.04 * np.sin(2 * np.pi * 0.1 * t) + 0.02 * np.sin(2 * np.pi * 0.25 * t)

    measured = measure_hrv(*beats_of(rr_s_at))
    expected = {"lf_ms2": 800, "hf_ms2": 200, "lf_norm": 0.8, "hf_norm": 0.2, "lf_hf": 4}
    assert {name: measured[name] for name in expected} == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("beta", [0, 1, 2])
def test_a_power_law_has_its_exponent(beta):
    hz = np.arange(1, 151) / 300
    phases = np.random.default_rng(beta).uniform(0, 2 * np.pi, (12, len(hz)))
    sizes = hz ** (-beta / 2) * 0.03 / np.linalg.norm(hz ** (-beta / 2))
    found = [
        measure_hrv(*beats_of(lambda t, p=p: 0.5 + sizes @ np.sin(2 * np.pi * hz * t + p)))["beta"]
        for p in phases
    ]
    assert np.mean(found) == pytest.approx(beta, abs=0.08)


def test_the_fractal_dimension_agrees_with_antropy_and_with_theory():
    ends_s, rr_s = wandering(0)
    series = interp1d(ends_s, rr_s, "cubic")(np.arange(0, 300, 0.5).clip(ends_s[0], ends_s[-1]))
    measured = measure_hrv(ends_s, rr_s)["fractal_dimension"]
    assert measured == pytest.approx(antropy.higuchi_fd(series, 10), abs=1e-6)
    noise = np.random.default_rng(0).normal(size=20_000)
    dimensions = [higuchi_dimension(x) for x in (np.arange(600.0), noise.cumsum(), noise)]
    assert dimensions == pytest.approx([1, 1.5, 2], abs=0.02)


@pytest.mark.parametrize(
    ("holes", "reason"),
    [
        ([(100, 108)], None),
        ([(100, 106), (200, 206)], None),
        ([(100, 111)], "long_artefact"),
        ([(0, 12)], "long_artefact"),
        ([(289, 300)], "long_artefact"),
        ([(0, 300)], "long_artefact"),
        ([(50, 56), (100, 106), (200, 206)], "too_many_artefacts"),
    ],
)
def test_the_artefact_rules(holes, reason):
    ends_s, rr_s = wandering(1)
    kept = ~np.any([(ends_s > a) & (ends_s < b) for a, b in holes], axis=0)
    outcome = measure_hrv(ends_s[kept], rr_s[kept])
    assert outcome == (reason or pytest.approx(measure_hrv(ends_s, rr_s), rel=0.25))


def test_a_fixed_rate_has_no_ratios():
    measured = measure_hrv(np.arange(1, 300.0), np.ones(299))
    assert (measured["mean_rr_ms"], measured["sdrr_ms"], measured["lf_ms2"]) == (1000, 0, 0)
    assert np.isnan([measured[name] for name in ("lf_hf", "sd1_sd2", "beta")]).all()


def test_the_periodogram_equals_scipy():
    series = np.random.default_rng(0).normal(800, 30, 600)
    ours, theirs = np.array(_periodogram(series)), np.array(periodogram(series, 2, "hamming"))
    np.testing.assert_allclose(ours[:, 1:-1], theirs[:, 1:-1])
