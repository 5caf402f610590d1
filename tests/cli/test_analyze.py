import csv
import json
import shutil

import numpy as np
import pytest

from streamer import open_recording
from streamer.protocol.leads import TWELVE_LEADS
from tests.support import SAMPLE_DICOM, only, real_ecg, simulated
from tests.writers import run, write_csv, write_edf, write_wfdb


def messages(*arguments, **more):
    lines = run("analyze", "--json", *arguments, **more).stdout.splitlines()
    return [json.loads(line) for line in lines]


def assert_same_score_in_three_formats(folder, signal, fs):
    signal = np.rint(signal)
    paths = [
        write_wfdb(folder / "a", signal, fs=fs),
        write_edf(folder / "b.edf", signal, fs=fs),
        write_csv(folder / "c.csv", signal, fs=fs),
    ]
    scores = np.array([m["score"] for m in messages(*paths) if "score" in m]).reshape(3, -1)
    assert np.ptp(scores, axis=0).max() <= 0.01


def test_three_formats_agree(tmp_path):
    assert_same_score_in_three_formats(tmp_path, real_ecg(), 500)


@pytest.mark.parametrize("record", ["patient049/s0186lre", "patient185/s0336lre"])
def test_three_formats_agree_near_the_threshold(tmp_path, data, record):
    signal = open_recording(data("ptbdb") / record).select(TWELVE_LEADS).load()
    assert_same_score_in_three_formats(tmp_path, signal[:30_000], 1000)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("E07500.mat", 50, 60),
        ("apple_watch.csv", 44, 54),
        ("ecg_among_eeg.edf", 90, 110),
        ("polar_h10.csv", 60, 110),
        ("twelve_lead.dcm", 58, 64),
        ("twelve_lead_with_preamble.csv", 64, 74),
    ],
)
def test_device_exports_need_no_flags(data, name, low, high):
    rates = [m["heart_rate_bpm"] for m in messages(data("formats") / name) if "beats" in m]
    assert low < min(rates) <= max(rates) < high


def test_bad_records_get_a_line_each_and_the_others_go_on(tmp_path):
    short = write_wfdb(tmp_path / "short", simulated(9.99))
    outcome = run("analyze", short, tmp_path / "absent", SAMPLE_DICOM, "--json", status=2)
    first, second = outcome.stderr.splitlines()
    assert "short.hea: too short" in first
    assert "absent: no such file" in second
    assert json.loads(outcome.stdout)["device"] == "waveform_ecg"


def test_leads_and_features():
    (result,) = messages(SAMPLE_DICOM, "--leads", "ii, v5", "--features")
    assert (result["model"], list(result["st_uv"])) == ("default-lead-ii", ["II", "V5"])
    assert result["features"]["cdg_thi"] == pytest.approx(result["cdg"]["thi"], abs=1e-4)
    assert "features" not in messages(SAMPLE_DICOM)[0]
    assert "no lead V9" in run("analyze", SAMPLE_DICOM, "--leads", "V9", status=2).stderr


def test_the_summary_tells_of_alerts_and_not_of_names(tmp_path):
    outcome = run("analyze", write_edf(tmp_path / "r.edf", simulated(40, episode_s=(0, 99))))
    assert "ischemia_pattern raised" in outcome.stdout
    assert "7, of which 7 scored" in outcome.stdout
    assert "Quux" not in outcome.output


def test_csv_has_a_row_a_window_and_no_formulas(tmp_path):
    first = write_wfdb(tmp_path / "=1+1", only(simulated(15), "II"), ["III"])
    second = write_wfdb(tmp_path / "b", simulated(40, episode_s=(0, 99)))
    rows = list(csv.DictReader(run("analyze", first, second, "--csv").stdout.splitlines()))
    assert [row["device"] for row in rows] == ["'=1+1"] * 2 + ["b"] * 7
    assert (rows[0]["score"], rows[0]["reasons"], rows[0]["st_uv_V5"]) == ("", "no_model", "")
    assert float(rows[-1]["st_uv_V5"]) < -100
    assert (rows[2]["open_alerts"], rows[-1]["open_alerts"]) == ("", "ischemia_pattern")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_options_from_a_file_the_environment_and_flags(tmp_path, encoding):
    record, config = write_wfdb(tmp_path / "r", simulated(20)), tmp_path / "settings.toml"
    text = '# Réglages\r\nhop = 1\r\nmax-devices = 5\r\n[analyze]\r\nhop = 2\r\nleads = ["I"]\r\n'
    config.write_bytes(text.encode(encoding))
    assert messages(record, "--config", config)[1]["start_s"] == 2
    env = {"STREAMER_CONFIG": str(config), "STREAMER_HOP": "3"}
    assert messages(record, env=env)[1]["start_s"] == 3
    result = messages(record, "--hop", 4, env=env)[1]
    assert (result["start_s"], result["model"]) == (4, "default-lead-i")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hopp = 2", "did you mean 'hop'"),
        ("hop = 2,5", "line 1"),
        ("hop = 11", "from 1 to 10"),
        ('model = "C:\\new"', "single quotes"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, text, cause):
    (tmp_path / "s.toml").write_text(text)
    assert cause in run("analyze", SAMPLE_DICOM, "--config", tmp_path / "s.toml", status=2).stderr


def test_a_folder_gives_each_of_its_recordings_once(tmp_path):
    (deep := tmp_path / "b" / "deep").mkdir(parents=True)
    write_wfdb(deep / "second", simulated(10))
    write_edf(tmp_path / "a.EDF", simulated(10))
    shutil.copy(SAMPLE_DICOM, tmp_path / "c0001")
    (tmp_path / "labels.csv").write_text("record,label\nsecond,1\n")
    (tmp_path / "RECORDS").write_text("second\n")
    (tmp_path / "._a.EDF").write_bytes(b"0")
    outcome = run("analyze", tmp_path, "--json")
    names = [json.loads(line)["device"] for line in outcome.stdout.splitlines()]
    assert names == ["a", "second", "c0001"] and "labels.csv: warning: passed" in outcome.stderr

    (tmp_path / "empty").mkdir()
    (deep / "broken.hea").write_text("?")
    outcome = run("analyze", tmp_path / "empty", deep, "--json", status=2)
    assert "holds no recording" in outcome.stderr and "broken.hea" in outcome.stderr
    assert json.loads(outcome.stdout)["device"] == "second"
