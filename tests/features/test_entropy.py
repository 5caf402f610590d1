import antropy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.lib.stride_tricks import sliding_window_view

from streamer.dsp.kernels.similar_templates import count_matches
from streamer.features.entropy import entropies, some_entropies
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


@pytest.mark.parametrize("kinds", [["sampen"], ["ci"], ["apen"], ["ci", "sampen"]])
@pytest.mark.parametrize("length", [5, 9, 1100])
def test_some_entropies_equal_those_computed_together(kinds, length):
    series = real_ecg()[:length, 1]
    assert some_entropies(series, kinds) == [getattr(entropies(series), kind) for kind in kinds]


@given(
    st.integers(0, 1000),
    st.integers(4, 300),
    st.sampled_from([0.05, 0.1, 1e-6]),
    st.sampled_from([0, 6.4, -6.4, 30]),  # in the middle of the bins, at their ends, and beyond
)
def test_the_bins_count_what_all_pairs_would(seed, length, step, level):
    x = (np.random.default_rng(seed).normal(level, 0.3, length) // step * step).astype(np.float32)
    mutual, once = count_matches(x, 0.1, True), count_matches(x, 0.1, False)
    for size in (2, 3):
        templates = sliding_window_view(x, size)
        are_near = np.abs(templates[:, None] - templates).max(axis=2) <= np.float32(0.1)
        np.testing.assert_array_equal(mutual[size - 2], are_near.sum(axis=1) - 1)
        assert 2 * once[size - 2].sum() == mutual[size - 2].sum()
