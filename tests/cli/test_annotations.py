"""What `analyze` says and writes about rhythm."""

import csv
import json

import numpy as np
import pytest
import wfdb

from device_sim.synthetic import Patient
from tests.support import FS, only, simulated
from tests.writers import run, write_edf, write_wfdb

LEADS = ("I", "V5")
AF, VF = "atrial_fibrillation", "ventricular_fibrillation"


def write(path, seconds, **patient):
    return write_wfdb(path, only(simulated(seconds, **patient), *LEADS), LEADS)


def marks(folder, name, symbols):
    found = wfdb.rdann(str(folder / name), "ecg")
    each = zip(found.sample / found.fs, found.symbol, found.aux_note, strict=True)
    return [(time_s, note or symbol) for time_s, symbol, note in each if symbol in symbols]


@pytest.mark.parametrize("hop_s", [2, 5, 10])
def test_each_beat_is_annotated_once_with_its_class(tmp_path, hop_s):
    patient = {"rhythm": "bigeminy", "rhythm_s": (20, 40)}
    run("analyze", write(tmp_path / "r", 60, **patient), "--annotations", tmp_path, "--hop", hop_s)
    beats, found = Patient(**patient).beats(0, 59.9), marks(tmp_path, "r", "NSVQ")
    assert [time_s for time_s, _ in found] == pytest.approx([b.r_s for b in beats], abs=0.05)
    assert [label == "V" for _, label in found] == [b.kind == "ventricular" for b in beats]


def test_rhythms_and_st_episodes_are_annotated(tmp_path):
    records = [
        write(tmp_path / "af", 150, rhythm=AF, rhythm_s=(40, 100)),
        write(tmp_path / "vf", 80, rhythm=VF, rhythm_s=(30, 55)),
        write(tmp_path / "st", 240, episode_s=(90, 170)),
    ]
    run("analyze", *records, "--annotations", out := tmp_path / "new" / "folder")
    near = pytest.approx
    assert marks(out, "af", "+") == [
        (0, "(N"),
        (near(40, abs=8), "(AFIB"),
        (near(100, abs=8), "(N"),
    ]
    (start_s, _), (stop_s, _) = marks(out, "vf", "[]")
    assert (start_s, stop_s) == near((30, 55), abs=6)
    assert not [time_s for time_s, _ in marks(out, "vf", "NSVQ") if 36 < time_s < 54]
    assert marks(out, "st", "s") == [(near(95, abs=8), "(ST1-"), (near(178, abs=10), "ST1-)")]


def test_any_file_name_will_do_and_none_is_overwritten_by_another_record(tmp_path):
    (other := tmp_path / "other").mkdir()
    paths = [write_edf(folder / "Zoë v1.2.edf", simulated(10)) for folder in (tmp_path, other)]
    outcome = run("analyze", *paths, "--annotations", tmp_path / "out")
    assert "its name is taken" in outcome.stderr
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == {"Zoë v1.2.ecg", "Zoë v1.2-2.ecg"}
    assert "cannot write" in run("analyze", paths[0], "--annotations", paths[1], status=2).stderr


def test_a_record_without_beats_gets_a_file_that_says_so(tmp_path):
    run(
        "analyze",
        write_wfdb(tmp_path / "r", np.zeros((20 * FS, 2)), LEADS),
        "--annotations",
        tmp_path,
    )
    assert marks(tmp_path, "r", "+NSVQ") == [(0, "(NOISE")]


def test_the_summary_counts_af_ectopic_beats_runs_and_pauses(tmp_path):
    parts = [
        simulated(60, rhythm=AF),
        simulated(60, rhythm="ventricular_tachycardia", rhythm_s=(30, 33)),
        simulated(60, rhythm="asystole", rhythm_s=(20, 23.5)),
        simulated(60, rhythm="asystole", rhythm_s=(20, 32)),
    ]
    record = write_wfdb(tmp_path / "r", only(np.vstack(parts), *LEADS), LEADS)
    lines = {line[2:13].strip(): line[13:] for line in run("analyze", record).stdout.splitlines()}
    assert float(lines["AF burden"].split("%")[0]) == pytest.approx(25, abs=4)
    assert ", 7 ventricular," in lines["Beats"]
    assert lines["Runs"] == "1 of 3 or more ventricular beats; the longest has 7"
    assert lines["Pauses"].startswith("2 of 3 s or more; the longest lasts 13.")


def test_csv_gains_its_columns_last_and_keeps_a_superseded_kind_open(tmp_path):
    record = write(tmp_path / "r", 50, rhythm="ventricular_tachycardia", rhythm_s=(21, 99))
    rows = list(csv.DictReader(run("analyze", record, "--csv").stdout.splitlines()))
    assert list(rows[0])[-6:-3] == ["serial_score", "rhythm", "beat_labels"]
    assert (rows[0]["rhythm"], set(rows[0]["beat_labels"])) == ("sinus", {"N"})
    assert all("ventricular_tachycardia" in row["open_alerts"] for row in rows[3:])
    first = json.loads(run("analyze", record, "--json").stdout.splitlines()[0])
    assert (first["rhythm"], first["beats"]["label"]) == ("sinus", [*rows[0]["beat_labels"]])
