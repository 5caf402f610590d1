"""Training the serial ECG network and the HRV network."""

import json
from dataclasses import replace

import numpy as np
import pytest
import wfdb

from streamer.features.hrv import LINEAR, NONLINEAR
from streamer.training.data.cases import Case
from streamer.training.data.examples import FeatureTable
from streamer.training.data.holter import day_parameters, read_holters
from streamer.training.data.pairs import read_pairs
from streamer.training.recipes import hrv
from tests.brokers import ROOT
from tests.support import simulated
from tests.training.cohorts import train, write_manifest
from tests.writers import run, write_wfdb


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """Both ECGs of a pair are in one file, as before and during an occlusion."""
    folder, rows = tmp_path_factory.mktemp("pairs"), []
    for number in range(40):
        episode_s = (10, 99) if number % 2 else None
        signal = simulated(33, 250, seed=number, rate_bpm=55 + number, episode_s=episode_s)
        write_wfdb(folder / f"r{number}", signal, fs=250)
        row = {"old": f"r{number}", "new": f"r{number}", "new_s": 22.5}
        rows.append(row | {"label": number % 2, "patient": number})
    return write_manifest(folder / "pairs.csv", rows)


def test_a_manifest_of_pairs_gives_a_network_to_compare_with(pairs, tmp_path):
    card = train("serial", pairs, tmp_path)
    assert (card["simulated_cases"], card["learning_pairs"]) == (False, 20)
    assert card["test"]["rslp"]["roc_auc"] > 0.9
    assert card["test"]["fixed mlp"]["against_rslp"]["p"] is not None
    record = pairs.parent / "r0"
    assert "pairs labelled" in run("compare", record, record, "--serial-model", tmp_path).stdout


def test_the_robustness_study_has_the_papers_13_networks(pairs, tmp_path):
    study = train("serial-robustness", pairs, tmp_path)["test"]
    assert (len(study), next(iter(study))) == (13, "NL 3, NI 500, NC 10")
    assert len(study["NL 1, NI 500, NC 10"]["architecture"]) == 1
    assert 0 <= study["NL 3, NI 500, NC 50"]["against_reference"]["p"] <= 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace("old,", "first,"), "the columns old, new, label and patient"),
        (lambda text: text.replace("r3,r3", "r3,gone"), "line 5: the record 'gone' is missing"),
        (lambda text: text.replace("22.5", "30", 1), "it lasts 33.0 s, and 40 s are needed"),
        (lambda text: text.replace("22.5", '"1,200"', 1), "could be 1200 or 1.200"),
        (lambda text: text.replace("new_s", "New S").replace("22.5", "30"), "40 s are needed"),
        (lambda text: "\n".join(text.splitlines()[:9]), "too few cases"),
    ],
)
def test_a_bad_manifest_of_pairs_is_explained(pairs, tmp_path, change, cause):
    (bad := pairs.with_name("bad.csv")).write_text(change(pairs.read_text()))
    assert cause in run("train", "serial", "--data", bad, "--out", tmp_path, status=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_simulated_pairs_keep_patients_apart_and_say_what_they_are(data, tmp_path):
    made = read_pairs(data("ptbxl"), None, 0, quick=False).pairs
    tested, learned = ({p.new.patient for p in made if p.new.is_test == x} for x in (True, False))
    assert not tested & learned
    assert all(p.old.patient == p.new.patient and p.is_injured == p.new.label for p in made)
    assert not any(p.old.is_test for p in made if not p.new.is_test)
    shipped = json.loads((ROOT / "models" / "serial.json").read_text())
    for card in (shipped, train("serial", data("ptbxl"), tmp_path)):
        assert card["simulated_cases"]
        assert "SIMULATED" in " ".join(card["limits"])
        assert card["test"]["rslp"]["roc_auc"] > 0.85


def test_the_long_term_headers_and_beats(data):
    cases = {case.path.stem: case for case in read_holters(data("ltstdb"), None).cases}
    assert [cases[name].label for name in ("s20011", "s20131", "s20221")] == [False, True, False]
    assert not {"s20021", "s20601"} & cases.keys()
    assert cases["s20271"].patient == cases["s20273"].patient != cases["s20281"].patient
    assert (cases["s20011"].age, cases["s20011"].sex, cases["s20261"].age) == (58, "male", None)
    rr_ms = 4 * np.diff(wfdb.rdann(str(data("ltstdb") / "s20051"), "atr").sample)
    mean_over_time = np.average(rr_ms, weights=rr_ms)
    assert day_parameters(cases["s20051"])["mean_rr_ms"] == pytest.approx(mean_over_time, rel=0.02)


def table_of(signal):
    """Return 48 patients. One parameter differs by `signal` SDs between classes; age does not."""
    rng, labels = np.random.default_rng(0), np.arange(48) % 2 == 1
    rows = rng.normal(size=(48, 17))
    rows[:, 0] += signal * labels
    rows[:, 2] = 3 * rows[:, 1] + 0.1 * rng.normal(size=48)
    cases = [Case(path=None, patient=str(i), label=bool(x)) for i, x in enumerate(labels)]
    return FeatureTable((*LINEAR, *NONLINEAR, "age", "male"), rows, tuple(cases))


SEARCH = hrv.Search(("age", "male"), budget=6, hidden=(2,), seed=0)


@pytest.mark.parametrize("signal", [0, 5])
def test_a_network_is_experimental_unless_it_beats_age_and_sex(signal):
    network, card = hrv.train_hrv(table_of(signal), "it", SEARCH, repeats=3)
    assert (card["test"][hrv.BEST]["mean_roc_auc"] > 0.9) == bool(signal)
    assert network.is_experimental == (not signal)
    assert set(LINEAR) - set(hrv.uncorrelated(table_of(signal), LINEAR)) == {"rmssd_ms"}


def test_the_search_never_sees_the_labels_of_its_test_patients():
    table, is_test = table_of(1), np.arange(48) < 12
    cases = tuple(
        replace(c, label=c.label != x) for c, x in zip(table.cases, is_test.tolist(), strict=True)
    )
    true, flipped = (
        hrv._test_split(t, SEARCH, is_test) for t in (table, replace(table, cases=cases))
    )
    for name, figures in true.items():
        assert figures["roc_auc"] == pytest.approx(1 - flipped[name]["roc_auc"])


def test_a_manifest_of_days_with_lvef(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for number in range(16):
        beats = np.cumsum(rng.integers(350, 380 + 10 * number, 34_000))
        wfdb.wrann(f"d{number}", "atr", beats, ["N"] * len(beats), write_dir=tmp_path)
        (tmp_path / f"d{number}.hea").write_text(f"d{number} 0 240\n")
        rows.append({"record": f"d{number}", "label": number % 2, "patient": number})
        rows[-1] |= {"age": 50 + number, "sex": "m", "lvef": 65 - 20 * (number % 2)}
    card = train("hrv", write_manifest(tmp_path / "days.csv", rows), tmp_path / "out", "--lvef")
    assert card["features"][-3:] == ["age", "male", "lvef"]
    assert card["test"][hrv.BASELINE]["mean_roc_auc"] > 0.9
    assert card["experimental"]
    manifest = write_manifest(tmp_path / "days.csv", [row | {"lvef": ""} for row in rows])
    result = run("train", "hrv", "--data", manifest, "--out", tmp_path, "--lvef", status=2)
    assert "16 records lack age, sex or lvef" in result.stderr
