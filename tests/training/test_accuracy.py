"""Minimum accuracy on public data, measured by the commands that users run."""

import json

import numpy as np
import pytest

from streamer import open_recording
from streamer.dsp.leads import MODELLED_SETS
from streamer.training.data.degrading import NOISE_MIXES
from streamer.training.data.ptbxl import read_ptbxl
from streamer.training.evaluation.vcg import fit_reconstruction
from tests.brokers import ROOT
from tests.training.cohorts import evaluate, sample


def test_the_shipped_models_do_what_their_cards_say(data):
    """Each of the papers' other models takes only features that one of these takes too."""
    others = [
        word for name in ("entropy", "cdg-stt-mlp", "cdg-lz-svm") for word in ("--compare", name)
    ]
    figures = evaluate("classifier", "--data", data("ptbxl"), *others)
    assert {card.stem for card in (ROOT / "models").glob("default-*.json")} < figures.keys()
    for name, measured in figures.items():
        stated = json.loads((ROOT / "models" / f"{name}.json").read_text())["test"]
        for key in ("against_negatives", "against_all_others"):
            assert measured[key]["roc_auc"] == pytest.approx(stated[key]["roc_auc"], abs=0.003)
        assert measured["share_scored"] == pytest.approx(stated["share_scored"], abs=0.01)
    assert figures["default-12lead"]["against_negatives"]["roc_auc"] >= 0.965


def test_the_default_holds_on_another_database(data):
    (figures,) = evaluate("model", "--data", data("ptbdb"), "--model", "default-12lead").values()
    assert figures["against_negatives"]["roc_auc"] >= 0.95


def test_real_noise_makes_few_normal_records_positive(data):
    arguments = ["--data", data("ptbxl"), "--noise", data("nstdb"), "--quick"]
    normal = evaluate("noise", *arguments)["default-12lead"]["negatives"]
    limit = normal["as recorded"]["share_positive"] + 0.03
    for mix in NOISE_MIXES:
        assert normal[f"150 uV, {mix}"]["share_scored"] >= 0.5
        assert max(normal[f"{uv} uV, {mix}"]["share_positive"] for uv in (150, 400)) <= limit


def test_beats(data, tmp_path):
    for figures in evaluate("beats", "--data", sample(data, tmp_path, mitdb=3)).values():
        assert min(figures["sensitivity"], figures["positive_predictivity"]) >= 0.997
        assert figures["false_no_beats"] == 0 and figures["false_extreme_rate"] <= 1


def test_delineation(data):
    figures = evaluate("delineation", "--data", data("ludb"))
    for boundary, limit_ms in (("QRS onset", 10), ("J point", 10), ("T end", 20)):
        errors = figures[f"{boundary}, held-out half"]
        assert errors["found"] >= 0.95
        assert max(abs(errors["mean_error_ms"]), errors["sd_ms"]) <= limit_ms


def test_kors_follows_the_measured_frank_leads(data):
    figures = evaluate("vcg", "--data", data("ptbdb"))["12lead"]
    assert min(figures[f"{axis}_median"] for axis in "xyz") > 0.9


@pytest.mark.parametrize("lead_set", MODELLED_SETS[1:], ids=lambda lead_set: lead_set.name)
def test_the_reconstructions_are_the_fitted_ones(data, lead_set):
    cases = read_ptbxl(data("ptbxl")).training[::12]
    fitted = fit_reconstruction((open_recording(case.path) for case in cases), lead_set)
    np.testing.assert_allclose(fitted, lead_set.to_vcg, atol=0.1)


def test_st_elevation(data):
    figures = evaluate("st-elevation", "--data", data("ptbxl"), "--quick")
    injured = [each for title, each in figures.items() if title.startswith("simulated")]
    assert len(injured) == 3 and all(each["share"] >= 0.9 for each in injured)
    # Of the three such records in the whole fold, all are in this sample.
    assert figures["12 leads, with age and sex"]["not ischemic"]["raised"] <= 3
    assert figures["one unknown lead"]["not ischemic"]["share"] <= 0.03


def test_simulated_occlusions(data):
    arguments = ["--data", data("staff-st"), "--healthy", data("ptbxl"), "--quick"]
    figures = evaluate("occlusions", *arguments)["simulated"]
    assert figures["sensitivity"] >= 0.9 and figures["median_delay_s"] <= 55  # of these 12
    assert figures["control_alerts"] <= 1
