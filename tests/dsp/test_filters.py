"""The streaming filters against whole-record computations."""

import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import correlate1d, median_filter

from streamer.dsp.beats import qrs_band
from streamer.dsp.filters import wavelet
from streamer.dsp.filters.baseline_wander import BaselineEstimator, subtract_baseline
from streamer.dsp.filters.chain import MAX_DELAY_S, FilterChain, filter_record
from streamer.dsp.filters.mains import MainsRemover
from streamer.dsp.filters.resample import Resampler
from tests.support import real_ecg

TOLERANCE_UV = 0.01
CUTS = st.lists(st.integers(0, 2500), max_size=8).map(sorted)


def ecg():
    signal = real_ecg()[::2, [0, 1, 7]].T
    return (signal + np.random.default_rng(0).normal(0, 20, signal.shape)).astype(np.float32, "C")


def stream(stage, signal, cuts):
    outputs = [stage.push(piece) for piece in np.split(signal, cuts, axis=1)]
    return np.concatenate([*outputs, stage.push(signal[:, :0], final=True)], axis=-1)


def join_points(pieces):
    """Each piece of a baseline begins with the last point of the one before."""
    return np.concatenate([piece[:, :-1] for piece in pieces] + [pieces[-1][:, -1:]], axis=1)


def stream_baseline(signal, cuts):
    estimator = BaselineEstimator(len(signal))
    pieces = [estimator.push(piece) for piece in np.split(signal, cuts, axis=1)]
    points = join_points([*pieces, estimator.push(signal[:, :0], final=True)])
    return -subtract_baseline(np.zeros(signal.shape, np.float32), points, 0)


def whole_record_denoising(lead):
    padded = np.pad(lead.astype(float), wavelet.EDGE, mode="symmetric")
    approximation, *details = pywt.wavedec(padded, "coif4", mode="zero", level=3)
    finest = np.abs(details[-1])
    noise = np.array([0] + [np.median(finest[k : k + 128]) for k in range(0, len(finest), 128)])
    limits = np.minimum(noise / 0.6745 * np.sqrt(2 * np.log(256)), 100)
    shrunk = [
        pywt.threshold(band, limits[np.arange(len(band)) * 2**level // 256], "garrote")
        for level, band in zip((3, 2, 1), details, strict=True)
    ]
    return pywt.waverec([approximation, *shrunk], "coif4", mode="zero")[wavelet.EDGE :][: len(lead)]


@given(CUTS, st.integers(2497, 2500))
@settings(max_examples=30)
def test_the_medians_equal_scipy(cuts, length):
    signal, places = ecg()[:, :length], np.arange(length)
    points = [median_filter(median_filter(lead[::3], 101), 51) for lead in signal]
    expected = [np.interp(places, places[::3], each) for each in points]
    np.testing.assert_allclose(stream_baseline(signal, cuts), expected, atol=1e-4)


def test_the_medians_stay_near_those_of_every_sample():
    signal = real_ecg()[::2].T.astype(np.float32, "C")
    whole = [median_filter(median_filter(lead, 301), 151) for lead in signal]
    assert np.sqrt(np.mean((stream_baseline(signal, []) - whole) ** 2)) < 4


@given(CUTS)
@settings(max_examples=30)
def test_the_denoiser_equals_pywavelets(cuts):
    expected = [whole_record_denoising(lead) for lead in ecg()]
    denoised = stream(wavelet.WaveletDenoiser(3), ecg(), cuts)
    np.testing.assert_allclose(denoised, expected, atol=TOLERANCE_UV)


def test_the_denoiser_removes_most_noise():
    clean = real_ecg()[::2, [0, 1, 7]].T
    assert (stream(wavelet.WaveletDenoiser(3), ecg(), []) - clean).std() < 0.85 * 20


@pytest.mark.parametrize("fs", [100, 130.16, 250, 360, 512.5, 2000])
def test_resampling_keeps_a_wave_in_place(fs):
    def wave(t):
        return (20_000 + 1000 * np.sin(2 * np.pi * 23 * t))[None].astype(np.float32)

    output = stream(Resampler(1, fs), wave(np.arange(int(4 * fs)) / fs), [1, 7, 300])
    assert abs(output.shape[1] - 1000) <= 2
    np.testing.assert_allclose(output[:, 50:950], wave(np.arange(50, 950) / 250), atol=3)


@pytest.mark.parametrize("fs", [250, 500, 750, 2000])
@pytest.mark.parametrize("phase", [0, 0.3])
def test_whole_steps_give_what_any_step_does(fs, phase):
    whole, almost = (stream(Resampler(3, f, phase), ecg(), [5, 700]) for f in (fs, fs + 1e-9))
    np.testing.assert_allclose(whole[:, :300], almost[:, :300], atol=TOLERANCE_UV)


def test_resampling_lets_nothing_fold_back():
    tone = 1000 * np.sin(2 * np.pi * 230 * np.arange(4000) / 1000, dtype=np.float32)[None]
    assert np.abs(stream(Resampler(1, 1000), tone, [])[:, 50:-50]).max() < 2


@pytest.mark.parametrize("hz", [50, 60, 49.9, 60.1, 100, 120])
def test_mains_is_found_and_removed(hz):
    clean = real_ecg()[::2, :2].T.astype(np.float32, "C")
    hum = 300 * np.sin(2 * np.pi * hz * np.arange(2500) / 250 + 1, dtype=np.float32)
    assert (stream(MainsRemover(2), clean + hum, [40, 900]) - clean).std() < 8


def test_a_signal_without_mains_passes_almost_unchanged():
    clean = real_ecg()[::2, :2].T.astype(np.float32, "C")
    assert (stream(MainsRemover(2), clean, [333]) - clean).std() < 2


@given(CUTS, st.sampled_from([100, 130.16, 500]))
@settings(max_examples=30)
def test_the_chain_does_not_depend_on_how_it_is_fed(cuts, fs):
    chain, pieces = FilterChain(3, fs), np.split(ecg(), [*cuts, 2500], axis=1)
    outputs = [chain.push(piece.copy(), final=piece is pieces[-1]) for piece in pieces]
    denoised, points = zip(*outputs, strict=True)
    streamed = subtract_baseline(np.concatenate(denoised, axis=1), join_points(points), 0)
    np.testing.assert_allclose(streamed, filter_record(ecg(), fs), atol=TOLERANCE_UV)


@pytest.mark.parametrize("fs", [100, 250, 2000])
def test_the_stated_delay_holds(fs):
    chain, produced = FilterChain(1, fs), 0
    for fed in range(7, 6 * fs, 7):
        produced += chain.push(np.ones((1, 7), np.float32))[0].shape[1]
        assert fed < 3 * fs or fed / fs - produced / 250 <= MAX_DELAY_S


@pytest.mark.parametrize("centre_hz", [qrs_band.SHARP_HZ, qrs_band.BROAD_HZ])
@pytest.mark.parametrize("length", [40, 1001, 2496])
def test_the_band_envelope_equals_scipy(centre_hz, length):
    signal = ecg()[:, :length].astype(float)
    *pair, smoothing = qrs_band.band_filters(centre_hz, 250)
    even, odd = (correlate1d(signal, taps, mode="nearest") for taps in pair)
    envelope = np.sqrt(correlate1d(even**2 + odd**2, smoothing, mode="nearest"))
    found = qrs_band.band_envelope(signal, centre_hz, 250)
    np.testing.assert_allclose(found, (even, envelope), atol=TOLERANCE_UV)
