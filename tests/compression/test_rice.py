"""The Rice codec: nothing is lost, the format stays, and an ECG becomes small."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.compression.decoding import decode
from streamer.compression.encoding import encode
from tests.support import real_ecg


@settings(max_examples=300)
@given(
    st.sampled_from([np.int16, np.int32]),
    st.integers(1, 16),
    st.sampled_from([1, 2, 63, 64, 65, 128, 1500]),
    st.integers(0, 32),
    st.integers(0, 2),
    st.integers(0, 2**32),
)
def test_any_counts_come_back(dtype, n_leads, n_samples, n_bits, n_sums, seed):
    """From flat to full-scale noise, with leads that follow from others, and missing samples."""
    chance = np.random.default_rng(seed)
    counts = chance.integers(2**n_bits, size=(n_leads, n_samples)) - 2**n_bits // 2
    for _ in range(n_sums):
        counts = counts.cumsum(axis=1)
    counts[chance.integers(n_leads)] = counts[0] * chance.choice([0, 1, -2, 127, 200])
    counts = counts.astype(dtype)
    counts[chance.random(counts.shape) < chance.choice([0, 0.01])] = np.iinfo(dtype).min
    assert np.array_equal(decode(encode(counts), *counts.shape), counts)


def test_the_largest_steps_come_back_and_the_input_stays():
    counts = np.array([[0, -(2**31)] * 128, [2**31 - 1, -(2**31)] * 128], np.int32)
    given_counts = counts.copy()
    assert np.array_equal(decode(encode(counts), 2, 256), given_counts)
    assert np.array_equal(counts, given_counts)


def test_bytes_that_follow_the_documented_format_are_read():
    first = np.array([100, -7, 5], "<i4")
    weights = np.array([-512, 128, 0], "<i2")  # -2 times the first lead, and half of it
    modes = bytes([2, 0, 128 + 1])
    low_bits = "001" + "0" * 61  # with the next line: 0, 2 and 3, which unfold to 0, 1 and -2
    quotients = "1" + "01" + "01" + "1" * 61 + "1" + "001" + "1" * 62
    bits = np.packbits([int(bit) for bit in low_bits + quotients])
    packed = first.tobytes() + weights.tobytes() + modes + bits.tobytes()
    assert decode(packed, 3, 4).tolist() == [[100, 101, 99, 99], [-7, -9, -5, -5], [5, 7, 7, 8]]


def test_flat_and_derived_leads_cost_almost_nothing():
    two = np.rint(real_ecg().T[:2]).astype(np.int16)
    four = np.vstack([two, two[1] - two[0], np.full_like(two[0], 900)])
    assert len(encode(two)) < 0.4 * two.nbytes
    assert len(encode(four)) == pytest.approx(len(encode(two)), abs=200)


def test_reading_the_archive_does_not_load_the_compiler():
    script = "import sys, streamer.archive.buffer, streamer.archive.excerpts; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "streamer.compression.decoding" in loaded and "llvmlite" not in loaded
