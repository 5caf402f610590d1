"""The recipe and the measures, on a simulated folder in PTB-XL's layout."""

import json

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from streamer.training import ptbxl
from streamer.training.annotated import match
from streamer.training.figures import auc
from tests.support import analyse, simulated
from tests.writers import run, write_wfdb

CODES = ["NORM", "IMI", "NORM", "ISCAL"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("simulated")
    (root / "scp_statements.csv").write_text(",diagnostic_class\nNORM,NORM\nIMI,MI\nNDT,STTC\n")
    rows = ["ecg_id,age,scp_codes,strat_fold,filename_hr", "99,50,{'NORM': 1},1,absent"]
    for n in range(37):
        codes = {CODES[n % 4]: 100} | ({"NDT": 100} if n == 36 else {})
        signal = simulated(20, seed=n, rate_bpm=55 + n, episode_s=(0, 99) if n % 2 else None)
        write_wfdb(root / f"r{n}", signal[5000:])
        rows.append(f'{n},{30 + n},"{codes}",{n // 4 % 9 + 1},r{n}')
    (root / "ptbxl_database.csv").write_text("\n".join(rows))
    return root


def test_labels_and_absent_records(folder):
    labels = [case.is_ischemic for case in ptbxl.read_cases(folder)]
    assert labels == [False, True] * 18 + [None]


def test_a_trained_model_can_be_served(folder, tmp_path):
    run("train", "default", "--data", folder, "--out", tmp_path)
    card = json.loads((tmp_path / "default-12lead.json").read_text())
    assert (card["cross_validation"]["normal"], card["fold_9"]["normal"]) == (16, 2)
    before, *_, during = analyse(simulated(40, seed=77, episode_s=(15, 99)), model=str(tmp_path))[0]
    assert before.score < 0.5 < during.score


@pytest.mark.parametrize(
    "command", [("train", "default", "--out", "unused"), ("evaluate", "beats")]
)
def test_a_wrong_folder_is_explained(tmp_path, command):
    assert str(tmp_path) in run(*command, "--data", tmp_path, status=2).stderr


def test_auc_equals_scikit_learn():
    rng = np.random.default_rng(0)
    labels = rng.random(200) < 0.4
    scores = np.round(labels + rng.normal(size=200), 1)
    assert auc(labels, scores) == pytest.approx(roc_auc_score(labels, scores), abs=1e-4)


def test_a_beat_is_matched_once_and_within_150_ms():
    paired, partners = match(np.array([1.0, 2.0, 3.0]), np.array([0.9, 1.05, 2.2, 3.0]))
    assert (paired.tolist(), partners.tolist()) == ([0, 2], [1, 3])
