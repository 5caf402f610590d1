import json
import shutil
from contextlib import nullcontext

import numpy as np
import pytest

from streamer import ModelError, Monitor, Settings
from streamer.features.catalog import loop_features
from streamer.training.train import RECIPES
from tests.brokers import ROOT
from tests.support import analyse, frames_of, only, push_all, real_ecg, simulated


@pytest.mark.parametrize(
    ("leads", "model"),
    [
        (("I", "II", "V1", "V2", "V3", "V4", "V5", "V6"), "default-12lead"),
        (("V2", "II", "I"), "default-3lead"),
        (("III", "aVF", "V2", "V5"), "default-3lead"),
        (("II", "III"), "default-limb"),
        (("I", "V5"), "default-lead-i"),
        (("II",), "default-lead-ii"),
    ],
)
def test_the_leads_choose_the_model_and_it_sees_simulated_ischemia(leads, model):
    signal = only(simulated(40, episode_s=(15, 99)), *leads)
    before, *_, during = analyse(signal, leads=leads)[0]
    assert (before.model, before.positive) == (model, False)
    assert (during.model, during.positive) == (model, True)


@pytest.mark.parametrize("name", ["III", "V1", "aVF"])
def test_a_lead_without_a_model_is_measured_but_not_scored(name):
    results, alerts = analyse(only(simulated(45), "II"), leads=[name])
    assert not alerts
    for result in results:
        assert (result.quality.ok, result.quality.reasons) == (True, ("no_model",))
        assert (result.score, result.positive, result.model) == (None, None, None)
        assert result.heart_rate_bpm == pytest.approx(70, abs=2)
        assert list(result.st_uv) == [name]


def test_a_named_model_is_never_given_other_leads():
    signal = simulated(10)
    assert analyse(signal, model="default-lead-i")[0][0].model == "default-lead-i"
    assert analyse(only(signal, "II"), leads=["II"], model="default-lead-i")[0][0].score is None


@pytest.mark.parametrize("name", list(RECIPES)[1:])
def test_each_papers_model_ships_and_runs(name):
    (result,) = analyse(real_ecg(), model=name)[0]
    assert result.model == name
    assert 0 <= result.score <= 1
    assert ("value" in result.cdg) == name.endswith("svm")


@pytest.mark.parametrize(
    ("name", "is_needed"), [("default", False), ("cdg-lz-svm", False), ("entropy", True)]
)
def test_entropies_are_computed_only_for_a_model_that_takes_them(name, is_needed):
    stages = []
    timer = lambda entered: nullcontext(stages.append(entered))  # noqa: E731
    monitor = Monitor("bed", Settings(model=name), timer=timer)
    push_all(monitor, frames_of(real_ecg()))  # the first window also gets the papers' scores
    stages.clear()
    push_all(monitor, frames_of(real_ecg(), session="next"))
    assert "classify" in stages
    assert ("entropy" in stages) == is_needed


def test_asking_for_all_features_changes_no_score():
    few, every = (analyse(real_ecg(), model="entropy", features=f)[0][0] for f in (False, True))
    assert few.score == every.score
    assert {*loop_features("vcg"), *loop_features("cdg"), "V2_apen"} < every.features.keys()


def copy_of(name, folder, **change):
    source = ROOT / "models" / f"{name}.json"
    shutil.copy(source.with_suffix(".onnx"), folder)
    (folder / source.name).write_text(json.dumps(json.loads(source.read_text()) | change))
    return str(folder)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "format is 2"),
        ({"sha256": "0"}, "not the one"),
        ({"lead_set": "x"}, "'x'"),
        ({"threshold": 2}, "threshold of 2"),
        ({"typical": [1]}, "differ in length"),
        ({"features": ["cdg_thi", "p_wave_uv"]}, "cdg-lz-svm takes features .*: p_wave_uv"),
        ({"feature_versions": {"cdg": 9}}, "cdg-lz-svm was made for version 9 .*cdg_thi, cdg_lz"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_with_the_cause(tmp_path, change, cause):
    with pytest.raises(ModelError, match=cause):
        Monitor("bed", Settings(model=copy_of("cdg-lz-svm", tmp_path, **change)))


def test_a_folder_with_two_recipes_needs_a_name(tmp_path):
    for name in ("cdg-lz-svm", "default-12lead", "default-limb"):
        copy_of(name, tmp_path)
    with pytest.raises(ModelError, match="holds both cdg-lz-svm and default-12lead"):
        Monitor("bed", Settings(model=str(tmp_path)))
    for choice, name in (("cdg-lz-svm", "cdg-lz-svm"), ("default", "default-12lead")):
        assert analyse(real_ecg(), model=str(tmp_path / choice))[0][0].model == name


def test_a_score_near_the_threshold_is_withheld_only_in_noise(tmp_path):
    signal = only(simulated(10), "I")
    noisy = signal + np.random.default_rng(0).normal(0, 80, signal.shape)

    def reasons(samples, threshold):
        doubt = {"quiet_uv": 5, "below": 0.1, "above": 0.1}
        model = copy_of("default-lead-i", tmp_path, threshold=threshold, doubt=doubt)
        return analyse(samples, leads=["I"], model=model)[0][0].quality.reasons

    clean_score, noisy_score = (analyse(s, leads=["I"])[0][0].score for s in (signal, noisy))
    assert reasons(signal, clean_score) == reasons(noisy, 0.999) == ()
    assert reasons(noisy, noisy_score) == ("borderline_in_noise",)


def test_lasting_doubt_is_a_poor_signal(tmp_path):
    signal = only(simulated(45), "I")
    noisy = signal + np.random.default_rng(0).normal(0, 80, signal.shape)
    model = copy_of("default-lead-i", tmp_path, doubt={"quiet_uv": 5, "below": 9, "above": 9})
    (alert,) = analyse(noisy, leads=["I"], model=model)[1]
    assert (alert.kind, alert.evidence["reasons"]) == ("poor_signal", ["borderline_in_noise"])


def test_an_unknown_model_lists_the_known_ones():
    with pytest.raises(ModelError, match="default-12lead"):
        Monitor("bed", Settings(model="best"))
