import antropy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.lib.stride_tricks import sliding_window_view

from streamer.dsp.kernels.similar_templates import count_matches
from streamer.features.entropy import entropies
from tests.support import real_ecg


def assert_equals_antropy(series):
    standard = (series - series.mean()) / series.std()
    coarse = [standard[: len(standard) // k * k].reshape(-1, k).mean(axis=1) for k in (1, 2, 3)]
    sampen = [antropy.sample_entropy(x, order=2, tolerance=0.1) for x in coarse]
    expected = (sampen[0], antropy.app_entropy(standard, order=2, tolerance=0.1), sum(sampen))
    assert entropies(series) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("lead", [0, 1, 7])
def test_real_ecg_equals_antropy(lead):
    assert_equals_antropy(real_ecg()[:2200:2, lead])


@given(st.integers(0, 1000), st.integers(300, 1300))
@settings(max_examples=20)
def test_random_walks_equal_antropy(seed, length):
    assert_equals_antropy(np.random.default_rng(seed).normal(size=length).cumsum())


@given(arrays(np.float64, st.integers(0, 40), elements=st.floats(-1e9, 1e9)))
def test_short_and_read_only_series_stay_finite(series):
    series.flags.writeable = False
    assert np.isfinite(entropies(series)).all()


@pytest.mark.parametrize("level", [0.0, 0.1, 20_000.3])
def test_a_constant_has_no_entropy(level):
    assert entropies(np.full(1000, level)) == pytest.approx((0, 0, 0), abs=1e-9)


@given(st.integers(0, 1000), st.integers(4, 300), st.sampled_from([0.05, 0.1, 1e-6]))
def test_the_bit_sets_count_what_all_pairs_would(seed, length, step):
    x = (np.random.default_rng(seed).normal(0, 0.3, length) // step * step).astype(np.float32)
    for size, counts in zip((2, 3), count_matches(x, x.argsort(), 0.1), strict=True):
        templates = sliding_window_view(x, size)
        are_near = np.abs(templates[:, None] - templates).max(axis=2) <= np.float32(0.1)
        np.testing.assert_array_equal(counts, are_near.sum(axis=1))
