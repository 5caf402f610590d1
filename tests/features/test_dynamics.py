import itertools

import antropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from streamer.dsp.beats.delineation import Waves
from streamer.dsp.beats.median_beat import R_INDEX, MedianBeat
from streamer.dsp.kernels.lempel_ziv import count_words
from streamer.dsp.kernels.nearest_points import nearest_points
from streamer.dsp.kernels.spectra import amplitude_spectra
from streamer.dsp.leads import MODELLED_SETS
from streamer.dsp.window_analysis import Morphology
from streamer.features import cdg
from streamer.features.dynamics import Series
from streamer.features.heterogeneity import (
    spatial_heterogeneity,
    spatial_lempel_ziv,
    temporal_heterogeneity,
)
from streamer.protocol.leads import TWELVE_LEADS

INDICES = (spatial_heterogeneity, spatial_lempel_ziv, temporal_heterogeneity)


def rossler(_, state, c):
    x, y, z = state
    return np.array([-y - z, x + 0.2 * y, 0.2 + z * (x - c)])


def orbit(c, step, points):
    times = 100 + step * np.arange(points)
    return solve_ivp(rossler, (0, times[-1]), [1, 1, 0], t_eval=times, args=(c,), rtol=1e-9).y.T


@pytest.mark.parametrize(("c", "limit"), [(2.5, 0.05), (5.7, 0.15)], ids=["periodic", "chaotic"])
def test_the_learner_recovers_the_rossler_field(c, limit):
    points, step = orbit(c, 0.05, 2400), 0.05
    learned = cdg.learn_dynamics(points) / step
    field = rossler(0, points.T, c).T
    error = np.linalg.norm(learned - field) / np.linalg.norm(field)
    print(f"relative error {error:.3f}")
    assert error < limit


def plain_learner(x):
    def basis(point):
        corner = np.floor(point / cdg.GRID_STEP).astype(int) - 1
        cells = [tuple(corner + shift) for shift in itertools.product(range(4), repeat=3)]
        distances = np.linalg.norm(np.array(cells) * cdg.GRID_STEP - point, axis=1)
        return tuple(np.array(cells).T + 33), np.exp(-((distances / cdg.WIDTH) ** 2))

    bases, weights = [basis(point) for point in x], np.zeros((67, 67, 67, 3))
    for _ in range(cdg.PASSES):
        error, total = np.zeros(3), np.zeros_like(weights)
        for k, (cells, s) in enumerate(bases):
            if k + 1 < len(x):
                error = cdg.OBSERVER_GAIN * error + x[k] + s @ weights[cells] - x[k + 1]
                weights[cells] -= cdg.LEARNING_RATE * np.outer(s, error) / (s @ s)
            total += weights
    return np.array([s @ total[cells] / len(x) for cells, s in bases])


@pytest.mark.parametrize("axes", [[0, 1, 2], [1, 2, 0], [2, 0, 1]])
def test_the_kernel_equals_the_plain_learner(axes):
    points = orbit(2.5, 0.2, 40)[:, axes]
    points *= cdg.RADIUS / np.linalg.norm(points, axis=1).max()
    np.testing.assert_allclose(cdg.learn_dynamics(points), plain_learner(points), atol=1e-6)


def test_slow_steps_that_share_their_centres_equal_the_plain_learner():
    points = 0.5 + np.random.default_rng(0).normal(0, 0.02, (41, 3)).cumsum(axis=0)
    points *= cdg.RADIUS / np.linalg.norm(points, axis=1).max()
    expected = plain_learner(points)
    for some in ([0, 1, 2], [2, 0], [1]):
        learned = cdg.learn_dynamics(points, points[:, some])
        np.testing.assert_allclose(learned, expected[:, some], atol=1e-7)


@pytest.mark.parametrize(("loop", "series"), [((9, 2), (9, 2)), ((9, 3), (8, 1)), ((9, 3), (9, 4))])
def test_the_learner_refuses_other_shapes(loop, series):
    with pytest.raises(ValueError, match="three axes"):
        cdg.learn_dynamics(np.ones(loop), np.ones(series))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_nothing_is_learned_from_a_loop_that_is_not_finite(value):
    points = np.arange(90.0).reshape(30, 3)
    points[7, 1] = value
    np.testing.assert_array_equal(cdg.learn_dynamics(points), np.zeros((30, 3)))


def series_of(lead_set, members, length):
    """Noisy waves, with ST-T segments that begin 20 samples after each of the members."""
    wave = 200 * np.sin(np.arange(2500) * np.pi / 100 + np.arange(12)[:, None])
    signal = (wave + np.random.default_rng(0).normal(0, 5, wave.shape)).astype(np.float32)
    waves = Waves(R_INDEX - 10, R_INDEX + 20, R_INDEX + 19 + length)
    beat = MedianBeat(signal[:, :260], waves, np.array(members), 0.8, np.zeros(12))
    return Series(Morphology(TWELVE_LEADS, beat, signal), lead_set)


@pytest.mark.parametrize("length", [0, 3, 8, 73])
def test_segments_are_spliced_and_keep_the_value_of_the_signal_s_ends(length):
    members = np.array([-25, 300, 2479 - length, 2478])
    series = series_of(MODELLED_SETS[0], members, length)
    places = (members[:, None] + 20 + np.arange(length)).ravel().clip(0, 2499)
    np.testing.assert_array_equal(series.spliced, series.morphology.signal[:, places])


@pytest.mark.parametrize("lead_set", MODELLED_SETS, ids=lambda lead_set: lead_set.name)
def test_each_lead_set_gives_what_learning_its_three_axes_would(lead_set):
    series = series_of(lead_set, range(100, 2300, 200), 73)
    expected = cdg.learn_dynamics(series.vcg)
    np.testing.assert_allclose(series.cdg, expected, atol=1e-5 * np.abs(expected).max())
    indices = (temporal_heterogeneity, spatial_heterogeneity, spatial_lempel_ziv)
    assert series.cdg_indices == pytest.approx([index(series.cdg) for index in indices], rel=1e-3)


@pytest.mark.parametrize("length", [1, 2, 40, 41, 256, 3 * 173, 14 * 73, 1024, 15 * 74, 2400])
def test_spectra_equal_numpy(length):
    series = np.random.default_rng(length).normal(size=(3, length))
    expected = np.abs(np.fft.rfft(series))
    np.testing.assert_allclose(amplitude_spectra(series), expected, atol=2e-6 * expected.max())


@given(st.integers(0, 1000), st.integers(30, 200), st.sampled_from([1, 3]))
def test_the_first_of_the_nearest_points_is_found(seed, n, count):
    axes = np.random.default_rng(seed).integers(-9, 9, (count, n + 10)).astype(float)
    squared = ((axes[:, :n, None] - axes[:, None, :n]) ** 2).sum(axis=0)
    squared[np.abs(np.arange(n) - np.arange(n)[:, None]) <= 10] = np.inf
    np.testing.assert_array_equal(nearest_points(axes, n, 10), squared.argmin(axis=1)[::10])


@given(st.lists(st.booleans(), min_size=2, max_size=200))
def test_lempel_ziv_words_equal_antropy(bits):
    assert count_words(np.array(bits)) == antropy.lziv_complexity(np.array(bits, int))


@given(st.integers(0, 1000), st.integers(60, 1300), st.sampled_from([0.5, 0.05, 0.002]))
def test_lempel_ziv_words_of_long_series_equal_antropy(seed, length, chance):
    bits = np.random.default_rng(seed).random(length) < chance
    assert count_words(bits) == antropy.lziv_complexity(bits.astype(int))


@given(st.integers(0, 1000), st.integers(1, 90), st.integers(0, 4))
def test_lempel_ziv_words_of_repeating_series_equal_antropy(seed, period, flips):
    rng = np.random.default_rng(seed)
    bits = np.resize(rng.random(period) < 0.5, 400)
    bits[rng.integers(0, 400, flips)] ^= True
    assert count_words(bits) == antropy.lziv_complexity(bits.astype(int))


def test_shi_equals_the_plain_formula():
    y = orbit(5.7, 0.1, 400)
    ratios = []
    for i in range(0, 390, 10):
        others = [j for j in range(390) if abs(i - j) > 10]
        j = min(others, key=lambda j, i=i: np.linalg.norm(y[i] - y[j]))
        ratios.append(np.linalg.norm(y[i + 10] - y[j + 10]) / np.linalg.norm(y[i] - y[j]))
    assert spatial_heterogeneity(y) == pytest.approx(np.log(ratios).mean())


def test_thi_equals_a_least_squares_fit():
    walk = np.random.default_rng(0).normal(size=(500, 3)).cumsum(axis=0)

    def decay(f):
        curve = lambda rate: f.max() * np.exp(-0.1 * rate * np.arange(len(f)))  # noqa: E731
        return minimize_scalar(lambda rate: ((curve(rate) - f) ** 2).sum(), bounds=(0.02, 50)).x

    rates = [decay(np.sort(np.abs(np.fft.rfft(axis)))[::-1]) for axis in walk.T]
    assert temporal_heterogeneity(walk) == pytest.approx(np.linalg.norm(rates) / 3, rel=0.01)


def test_noise_is_more_complex_than_a_loop():
    noise = np.random.default_rng(0).normal(size=(1000, 3))
    assert spatial_lempel_ziv(noise) > 3 * spatial_lempel_ziv(orbit(2.5, 0.05, 1000))


@pytest.mark.parametrize(
    "points", [np.zeros((0, 3)), np.zeros((99, 3)), np.ones((99, 3)), np.eye(3)]
)
def test_degenerate_loops_stay_finite(points):
    points.flags.writeable = False
    learned = cdg.learn_dynamics(points)
    assert np.isfinite([index(loop) for index in INDICES for loop in (points, learned)]).all()
