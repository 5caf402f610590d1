"""The compiled kernels against plain numpy and scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct, idct
from scipy.interpolate import CubicSpline
from scipy.ndimage import correlate1d, maximum_filter1d, uniform_filter1d

from streamer.dsp.beats import clustering, detection, median_beat, qrs_band
from streamer.dsp.beats.alignment import align
from streamer.dsp.filters.chain import _clip_and_bridge
from streamer.dsp.filters.slow_waves import without_slow_waves
from streamer.dsp.filters.spline import subtract_spline
from streamer.dsp.kernels import rows
from streamer.dsp.kernels.compiler import as_signal
from streamer.dsp.kernels.curvature import median_sharpness
from streamer.dsp.kernels.medians import column_medians, median, median_of_present, medians_at
from streamer.dsp.kernels.moving_median import moving_median
from streamer.dsp.kernels.template_matching import match_template
from streamer.dsp.quality import beat_validity, faults
from tests.support import real_ecg

SEEDS = st.integers(0, 10**6)


def noise(seed, *shape, levels=None):
    """With `levels`, many values are equal."""
    values = np.random.default_rng(seed).normal(0, 100, shape)
    return as_signal(np.rint(values / 400 * levels) if levels else values)


def ecg():
    signal = real_ecg()[::2].T
    return as_signal(signal - np.median(signal, axis=1, keepdims=True))


def around(signal, centres, start, stop):
    return np.take(signal, centres[:, None] + np.arange(start, stop), axis=-1, mode="clip")


@given(SEEDS, st.integers(1, 260), st.sampled_from([8, 24, 264]), st.sampled_from([None, 3]))
def test_sorting_and_medians(seed, count, width, levels):
    table = noise(seed, count, width, levels=levels)
    ordered, medians = np.sort(table, axis=0), np.median(table, axis=0)
    assert median(table[:, 0].astype(float)) == pytest.approx(medians[0])
    np.testing.assert_allclose(medians_at(table.T[:5].copy(), np.arange(count)), medians[:5])
    np.testing.assert_array_equal(column_medians(table), medians)
    np.testing.assert_array_equal(table, ordered)


@given(SEEDS, st.integers(2, 3000), st.sampled_from([None, 3]), st.sampled_from([1e-30, 1, 1e30]))
def test_the_roughness_is_the_middle_step(seed, length, levels, scale):
    raw = scale * noise(seed, 2, length, levels=levels)
    raw[1, ::5] = np.nan
    steps = np.sort(np.nan_to_num(abs(np.diff(raw)))[:, ::23])
    np.testing.assert_array_equal(beat_validity.roughness_uv(raw), steps[:, steps.shape[1] // 2])


@given(st.lists(st.integers(0, 3400), max_size=5, unique=True).map(sorted), st.integers(0, 500))
def test_the_longest_pause_ends_in_the_window(r, start):
    stop = start + 2500
    edges = [max([0] + [x for x in r if x < start]), *(x for x in r if start <= x < stop), stop]
    at = np.diff(edges).argmax()
    expected = slice(*edges[at : at + 2]) if edges[at + 1] - edges[at] >= 1500 else None
    assert beat_validity.longest_pause(np.array(r, np.intp), slice(start, stop)) == expected


@given(st.lists(st.tuples(st.integers(25, 40), st.booleans()), min_size=1, max_size=9))
def test_the_knots_rise_strictly(beats):
    r, dominant = map(np.array, zip(*beats, strict=True))
    assert median_beat._knots(r, dominant).tolist() == sorted(set(r[dominant & (r >= 30)]))


@given(SEEDS, st.integers(1, 13), st.sampled_from([0, 0.5, 0.9]))
@pytest.mark.filterwarnings("ignore:All-NaN")
def test_a_median_passes_over_missing_values(seed, count, share):
    values = noise(seed, count, 3, 7)
    values[np.random.default_rng(seed).random(values.shape) < share] = np.nan
    np.testing.assert_allclose(median_of_present(values), np.nanmedian(values, axis=0))


@given(
    SEEDS, st.integers(1, 9), st.integers(0, 200), st.sampled_from([7, 51, 101, 127]), st.booleans()
)
def test_the_moving_median_is_exact(seed, n_leads, extra, width, has_ties):
    signal = noise(seed, n_leads, width + extra, levels=5 if has_ties else None)
    expected = np.median(sliding_window_view(signal, width, axis=1), axis=2)
    np.testing.assert_array_equal(moving_median(signal, width), expected)


@given(SEEDS, st.integers(1, 50), st.integers(-70, 70), st.integers(0, 40))
def test_excerpts_extend_the_ends(seed, length, start, width):
    row, centres = noise(seed, length), np.array([0, length // 2, length - 1])
    expected = around(row, centres, start, start + width)
    np.testing.assert_array_equal(rows.excerpts(row, centres, start, width), expected)


@given(SEEDS, st.integers(1, 40), st.sampled_from([0, 0.3, 0.9, 1]), st.booleans())
def test_missing_samples_are_bridged(seed, length, share, has_past):
    row = noise(seed, length + 1)
    row[np.random.default_rng(seed).random(length + 1) < share] = np.nan
    row[0] = 7 if has_past else np.nan
    known = np.flatnonzero(~np.isnan(row))
    expected = np.interp(np.arange(1, len(row)), known, row[known]) if len(known) else 0 * row[1:]
    signal, last = row[None, 1:].copy(), row[:1].copy()
    _clip_and_bridge(signal, last)
    np.testing.assert_allclose(signal[0], np.nan_to_num(expected), atol=1e-4)
    assert last[0] == signal[0, -1]


@given(SEEDS, st.integers(2, 12), st.integers(-25, -10), st.sampled_from([4, 5]))
def test_the_spline_equals_scipy(seed, count, start, span):
    signal = noise(seed, 2, 1500)
    r = np.sort(np.random.default_rng(seed).choice(np.arange(30, 1500, 50), count, replace=False))
    knots, levels = r + start + (span - 1) / 2, around(signal, r, start, start + span).mean(axis=2)
    spline = CubicSpline(knots, levels, axis=1, bc_type="natural")
    expected = signal - spline(np.clip(np.arange(1500), knots[0], knots[-1]))
    subtract_spline(signal, r, start, start + span)
    np.testing.assert_allclose(signal, expected, atol=0.01)


@given(SEEDS, st.sampled_from(["nan", "flat", "clipped", "tiny", "none"]), st.floats(0, 1))
def test_the_screen_hides_no_fault_of_a_lead(seed, kind, size):
    raw, rng = as_signal(real_ecg().T[:2, : 5000 - seed % 300]), np.random.default_rng(seed)
    span = slice(start := rng.integers(4000), start + int(2000 * size**3))
    match kind:
        case "nan":
            raw[0, span] = np.nan
        case "flat":
            raw[0, span] = rng.uniform(0, 10.5, len(raw[0, span]))
        case "clipped":
            raw[0] = np.minimum(3 * raw[0], 3 * np.quantile(raw[0], 1 - 0.03 * size))
        case "tiny":
            raw[0] *= 0.03 * size
    assert faults.raw_faults(raw, 500) == [faults.raw_fault(lead, 500) for lead in raw]


@given(SEEDS, st.integers(1, 40))
def test_halving_equals_scipy(seed, length):
    signal, taps = noise(seed, 2, length), np.array([-1, 0, 9, 16, 9, 0, -1]) / 32
    expected = correlate1d(signal, taps, mode="nearest")[:, ::2]
    np.testing.assert_allclose(qrs_band.halve(signal), expected, atol=1e-4)


@pytest.mark.parametrize(("centre_hz", "step"), [(qrs_band.SHARP_HZ, 2), (qrs_band.BROAD_HZ, 4)])
def test_a_band_at_its_lower_rate_follows_the_whole_one(centre_hz, step):
    whole = qrs_band.band_envelope(ecg(), centre_hz, 250)[1][:, ::step]
    thinned = qrs_band.halve(ecg()) if step == 2 else qrs_band.halve(qrs_band.halve(ecg()))
    errors = np.abs(qrs_band.band_envelope(thinned, centre_hz, 250 / step)[1] - whole)[:, 20:-20]
    assert (errors.max(axis=1) < 0.06 * whole.max(axis=1)).all()


@pytest.mark.parametrize("noise_uv", [0, 200])
def test_candidates_are_weighed_and_matched_by_the_formulas(noise_uv):
    def running(values):
        blocks = values.reshape(*values.shape[:-1], -1, 8).mean(axis=-1)
        return uniform_filter1d(blocks, 21).repeat(8, axis=-1)

    signal = (ecg() + noise(0, 12, 2500) * np.linspace(0, noise_uv / 100, 12)[:, None])[:, :2496]
    band, envelope = qrs_band.band_envelope(signal[:, ::2], qrs_band.SHARP_HZ, 125)
    peaks = detection.find_beats(signal, 30).places
    level = np.median(envelope[:, peaks], axis=1).astype(float)
    relative = envelope / level[:, None]
    between = (np.abs(np.arange(1248) - peaks[:, None]).min(axis=0) > 13).astype(float)
    power = running(relative**2 * between) / (running(between) + 0.02)
    weights = (np.sqrt(power) + 0.04) ** -1.1
    weights /= weights.sum(axis=0)

    at, heights, noises, shares = detection._find_candidates(envelope, level - 1e-3, peaks, 0.0)
    assert np.abs(peaks[:, None] - at).min(axis=1).max() <= 1
    np.testing.assert_allclose(shares, weights[:, at], rtol=1e-4)
    np.testing.assert_allclose(heights, (weights * relative).sum(axis=0)[at], rtol=1e-4)
    np.testing.assert_allclose(noises, (weights * np.sqrt(power)).sum(axis=0)[at], rtol=1e-4)

    template = np.median(around(band / level[:, None], peaks, -9, 10), axis=1)
    nearby = around(band / level[:, None], at, -12, 13)
    products = np.einsum("lc,lcsk,lk->cs", shares, sliding_window_view(nearby, 19, 2), template)
    energies = (shares * (nearby**2).sum(2)).sum(0) * ((template**2).sum(1) @ shares)
    match = match_template(band, level, peaks, at, shares)
    np.testing.assert_allclose(match, list(map(top, products)) / np.sqrt(energies), atol=1e-4)


def top(values):
    if not 0 < (i := values.argmax()) < len(values) - 1:
        return values[i]
    a, b, c = np.polyfit([-1, 0, 1], values[i - 1 : i + 2], 2)
    return c - b * b / (4 * a)


def test_the_likeness_of_beats_is_their_best_correlation():
    signal = ecg() + noise(1, 12, 2500)
    nearby, _ = clustering._cut_complexes(signal, detection.find_beats(signal, 30).peaks[:6])
    shapes = sliding_window_view(nearby[:, :, :65].astype(float), 41, axis=2)
    shapes = shapes - shapes.mean(axis=3, keepdims=True)
    shapes /= np.sqrt((shapes**2).sum(axis=(0, 3), keepdims=True))
    expected = np.einsum("lbsk,lok->bos", shapes, shapes[:, :, 12])
    for other in range(6):
        best, shifts = clustering._compare_with(nearby, clustering._inverse_norms(nearby), other)
        np.testing.assert_allclose(best, expected[:, other].max(axis=1), atol=1e-4)
        np.testing.assert_allclose(shifts, expected[:, other].argmax(axis=1), atol=0.5)


@pytest.mark.parametrize("odd", [(), (0,), (5,), (1, 5, 7), (1, 2, 5, 6)])
def test_the_common_shape_is_dominant_whichever_beat_is_tried_first(odd):
    signal = ecg()
    peaks = detection.find_beats(signal, 30).peaks[:10]
    for peak in peaks[list(odd)]:
        signal[::2, max(0, peak - 40) : peak + 40] *= -1
    assert len(peaks) == 10
    assert tuple(np.flatnonzero(~clustering.cluster_beats(signal, peaks).dominant)) == odd


@given(SEEDS, st.integers(1, 5), st.integers(0, 8))
@settings(max_examples=30)
def test_the_sharpness_of_pacing_pulses(seed, step, reach):
    raw, starts = noise(seed, 3, 600), np.array([-20, 100, 250, 540])
    raw[1, 130] = np.nan
    near = around(raw, starts, -step, 101 + step)
    bend = near[:, :, 2 * step :] + near[:, :, : -2 * step] - 2 * near[:, :, step:-step]
    size = maximum_filter1d(np.nan_to_num(np.linalg.norm(bend, axis=0)), 2 * reach + 1)
    sharpness = median_sharpness(raw, starts, 101, step, reach)
    np.testing.assert_allclose(sharpness, np.median(size, axis=0), rtol=1e-4)


@pytest.mark.parametrize("lag", [-9.3, 0, 0.5, 12])
def test_a_known_lag_is_found(lag):
    def beat(centre):
        return as_signal(np.outer([900, -400], np.exp(-(((np.arange(260) - centre) / 5) ** 2))))

    assert align(beat(80 + lag), beat(80))[1] == pytest.approx(lag, abs=0.05)


def test_a_kernel_refuses_an_array_that_it_would_misread():
    with pytest.raises(TypeError):
        rows.heights(ecg()[:, ::2])


@pytest.mark.parametrize(("length", "below_hz"), [(3270, 0.9), (2500, 3.2), (257, 0.1), (9, 500)])
def test_slow_waves_are_removed_as_by_a_cosine_transform(length, below_hz):
    signal = np.random.default_rng(length).normal(2000, 100, (3, length)).cumsum(1) / 1000
    spectrum = dct(signal, axis=1)
    spectrum[:, : int(2 * below_hz * length / 250)] = 0
    found = without_slow_waves(signal.astype(np.float32), below_hz)
    assert found == pytest.approx(idct(spectrum, axis=1), abs=0.02)
