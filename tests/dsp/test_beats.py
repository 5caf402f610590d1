"""Beats and waves on simulated rhythms, where the truth is known."""

import numpy as np
import pytest

from device_sim.synthetic import Patient
from streamer.dsp.leads import KORS, complete_limb_leads
from streamer.protocol.leads import LIMB_LEADS
from tests.support import FS, analyse, only, real_ecg, simulated

T = np.arange(30 * FS) / FS


def bell(centre_s, width_s):
    return np.exp(-0.5 * ((T - centre_s) / width_s) ** 2)


def train(times_s, qrs_s=0.01, t_uv=300, st_uv=0):
    return sum(
        120 * bell(r - 0.16, 0.022)
        + 1000 * bell(r, qrs_s)
        - 200 * bell(r + 2.5 * qrs_s, qrs_s)
        + st_uv * bell(r + 0.14, 0.06)
        + t_uv * bell(r + 0.29, 0.04)
        for r in times_s
    )


def one_lead(signal):
    noisy = signal + np.random.default_rng(0).normal(0, 12, len(signal))
    return analyse(noisy[:, None], leads=["ECG"], hop_s=10)[0]


def assert_beats(results, truth_s, atol=0.012):
    found = [r for result in results for r in result.beats.r_s if 0.2 < r < 29.8]
    np.testing.assert_allclose(found, [r for r in sorted(truth_s) if 0.2 < r < 29.8], atol=atol)


@pytest.mark.parametrize("rate", [30, 45, 75, 130, 180, 220])
@pytest.mark.parametrize("leads", [("II",), ("aVR",), ("I", "II", "V2", "V5")])
def test_every_beat_from_30_to_220_bpm(rate, leads):
    results, _ = analyse(only(simulated(30, rate_bpm=rate), *leads), leads=leads, hop_s=10)
    assert_beats(results, Patient(rate_bpm=rate).beat_times_s(0, 30), atol=0.03)
    assert all(abs(result.heart_rate_bpm - rate) < 2 for result in results)


STEADY = np.arange(0.5, 30, 0.83)
FIBRILLATING = np.cumsum(np.random.default_rng(3).uniform(0.4, 1.2, 60))


@pytest.mark.parametrize(
    ("truth_s", "signal"),
    [
        (STEADY, train(STEADY, t_uv=1800)),
        (STEADY, train(STEADY, qrs_s=0.028, t_uv=-500)),
        (STEADY, -train(STEADY)),
        (FIBRILLATING, train(FIBRILLATING) + 50 * np.sin(2 * np.pi * 6 * T)),
    ],
    ids=["tall T", "wide QRS", "inverted", "atrial fibrillation"],
)
def test_hard_shapes(truth_s, signal):
    results = one_lead(signal)
    assert_beats(results, truth_s)
    assert all(result.quality.ok for result in results)


@pytest.mark.parametrize("every", [2, 4])
def test_ectopic_beats_are_listed_but_not_measured(every):
    normal, ectopic = np.delete(STEADY, slice(1, None, every)), STEADY[1::every] - 0.28
    wide = sum(-2200 * bell(r, 0.03) + 900 * bell(r + 0.22, 0.07) for r in ectopic)
    results = one_lead(train(normal) + wide)
    assert_beats(results, [*normal, *ectopic])
    for result, pure in zip(results, one_lead(train(normal)), strict=True):
        for r, j in zip(result.beats.r_s, result.beats.j_s, strict=True):
            assert (j is None) == (np.abs(ectopic - r).min() < 0.05)
        assert result.st_uv["ECG"] == pytest.approx(pure.st_uv["ECG"], abs=25)


@pytest.mark.parametrize("st_uv", [-200, 0, 200])
def test_the_st_level_is_the_true_one(st_uv):
    signal = train(STEADY, st_uv=st_uv)
    for result in one_lead(signal + 800 * np.sin(2 * np.pi * 0.2 * T)):
        true_uv = signal[round((result.beats.j_s[3] + 0.08) * FS)]
        assert result.st_uv["ECG"] == pytest.approx(true_uv, abs=20)


def test_a_noisy_beat_does_not_move_the_st_level():
    disturbed = one_lead(train(STEADY) + 900 * bell(STEADY[5] + 0.15, 0.07))[0]
    assert disturbed.st_uv["ECG"] == pytest.approx(one_lead(train(STEADY))[0].st_uv["ECG"], abs=8)


@pytest.mark.parametrize("pair", [("I", "II"), ("II", "III"), ("aVR", "aVF"), ("I", "aVL")])
def test_any_two_limb_leads_give_all_six(pair):
    leads, matrix = complete_limb_leads(pair, pair)
    assert leads == LIMB_LEADS
    np.testing.assert_allclose(matrix @ only(real_ecg(), *pair).T, real_ecg()[:, :6].T, atol=3)


def test_measured_frank_leads_give_the_same_loop_as_kors_but_no_score():
    signal = simulated(10)
    xyz = KORS.vcg(signal.T, KORS.leads).T
    measured = analyse(xyz, leads=["vx", "vy", "vz"], features=True)[0][0]
    derived = analyse(signal, features=True)[0][0]
    assert measured.features["vcg_thi"] == pytest.approx(derived.features["vcg_thi"], rel=0.1)
    assert (measured.score, measured.quality.reasons) == (None, ("no_model",))
