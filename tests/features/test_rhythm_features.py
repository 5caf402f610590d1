"""The kernels behind the rhythm models, against plain versions and on any input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.dsp.beats.clustering import Beats
from streamer.features.rhythm.beats import BEAT_FEATURES, measure_beats
from streamer.features.rhythm.irregularity import AF_FEATURES, measure_irregularity
from streamer.features.rhythm.scan import STEP, TRACK_ROWS, Scan, scan_input
from streamer.features.rhythm.templates import COMPARISONS, Templates, no_templates
from streamer.monitor.rhythm.reconciling import reconcile

TIME = np.arange(1250)


def pulses(places, width=1.5, height=1000.0):
    return sum(height * np.exp(-0.5 * ((TIME - place) / width) ** 2) for place in places)


def compare(templates, signal, places, learn=1.0, ventricular=0.0):
    beats = np.zeros((len(places), 4))
    beats[:, 0], beats[:, 1] = learn, ventricular
    weights = np.ones((1, len(places)), np.float32)
    found = templates.compare(np.float32([signal]), np.array(places), weights, beats, 10.0)
    return dict(zip(COMPARISONS, found.T, strict=True))


@given(st.integers(0, 99), st.integers(1250, 1600))
def test_the_scaling_is_that_of_numpy(seed, length):
    signal = np.random.default_rng(seed).standard_t(2, (2, length)).astype(np.float32) * 100
    edges = np.arange(length // 250) * length // (length // 250)
    second = np.sort(np.maximum.reduceat(abs(signal), edges, axis=1))[:, [-2]]
    plain, scaled = 4 * signal / (second + 150), scan_input(signal)
    np.testing.assert_allclose(scaled[:, :length], plain / np.sqrt(1 + abs(plain)), rtol=1e-5)
    assert scaled.shape[1] % 32 == 0 and not scaled[:, length:].any()


def test_the_normal_template_outlasts_a_long_ventricular_rhythm():
    templates, places = Templates(no_templates()), list(range(100, 1200, 100))
    compare(templates, pulses(places), places)
    for _ in range(30):
        wide = compare(templates, pulses(places, 6, -1500), places, ventricular=0.98)
    assert wide["qrs_likeness"].max() < 0.3 and wide["template_share"].min() > 0.9
    shifted = compare(templates, pulses(places), [place + 3 for place in places], learn=0)
    assert shifted["qrs_likeness"].min() > 0.99 and shifted["has_normal_template"].all()
    doubled = compare(templates, 2 * pulses(places), places, learn=0)
    assert doubled["qrs_likeness"] == pytest.approx(0.8, abs=0.01)
    assert doubled["log_energy_ratio"] == pytest.approx(np.log(4), abs=0.01)


def test_a_lead_that_stays_keeps_its_templates_and_others_are_forgotten():
    state, places = no_templates(), [300, 600]
    (templates := Templates(state)).use_leads(("II",))
    compare(templates, pulses(places), places)
    learned = state.shapes[:, 0].copy()
    templates.use_leads(("I", "II"))
    assert (state.shapes[:, 1] == learned).all() and not state.shapes[:, 0].any()
    templates.use_leads(("V1",))
    assert not state.shapes.any() and not state.totals.any()


@given(st.integers(0, 10**6), st.integers(1, 2), st.integers(0, 60))
@settings(max_examples=60)
def test_any_beats_give_finite_features(seed, leads, count):
    rng = np.random.default_rng(seed)
    signal = (rng.normal(size=(leads, 1248)) * rng.choice([0, 1, 1e3, 1e9])).astype(np.float32)
    steps = 2 * 1248 // STEP
    outputs = rng.normal(0, 9, (TRACK_ROWS.stop, steps)).astype(np.float32)
    scan = Scan.of(outputs, np.full((leads, steps), 1 / leads, np.float32))
    r = reconcile(np.unique(rng.integers(0, 2496, count)), scan.qrs, scan.tracks, 2496)
    assert (np.diff(r) > 0).all() and r[0] >= 0 and r[-1] < 2496
    r = r[: 1 + count]
    beats = measure_beats(
        signal, Beats(r, r >= 0), scan, Templates(no_templates()), slice(0, 2496), 10
    )
    assert beats.shape == (len(r), len(BEAT_FEATURES)) and np.isfinite(beats).all()
    af = measure_irregularity(0.5, None, beats, r / 250, rng.random(len(r)) < 0.8, 0.0)
    assert af.shape == (len(AF_FEATURES),) and np.isfinite(af).all()
