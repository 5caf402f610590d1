"""`streamer evaluate`, on simulated patients."""

import pytest
from matplotlib.image import imread

from tests.training.cohorts import evaluate, train, write_cohort, write_noise
from tests.writers import run


def test_a_classifier_with_intervals_groups_comparisons_and_plots(cohort, tmp_path):
    arguments = ["--data", cohort, "--model", "default-12lead", "--compare", "cdg-lz-svm"]
    default, svm = evaluate("classifier", *arguments, "--plots", tmp_path).values()
    figures = default["against_negatives"]
    assert (figures["positives"], figures["negatives"]) == (15, 15)
    assert figures["roc_auc"] > 0.95
    assert len(figures["intervals_95"]) == 7
    for groups, count in ((default["by_age"], 3), (default["by_sex"], 2)):
        assert len(groups) == count
        assert sum(group["positives"] for group in groups.values()) == 15
    gap = svm["against_negatives"]["roc_auc"] - figures["roc_auc"]
    assert svm["delong"]["against default-12lead"]["auc_difference"] == pytest.approx(gap, abs=2e-4)
    assert next(iter(default["features"].values()))["p"] < 0.01
    assert [imread(plot).std() > 0 for plot in tmp_path.glob("*.png")] == [True] * 3
    assert "roc auc" in run("evaluate", "classifier", *arguments).stdout


def test_a_model_is_never_evaluated_on_patients_that_trained_it(cohort, tmp_path):
    card = train("cdg-lz-svm", cohort, tmp_path)
    (figures,) = evaluate("classifier", "--data", cohort, "--model", tmp_path).values()
    assert figures["against_negatives"] == card["test"]["against_negatives"]
    assert figures["records"] == 6


def test_the_ablation_has_every_combination(cohort):
    figures = evaluate("ablation", "--data", cohort)
    assert len(figures) == 7 + 1
    assert figures["morphology"]["roc_auc"] > 0.95 > figures["age alone"]["roc_auc"]
    whole, without = figures["CDG + entropies + morphology"], figures["CDG + entropies"]
    gain = whole["added by morphology"]["auc_difference"]
    assert gain == pytest.approx(whole["roc_auc"] - without["roc_auc"], abs=2e-4)


def test_noise_lowers_the_share_scored(tmp_path):
    manifest, noise = write_cohort(tmp_path / "in", range(6)), write_noise(tmp_path / "noise")
    (figures,) = evaluate("noise", "--data", manifest, "--noise", noise, "--quick").values()
    assert figures["positives"]["as recorded"]["share_positive"] == 1
    negatives = figures["negatives"]
    assert negatives["400 uV, both"]["share_scored"] < negatives["as recorded"]["share_scored"]


def test_the_sparrow_searches_are_compared_on_each_function():
    figures = evaluate("sparrow", "--quick")
    assert len(figures) == 12
    assert figures["sphere"]["modified"]["median"] < 1e-6
    assert figures["sphere, shifted"]["modified"]["median"] > 1
    assert all(0 < comparison["plain"]["p"] <= 1 for comparison in figures.values())
