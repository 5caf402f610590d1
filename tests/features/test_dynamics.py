import itertools

import antropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

from streamer.dsp.kernels.lempel_ziv import count_words
from streamer.features import cdg
from streamer.features.heterogeneity import (
    spatial_heterogeneity,
    spatial_lempel_ziv,
    temporal_heterogeneity,
)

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


def test_the_kernel_equals_the_plain_learner():
    points = orbit(2.5, 0.2, 90)
    points *= cdg.RADIUS / np.linalg.norm(points, axis=1).max()
    np.testing.assert_allclose(cdg.learn_dynamics(points), plain_learner(points), atol=1e-6)


@given(st.lists(st.booleans(), min_size=2, max_size=200))
def test_lempel_ziv_words_equal_antropy(bits):
    assert count_words(np.array(bits)) == antropy.lziv_complexity(np.array(bits, int))


@given(st.integers(0, 1000), st.integers(60, 1300), st.sampled_from([0.5, 0.05, 0.002]))
def test_lempel_ziv_words_of_long_series_equal_antropy(seed, length, chance):
    bits = np.random.default_rng(seed).random(length) < chance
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
