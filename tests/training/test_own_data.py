"""Manifests and database folders, and the errors for those that cannot be used."""

import re

import numpy as np
import pytest

from streamer import open_recording
from streamer.training.data.cases import with_test_patients
from streamer.training.data.datasets import inspect_records, read_dataset
from tests.support import simulated
from tests.training.cohorts import train, write_cohort, write_manifest, write_patient
from tests.writers import run, write_csv, write_wfdb


def refusal(data, out, *more):
    message = run("train", "cdg-lz-svm", "--data", data, "--out", out, *more, status=2).stderr
    assert "Features" not in message
    assert not list(out.glob("*"))
    return message


def changed(cohort, tmp_path, change):
    """Return a changed copy of the manifest, in another folder."""
    text = cohort.read_text().replace("\nr", f"\n{cohort.parent}/r")
    (tmp_path / "changed.csv").write_text(change(text))
    return tmp_path / "changed.csv"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: "\n".join(text.splitlines()[:9]), "too few cases"),
        (lambda text: text.replace(",1,p", ",0,p"), "only one class"),
        (lambda text: text.replace("/r7,", "/absent,"), "line 9: the record"),
        (lambda text: text.replace("/r7,", "/r6,"), "is listed twice"),
        (lambda text: text.replace("/r7,1,", "/r7,maybe,"), "'maybe' is not 1 or 0"),
        (lambda text: text.replace(",p7,", ",,"), "line 9: the patient is empty"),
        (lambda text: text.replace(",p7,79", ",p7,old"), "the age 'old'"),
        (lambda text: text.replace(",p7,", ",p7,,"), "line 9 has more cells"),
        (lambda text: text.replace("patient", "who", 1), "record, label and patient"),
        (lambda text: text.splitlines()[0], "lists no records"),
    ],
)
def test_a_bad_manifest_is_explained_before_any_training(cohort, tmp_path, change, cause):
    assert cause in refusal(changed(cohort, tmp_path, change), tmp_path / "out")


def test_a_short_record_is_named(cohort, tmp_path):
    write_wfdb(tmp_path / "brief", simulated(4))
    manifest = changed(cohort, tmp_path, lambda text: text + "brief,1,new,,\n")
    assert "brief.hea: it lasts 4.0 s" in refusal(manifest, tmp_path / "out")


@pytest.mark.parametrize(
    ("more", "cause"), [(("--positive", "CMD"), "no label in"), (("--noise", "absent"), "noise")]
)
def test_a_wrong_option_is_explained(cohort, tmp_path, more, cause):
    assert cause in refusal(cohort, tmp_path / "out", *more)


@pytest.mark.parametrize("task", ["classifier", "ablation", "beats"])
def test_a_wrong_folder_is_explained(tmp_path, task):
    assert str(tmp_path) in run("evaluate", task, "--data", tmp_path, status=2).stderr


def test_a_manifest_from_a_spreadsheet(tmp_path):
    (tmp_path / "ecg").mkdir()
    write_csv(tmp_path / "ecg" / "Zoë.csv", simulated(10))
    manifest = tmp_path / "cases.csv"
    text = "Patient;Record;Label;Age;Note\r\n\r\nZoë;ecg\\Zoë.csv;Yes;61,5;=1+1\r\n"
    manifest.write_text(text, encoding="utf-16")
    (case,) = inspect_records(read_dataset(manifest)).cases
    assert (case.path.name, case.label, case.age, len(case.leads)) == ("Zoë.csv", True, 61.5, 12)


def test_no_patient_is_on_both_sides(cohort, tmp_path):
    rows = [
        {"record": cohort.with_name(f"r{n}"), "label": n % 2, "patient": f"{'Pp'[n % 2]}{n // 3}"}
        for n in range(30)
    ]
    dataset = read_dataset(write_manifest(tmp_path / "cases.csv", rows))
    for seed in range(10):
        split = with_test_patients(dataset, seed)
        assert len(split.test) == 6
        assert {case.patient for case in split.test}.isdisjoint(c.patient for c in split.training)
    rows = [row | {"split": "test" if n < 4 else "train"} for n, row in enumerate(rows)]
    manifest = write_manifest(tmp_path / "split.csv", rows)
    assert "patient 'p1' is in both train and test" in refusal(manifest, tmp_path / "out")


def test_a_signal_that_is_listed_under_two_patients_counts_once(tmp_path):
    row = write_patient(tmp_path, 0)
    (tmp_path / "copy").mkdir()
    copy = write_patient(tmp_path / "copy", 0) | {"record": "copy/r0", "patient": "other"}
    dataset = inspect_records(read_dataset(write_manifest(tmp_path / "cases.csv", [row, copy])))
    assert ([case.patient for case in dataset.cases], dataset.duplicates) == (["p0"], 1)


def test_ptbxl_labels_and_folds(tmp_path):
    (tmp_path / "scp_statements.csv").write_text(
        ",diagnostic_class,diagnostic_subclass\nNORM,NORM,NORM\nASMI,MI,AMI\nIMI,MI,IMI\nNDT,STTC,\n"
    )
    listed = [("NORM", 1), ("ASMI NORM", 8), ("ISCAL", 9), ("NORM NDT", 9), ("IMI", 10), ("IMI", 1)]
    rows = [
        {
            "patient_id": n,
            "age": 300,
            "sex": n % 2,
            "scp_codes": dict.fromkeys(codes.split(), 100),
            "strat_fold": fold,
            "filename_hr": f"r{n}",
        }
        for n, (codes, fold) in enumerate(listed)
    ]
    write_manifest(tmp_path / "ptbxl_database.csv", rows)
    for n in range(5):
        (tmp_path / f"r{n}.hea").touch()
    dataset = read_dataset(tmp_path)
    assert [case.label for case in dataset.training] == [False, True]
    assert [case.label for case in dataset.test] == [True, None]
    assert [case.kinds for case in dataset.training] == [set(), {"anterior infarction"}]
    assert [case.kinds for case in dataset.test] == [{"ischemia"}, set()]
    assert [(case.age, case.sex) for case in dataset.test] == [(90, "male"), (90, "female")]


def test_ptb_gives_each_subjects_first_record(tmp_path):
    reasons = ["Myocardial infarction", "Healthy control", "Stable angina", "Myocarditis"]
    for n, reason in enumerate(reasons):
        (tmp_path / f"patient{n}").mkdir()
        for name in ("s01", "s02"):
            comments = f"# age: n/a\n# sex: Male\n# Reason for admission: {reason}\n"
            (tmp_path / f"patient{n}" / f"{name}.hea").write_text(comments)
    cases = read_dataset(tmp_path).cases
    assert [(case.patient[-1], case.label) for case in cases] == [
        ("0", True),
        ("1", False),
        ("3", None),
    ]
    assert {(case.path.stem, case.age, case.sex) for case in cases} == {("s01", None, "male")}


@pytest.mark.parametrize("written", ["1000", "1,000", "1.000", "1\u00a0000", "1000,0"])
def test_a_rate_may_have_a_thousands_separator(tmp_path, written):
    manifest = write_manifest(tmp_path / "m.csv", [write_patient(tmp_path, 0) | {"fs": written}])
    assert read_dataset(manifest).cases[0].hints.fs_hz == 1000


def test_each_record_that_is_left_out_is_named_with_its_cause(tmp_path):
    rows = [write_patient(tmp_path, number) for number in range(30)]
    one_flat = simulated(10, seed=99)
    one_flat[:, 8] = 0
    write_wfdb(tmp_path / "r0", one_flat)
    write_wfdb(tmp_path / "r1", np.zeros((5000, 12)))
    write_patient(tmp_path, 2, ("II",))
    rows += [write_patient(tmp_path, n) | {"split": "test"} for n in range(30, 36)]
    write_wfdb(tmp_path / "r40", open_recording(tmp_path / "r3").load())
    rows.append(rows[3] | {"record": "r40", "patient": "twin"})
    data = write_manifest(tmp_path / "cases.csv", [{"split": "train"} | row for row in rows])
    said = run("train", "default", "--data", data, "--out", tmp_path / "out", "--quick").stderr
    causes = dict(re.findall(r"Left out: .*?(r\d+)\.hea: (.*)", said))
    assert causes.keys() == {"r0", "r1", "r2", "r40"} and "same signal" in causes["r40"]
    assert [causes[name].split(" (")[0] for name in ("r0", "r1", "r2")] == [
        "V3 cannot be used",
        "flat",
        "it has only II",
    ]


def test_records_of_a_strap_train_a_model_for_any_lead(tmp_path):
    data = write_cohort(tmp_path, range(24), range(24, 32), ("V5",))
    for header in tmp_path.glob("*.hea"):
        header.write_text(header.read_text().replace("V5", "chest"))
    card = train("default", data, tmp_path / "out")
    assert (card["name"], list(card["test"]["by_lead"])) == ("default-any-lead", ["chest"])
    assert card["test"]["against_negatives"]["roc_auc"] == 1
