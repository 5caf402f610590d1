"""Floors on public data, measured by the commands that users run."""

import json

import numpy as np
import pytest

from streamer import open_recording
from streamer.dsp.leads import MODELLED_SETS
from streamer.training import ptbxl
from streamer.training.vcg_evaluation import fit_reconstruction
from tests.brokers import ROOT
from tests.writers import run


def evaluate(task, folder):
    return json.loads(run("evaluate", task, "--data", folder, "--json").stdout)


def test_the_shipped_models_do_what_their_cards_say(data):
    figures = evaluate("model", data("ptbxl"))
    assert figures["default-12lead"]["auc"] >= 0.95
    assert len(figures) == 5
    for name, measured in figures.items():
        card = json.loads((ROOT / "models" / f"{name}.json").read_text())
        assert measured["auc"] == pytest.approx(card["fold_9"]["auc"], abs=0.002)
        assert measured["not_scored"] <= 0.05 * (measured["ischemic"] + measured["normal"])


def test_beats(data):
    for figures in evaluate("beats", data("mitdb")).values():
        assert min(figures["sensitivity"], figures["positive_predictivity"]) >= 0.997
        assert figures["false_no_beats"] == 0


def test_delineation(data):
    figures = evaluate("delineation", data("ludb"))
    for boundary, limit_ms in (("QRS onset", 10), ("J point", 10), ("T end", 20)):
        errors = figures[f"{boundary}, held-out half"]
        assert errors["found"] >= 0.95
        assert max(abs(errors["mean_error_ms"]), errors["sd_ms"]) <= limit_ms


def test_kors_follows_the_measured_frank_leads(data):
    figures = evaluate("vcg", data("ptbdb"))["12lead"]
    assert min(figures[f"{axis}_median"] for axis in "xyz") > 0.9


@pytest.mark.parametrize("lead_set", MODELLED_SETS[1:], ids=lambda lead_set: lead_set.name)
def test_the_reconstructions_are_the_fitted_ones(data, lead_set):
    cases = [case for case in ptbxl.read_cases(data("ptbxl")) if case.fold <= 8][::12]
    fitted = fit_reconstruction((open_recording(case.path) for case in cases), lead_set)
    np.testing.assert_allclose(fitted, lead_set.to_vcg, atol=0.1)
