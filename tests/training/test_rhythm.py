"""Training and scoring the rhythm models."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamer import Alert, ModelError, Monitor, Settings
from streamer.inference.catalog import find_rhythm_models
from streamer.inference.rhythm import RHYTHM_KINDS
from streamer.training.data.rhythm.databases import (
    Reference,
    RhythmRecord,
    assign_folds,
    find_rhythm_records,
)
from streamer.training.evaluation.rhythm import alarms, beat_classes, episodes
from streamer.training.evaluation.rhythm.runs import AlertSpan, Run
from tests.brokers import ROOT
from tests.support import SAMPLE_DICOM
from tests.training.cohorts import evaluate, sample
from tests.writers import run

VF, VT, AF = episodes.VF, episodes.VT, episodes.AF


def make_run(codes=(), classes="", rhythms=(), alerts=(), **found):
    reference = Reference(np.arange(1.0, len(classes) + 1), classes, classes, list(rhythms))
    empty = {"beats_s": np.zeros(0), "labels": "", "rhythms": found.pop("named", [])}
    record = RhythmRecord("any", Path("r.hea"), "r", frozenset(codes))
    return Run(
        record=record,
        duration_s=300,
        covered_s=300,
        reference=reference,
        alerts=list(alerts),
        **empty | found,
    )


def span(kind, at_s, cleared_s=np.inf):
    fields = {"id": "", "device": "", "session": "", "time": None, "message": "", "state": "raised"}
    return AlertSpan(
        Alert(kind=kind, severity="urgent", onset_s=at_s - 5, at_s=at_s, **fields), cleared_s
    )


def test_beats_are_counted_as_ec57_says():
    """The eighth beat is 200 ms off, and the last two lie in flutter."""
    beats_s = np.array([1, 2, 3, 4, 5, 6, 7.1, 8.2, 9, 10])
    made = make_run(
        classes="VVVNFQSVVN", rhythms=[("[", 8.5, 11)], beats_s=beats_s, labels="VVSVVVSVNV"
    )
    figures = beat_classes.describe_classes([made], "VS")
    assert figures["class V"] == {"beats": 4, "sensitivity": 0.5, "positive_predictivity": 0.5}
    assert figures["class S"] == {"beats": 1, "sensitivity": 1, "positive_predictivity": 0.5}
    assert figures["any beat"]["sensitivity"] == 0.875


def test_an_episode_s_delay_includes_the_look_ahead_and_a_short_one_does_not_count():
    rhythms = [("VFL", 20, 25), ("VF", 25, 40), ("VF", 100, 109), ("[", 150, 170), ("[", 200, 220)]
    made = make_run(rhythms=rhythms, alerts=[span(VT, 25, 60), span(VF, 165, 190), span(VF, 280)])
    assert episodes.fibrillation_delays_s(made, VF, VT) == [7, 17, np.inf]
    assert episodes.describe_fibrillation([made])["alerted_within_15_s"] == 1
    assert [each.raised.at_s for each in episodes.false_alerts(made, VF)] == [280]


def test_af_is_scored_by_duration_and_by_strip():
    named = [(t, AF if 50 < t < 150 else "sinus") for t in np.arange(2.5, 300, 5)]
    figures = episodes.describe_af_episodes([make_run(rhythms=[("AFIB", 100, 300)], named=named)])
    assert figures["sensitivity_by_duration"] == 0.25
    assert figures["positive_predictivity_by_duration"] == 0.5
    half = make_run("A", named=[(5, AF), (10, None), (15, "sinus")])
    strips = [half, replace(half, rhythms=[(5, None)]), make_run("N", named=[(5, "sinus")])]
    assert episodes.describe_af_strips(strips)["f1"] == pytest.approx(2 / 3, abs=1e-4)


def test_the_challenge_s_score_weighs_a_lost_alarm_five_times():
    runs = [
        make_run(("asystole", "true"), alerts=[span("pause", 270, 285)]),
        make_run(("asystole", "true"), alerts=[span("pause", 270, 280), span(VF, 295)]),
        make_run(("tachycardia", "false"), alerts=[span(VT, 300)]),
        make_run(("tachycardia", "false")),
    ]
    assert alarms.describe_alarms(runs)["score"] == 100 * 2 / (2 + 1 + 5)


def test_a_patient_s_records_share_a_fold(data):
    records = find_rhythm_records(data("cpsc2021"))
    folds = assign_folds(records, 4)
    assert (len(records), len(folds), sorted(folds.values())) == (21, 8, [0, 0, 1, 1, 2, 2, 3, 3])


def test_the_shipped_models_keep_their_accuracy_through_the_monitor(data, tmp_path):
    """They were trained on most of these records, so this guards the code around them."""
    steps = {"challenge_2015": 6, "challenge_2017": 6, "cpsc2021": 1, "motion": 1, "stdb": 6}
    figures = evaluate("rhythm", "--data", sample(data, tmp_path, mitdb=2, cudb=1, vfdb=3, **steps))
    assert 0 < figures["records"]["seen_in_training"] < figures["records"]["all"]
    lethal = figures["fibrillation and flutter, cudb and vfdb"]
    assert lethal["share_within_15_s"] >= 0.95 and lethal["median_delay_s"] <= 10
    mitdb = figures["mitdb"]
    assert mitdb["share_with_rhythm"] >= 0.95 and mitdb["false alerts"][VF] == 0
    assert mitdb["class V"]["sensitivity"] >= 0.97
    assert mitdb["class V"]["positive_predictivity"] >= 0.9  # the sample has the hardest records
    assert (
        mitdb["class S"]["sensitivity"] >= 0.4 and mitdb["class S"]["positive_predictivity"] >= 0.7
    )
    for name in ("stdb", "motion"):
        false = figures[name]["false alerts"]
        assert false[VF] == 0 and max(false["other_urgent"], false[AF]) <= 3
    icu = figures["challenge-2015"]
    assert icu["score"] >= 72 and icu["share_of_true_kept"] >= 0.9
    assert figures["challenge-2017"]["f1"] >= 0.82
    assert figures["cpsc2021"]["sensitivity_by_duration"] >= 0.9
    assert figures["cpsc2021"]["positive_predictivity_by_duration"] >= 0.9


def test_a_quick_run_trains_models_that_can_be_used_and_cross_validated(data, tmp_path):
    pytest.importorskip("torch", reason="needs PyTorch, from the train-rhythm extra")
    folder, out = sample(data, tmp_path / "data", cpsc2021=11, cudb=12), tmp_path / "out"
    run("train", "rhythm", "--data", folder, "--noise", data("nstdb"), "--out", out, "--quick")
    patients = {record.patient for record in find_rhythm_records(folder)}
    first, second = (find_rhythm_models(str(out / f"fold-{n}")).trained_on for n in (1, 2))
    assert first.isdisjoint(second) and first | second == patients
    assert find_rhythm_models(str(out)).trained_on == patients
    figures = evaluate("rhythm", "--data", folder, "--rhythm-model", out, "--cross-validate")
    assert figures.pop("records")["seen_in_training"] == 0
    assert figures == json.loads((out / "rhythm.json").read_text())["cross_validation"]
    assert str(tmp_path).encode() not in b"".join(f.read_bytes() for f in out.glob("rhythm*"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["evaluate", "rhythm", "--data", "."], "holds no database of rhythms"),
        (["evaluate", "rhythm", "--data", ".", "--cross-validate"], "has no fold-N folders"),
        (["evaluate", "rhythm", "--data", ".", "--rhythm-model", "absent"], "No such file"),
        (["analyze", SAMPLE_DICOM, "--model", "rhythm"], "give it as --rhythm-model"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    assert cause in run(*arguments, status=2).stderr


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("rhythm-af", {"scan_sha256": "0"}, "trained with another rhythm.onnx"),
        ("rhythm-beats", {"feature_version": 0}, "train it again"),
        ("rhythm", {"kind": "hrv"}, "its kind is 'hrv'"),
    ],
)
def test_models_that_do_not_fit_are_refused(tmp_path, name, change, cause):
    for kind in RHYTHM_KINDS:
        for suffix in (".json", ".onnx"):
            shutil.copy(ROOT / "models" / f"{kind}{suffix}", tmp_path)
    Monitor("bed", Settings(rhythm_model=str(tmp_path)))
    card = tmp_path / f"{name}.json"
    card.write_text(json.dumps(json.loads(card.read_text()) | change))
    with pytest.raises(ModelError, match=cause):
        Monitor("bed", Settings(rhythm_model=str(tmp_path)))
