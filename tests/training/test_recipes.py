"""Each recipe with `--quick`, from the command line, on simulated patients."""

import numpy as np
import pytest

from streamer.cli.training.train import Recipe
from streamer.features.catalog import loop_features
from streamer.training.learning.estimators import FAMILIES
from streamer.training.train import RECIPES
from tests.support import analyse, frames_of, only, simulated
from tests.training.cohorts import train, write_cohort, write_noise
from tests.writers import run

ONE_LEAD = ("I",)


def test_the_command_offers_every_recipe():
    assert list(Recipe) == [*RECIPES, "serial", "serial-robustness", "hrv", "rhythm"]


@pytest.mark.parametrize(
    ("recipe", "loops"), [("cdg-stt-mlp", "cdg vcg"), ("cdg-mlp", "cdg"), ("stt-mlp", "vcg")]
)
def test_the_perceptrons(cohort, tmp_path, recipe, loops):
    card = train(recipe, cohort, tmp_path)
    offered = {name for loop in loops.split() for name in loop_features(loop)}
    assert set(card["features"]) <= offered
    assert len(card["features"]) >= len(offered) - 1
    assert card["cross_validation"]["roc_auc"] > 0.8
    for kind in ("modified", "plain"):
        assert all(2 <= size <= 32 for size in card["study"][f"{kind}_sparrow_search"]["neurons"])


def expect_one_model_whoever_is_tested(recipe, folder):
    """Train twice with different test patients, expect the same model, and return its card."""
    first, second = (
        train(recipe, write_cohort(folder / name, range(20), test, ONE_LEAD), folder / name)
        for name, test in (("a", range(50, 56)), ("b", range(70, 80)))
    )
    assert first.pop("test") != second.pop("test")
    assert first.pop("data") != second.pop("data")
    assert first == second
    return first


def test_entropy_keeps_the_inter_patient_winner_whoever_is_tested(tmp_path):
    card = expect_one_model_whoever_is_tested("entropy", tmp_path)
    inter, intra = (card["study"][k] for k in ("inter_patient", "intra_patient_optimistic"))
    pairs = [f"{kind}, {family}" for kind in ("sampen", "apen", "ci") for family in FAMILIES]
    assert list(inter) == list(intra) == pairs
    assert len(pairs) == 24
    winner = inter[card["method"].partition(":")[0]]
    assert winner["f1"] == max(figures["f1"] for figures in inter.values())
    assert winner["features"].split() == card["features"]


@pytest.mark.parametrize(("recipe", "index"), [("cdg-lz-svm", "lz"), ("cdg-lye-svm", "shi")])
def test_the_cdg_value_is_positive_on_the_positive_side(cohort, tmp_path, recipe, index):
    card = train(recipe, cohort, tmp_path)
    assert card["features"] == ["cdg_thi", f"cdg_{index}"]
    assert list(card["study"]) == ["both", "cdg_thi alone", f"cdg_{index} alone"]
    results = analyse(simulated(60, seed=77, episode_s=(25, 99)), model=str(tmp_path))[0]
    assert {result.positive for result in results} == {False, True}
    assert all((result.cdg["value"] > 0) == result.positive for result in results)


def test_a_model_from_a_manifest_is_served_over_mqtt(cohort, tmp_path, serve, connect):
    named = cohort.with_name("named.csv")
    named.write_text(cohort.read_text().replace(",1,p", ",CMD,p").replace(",0,p", ",control,p"))
    card = train("default", named, tmp_path / "mine", "--positive", "CMD")
    assert (card["cross_validation"]["positives"], card["test"]["records"]) == (12, 6)

    peer = connect(serve("--model", tmp_path / "mine").wait_until_ready().port)
    peer.stream("device", frames_of(simulated(70, seed=77, episode_s=(15, 99))))
    before, *_, during = peer.wait("device", "results", 13)
    assert before["score"] < card["threshold"] <= during["score"]
    assert during["explanation"]
    (alert,) = peer.wait("device", "alerts")
    assert "labelled CMD" in alert["message"]
    assert "ischemia" not in alert["message"]
    assert alert["evidence"]["threshold"] == card["threshold"]


@pytest.mark.parametrize("recipe", ["default", "cdg-stt-mlp", "cdg-lz-svm"])
def test_other_test_patients_give_the_very_same_model(tmp_path, recipe):
    expect_one_model_whoever_is_tested(recipe, tmp_path)


def test_the_last_third_of_the_noise_takes_no_part_in_training(tmp_path):
    manifest = write_cohort(tmp_path / "in", range(24), leads=ONE_LEAD)

    def graph(name, *more):
        out, cache = tmp_path / name, tmp_path / f"cache-{name}"
        return train("default", manifest, out, "--cache", cache, *more)["sha256"]

    first, second = (write_noise(tmp_path / f"noise{seed}", seed) for seed in (1, 2))
    assert graph("a", "--noise", first) == graph("b", "--noise", second) != graph("c")


def test_shuffled_labels_leave_no_skill(tmp_path):
    manifest = write_cohort(tmp_path / "in", range(40), range(100, 220), ONE_LEAD)
    true, shuffled = (
        train("default", manifest, tmp_path / name, *more)["test"]["against_negatives"]["roc_auc"]
        for name, more in (("true", ()), ("shuffled", ["--shuffle-labels"]))
    )
    assert true > 0.9
    assert shuffled == pytest.approx(0.5, abs=0.15)  # three standard errors


def test_the_default_gives_a_model_for_each_lead_set_that_the_records_have(tmp_path):
    leads = ("II", "III")
    manifest = write_cohort(tmp_path / "in", range(24), leads=leads)
    run("train", "default", "--data", manifest, "--out", tmp_path / "out")
    names = {card.stem for card in (tmp_path / "out").glob("*.json")}
    assert names == {"default-limb", "default-lead-i", "default-lead-ii", "default-any-lead"}
    signal = only(simulated(10, seed=77), *leads)
    signal[:, 1] = np.nan
    (result,) = analyse(signal, leads=leads, model=str(tmp_path / "out" / "default"))[0]
    assert result.model == "default-lead-ii"
