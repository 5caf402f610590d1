"""Each signal fault, on a healthy subject: harmless ones change nothing, hopeless ones say so."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from device_sim.synthetic import Patient
from streamer import Monitor, open_recording
from streamer.protocol.events import to_json
from streamer.protocol.leads import TWELVE_LEADS
from tests.support import FS, analyse, changes, frames_of, push_all, simulated

T = np.arange(100 * FS)[:, None] / FS


@pytest.fixture(scope="module", params=["simulated", "real"])
def healthy(request, data):
    """Return 100 s of signal, and its results."""
    if request.param == "simulated":
        signal = simulated(100)
    else:
        record = open_recording(data("ptbdb") / "patient105" / "s0303lre").select(TWELVE_LEADS)
        signal = resample_poly(record.load(), 1, 2, padtype="line")[: len(T)]
    return signal, analyse(signal)[0]


def put(signal, where, value):
    changed = signal.copy()
    changed[where] = value
    return changed


def noise(shape, uv):
    return np.random.default_rng(0).normal(0, uv, shape)


def hum(hz, uv):
    return uv * np.sin(2 * np.pi * hz * T)


HARMLESS = {
    "one NaN": lambda x: (put(x, 12_345, np.nan), FS),
    "flat first 15 s": lambda x: (put(x, slice(15 * FS), 0), FS),
    "20 mV offset": lambda x: (x + 20_000, FS),
    "1 mV of slow wander": lambda x: (x + hum(0.2, 1000), FS),
    "1 mV of quick wander": lambda x: (x + hum(0.5, 1000), FS),
    "50 Hz": lambda x: (x + hum(50, 500), FS),
    "60 Hz": lambda x: (x + hum(60.1, 500), FS),
    "mains with harmonics": lambda x: (x + hum(50, 300) + hum(100, 100) + hum(150, 100), FS),
    "130 Hz": lambda x: (resample_poly(x, 13, 50, padtype="line"), 130),
    "512.5 Hz": lambda x: (resample_poly(x, 41, 40, padtype="line"), 512.5),
}
HOPELESS = [
    ("flat", lambda x: np.full(x.shape, 37.0)),
    ("missing", lambda x: x * np.nan),
    ("saturated", lambda x: np.clip(20 * x, -2000, 2000)),
    ("noise", lambda x: noise(x.shape, 300)),
    ("noise", lambda x: x + noise(x.shape, 400)),
    ("amplitude", lambda x: x / 1000),
    ("amplitude", lambda x: x / 10),
    ("amplitude", lambda x: x * 1000),
    ("too_few_beats", lambda x: noise(x.shape, 15)),
    ("reversed_arms", lambda x: x[:, [0, 2, 1, 4, 3, *range(5, 12)]] * [-1, *[1] * 11]),
]


@pytest.mark.parametrize("fault", HARMLESS)
def test_harmless(healthy, fault):
    signal, clean = healthy
    results, alerts = analyse(*HARMLESS[fault](signal))
    scored = [(r, c) for r, c in zip(results, clean, strict=True) if r.score is not None]
    assert len(scored) >= 0.8 * len(clean)
    assert alerts == []
    for result, reference in scored:
        assert result.heart_rate_bpm == pytest.approx(reference.heart_rate_bpm, abs=2)
        assert (result.positive, result.model) == (False, "default-12lead")


@pytest.mark.parametrize(("reason", "spoil"), HOPELESS)
def test_hopeless(healthy, reason, spoil):
    results, alerts = analyse(spoil(healthy[0])[: 50 * FS])
    for result in results:
        assert (result.score, result.positive, result.quality.ok) == (None, None, False)
        assert reason in result.quality.reasons
    assert changes(alerts) == [("poor_signal", "raised")]


@pytest.mark.parametrize("name", ["em", "ma", "bw"])
def test_real_noise_is_never_scored(data, name):
    record = open_recording(data("nstdb") / name)
    results, alerts = analyse(record.load()[-108_000:], 360, ["I", "II"])
    assert [result.score for result in results] == [None] * 59
    assert changes(alerts) == [("poor_signal", "raised")]


def test_a_simulated_pacemaker():
    signal = simulated(45, variability=0)
    signal[np.rint((Patient(variability=0).beat_times_s(0, 45) - 0.05) * FS).astype(int)] += 3000
    results, alerts = analyse(signal)
    assert {(r.score, r.quality.reasons) for r in results} == {(None, ("paced",))}
    assert all(r.heart_rate_bpm == pytest.approx(70, abs=1) for r in results)
    assert ({r.rhythm for r in results}, alerts) == ({"paced"}, [])


def test_a_real_pacemaker(data):
    results, alerts = analyse(
        open_recording(data("mitdb") / "107").load()[:108_000], 360, ["II", "V1"]
    )
    assert sum("paced" in result.quality.reasons for result in results) >= 0.9 * len(results)
    assert sum(result.rhythm == "paced" for result in results) >= 0.9 * len(results)
    assert alerts == []


@pytest.mark.parametrize(
    ("bad", "value", "model"),
    [
        (("V3",), 0.0, "default-3lead"),
        (("V2",), noise((len(T), 1), 600), "default-limb"),
        (("I",), np.nan, "default-12lead"),
        (("II", "III", "aVR", "aVL", "aVF"), 5000.0, "default-lead-i"),
    ],
)
def test_a_lost_electrode_leaves_the_other_leads(healthy, bad, value, model):
    columns = [TWELVE_LEADS.index(lead) for lead in bad]
    results, alerts = analyse(put(healthy[0], (slice(None), columns), value)[: 45 * FS])
    assert alerts == []
    for result in results:
        assert (result.quality.ok, result.quality.bad_leads, result.model) == (True, bad, model)
        assert not set(bad) & set(result.st_uv)


def test_losing_the_leads_that_models_need_is_a_poor_signal():
    _, alerts = analyse(put(simulated(45), (slice(None), slice(6)), 0))
    assert changes(alerts) == [("poor_signal", "raised")]


@pytest.mark.parametrize(("hz", "warnings"), [(0.05, ()), (0.5, ("highpass_may_distort_st",))])
def test_a_high_corner_frequency_warns(hz, warnings):
    (result,) = push_all(Monitor("bed"), frames_of(simulated(10), highpass_hz=hz))
    assert (result.quality.warnings, result.quality.ok) == (warnings, True)


@given(st.integers(0, 10**6), st.sampled_from([100, 137.3, 500, 2000]), st.sampled_from([1, 2, 12]))
@settings(max_examples=150)
@pytest.mark.filterwarnings("error")
def test_no_signal_breaks_the_monitor(seed, fs, n_leads):
    rng = np.random.default_rng(seed)
    patient = {
        "rate_bpm": rng.uniform(15, 250),
        "variability": 0.2,
        "noise_uv": rng.choice([0, 20]),
    }
    signal = simulated(22, fs, **patient)[:, :n_leads]
    for _ in range(rng.integers(4)):
        start, stop = sorted(rng.integers(0, len(signal), 2))
        part = signal[start : stop : rng.choice([1, 1, 7, 150]), : rng.integers(1, 13)]
        part *= rng.choice([0, 1, -1, 1e-4, 0.1, 50, 1e30, np.nan])
        part += rng.choice([0, 30, 3000]) * rng.normal(size=part.shape) + rng.choice([0, 1e4])
    results, _ = analyse(signal, fs, TWELVE_LEADS[:n_leads], features=True)
    assert len(results) == 3
    for result in results:
        assert to_json(result.to_dict())
        assert (result.score is None) == bool(result.quality.reasons)
        assert len(result.beats.label) == len(result.beats.r_s)
        assert list(result.beats.r_s) == sorted(set(result.beats.r_s))
