"""Files as devices write them, through `streamer analyze`."""

import csv
import json

import numpy as np
import pytest
import wfdb

from streamer import open_recording
from tests.support import only, simulated
from tests.writers import run, write_csv

# The table's own mistakes. The first file holds a sine wave. The second prints 84 bpm in its
# header, but its strip has 14 beats at 81.5 bpm.
TRUE_RATES = {"nan_first_rows.csv": "", "philips_xli.xml": "81.5"}


def messages(*arguments, kind="result"):
    lines = run("analyze", "--json", *arguments).stdout.splitlines()
    return [each for each in map(json.loads, lines) if each["type"] == kind]


def qrs_size_uv(recording, results):
    """The median range of the first lead, within 60 ms of the beats."""
    lead, half = recording.load()[:, 0], round(0.06 * recording.fs_hz)
    beats = (round(r_s * recording.fs_hz) for each in results for r_s in each["beats"]["r_s"])
    return np.nanmedian([np.ptp(lead[max(0, at - half) : at + half]) for at in beats])


def test_each_device_file_gives_its_rate_length_leads_and_size(data):
    folder, wrong = data("device-files"), []
    with (folder / "expected.tsv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    for row in rows:
        row["heart_rate_bpm"] = TRUE_RATES.get(row["file"], row["heart_rate_bpm"])
        path, options = folder / row["file"], row["options"].split()
        given = dict(zip(options[::2], options[1::2], strict=True))
        fs_hz = float(given["--fs"]) if "--fs" in given else None
        recording = open_recording(path, fs_hz=fs_hz, unit=given.get("--unit"))
        results = messages(path, *options)
        found = {
            "heart_rate_bpm": np.median([*filter(None, (r["heart_rate_bpm"] for r in results))]),
            "duration_s": recording.duration_s,
            "leads": len(recording.leads),
            "qrs_uv": qrs_size_uv(recording, results),
        }
        slack = {"heart_rate_bpm": 1.5, "duration_s": 0.15, "leads": 0}
        for key, value in found.items():
            if row[key] and not abs(value - float(row[key])) <= slack.get(
                key, float(row[key]) / 10
            ):
                wrong.append((row["file"], key, round(float(value), 2), row[key]))
    assert len(rows) >= 43
    assert not wrong, "\n".join(map(str, wrong))


def test_counts_without_a_gain_give_a_rate_but_no_st_level_or_score(tmp_path):
    lead = only(simulated(20, 250), "II")
    np.savetxt(path := tmp_path / "adc.txt", np.rint(2048 + lead / 3), "%d")
    guessed, scaled = messages(path, "--fs", 250), messages(path, "--fs", 250, "--gain", 3)
    for each, other in zip(guessed, scaled, strict=True):
        assert each["heart_rate_bpm"] == pytest.approx(other["heart_rate_bpm"], abs=0.5)
        assert (each["score"], each["st_uv"]) == (None, {})
        assert other["score"] is not None and other["st_uv"]


def test_lost_packets_are_analysed_around_as_lost_frames_are(tmp_path):
    lead = only(simulated(40, 250), "II")[:, 0]
    is_kept = np.arange(len(lead)) % 1500 < 1375
    rows = np.column_stack([np.arange(len(lead)) / 250, lead])[is_kept]
    np.savetxt(path := tmp_path / "a.csv", rows, "%.3f", ",", header="time,II (uV)", comments="")
    results = messages(path)
    assert len(results) == 7 and all(0.85 < each["coverage"] < 0.96 for each in results)
    assert [each["heart_rate_bpm"] for each in results] == pytest.approx([70] * 7, abs=3)


def test_two_files_of_one_name_stay_apart_and_annotations_keep_a_high_rate(tmp_path):
    for folder, fs in (("a", 250), ("b", 4000)):
        (tmp_path / folder).mkdir()
        write_csv(tmp_path / folder / "ecg.csv", simulated(11, fs), fs=fs)
    results = messages(tmp_path / "a", tmp_path / "b", "--annotations", tmp_path)
    assert [each["device"] for each in results] == ["ecg", "ecg-2"]
    slow, fast = (wfdb.rdann(str(tmp_path / name), "ecg") for name in ("ecg", "ecg-2"))
    assert (slow.fs, fast.fs) == (250, 4000)
    assert fast.sample / 4000 == pytest.approx(slow.sample / 250, abs=0.01)


def test_a_clock_without_a_zone_is_the_profile_s_local_time(tmp_path):
    np.rint(only(simulated(10, 250), "II")).astype("<i2").tofile(tmp_path / "a.dat")
    header = "a 1 250 2500 10:00:00 05/01/2026\na.dat 16 1000/mV 16 0 0 0 0 II\n"
    (path := tmp_path / "a.hea").write_text(header)
    (profile := tmp_path / "profile.json").write_text('{"utc_offset_min": 60}')
    for options, time in (
        ((), "2026-01-05T10:00:10"),
        (("--profile", profile), "2026-01-05T09:00:10"),
        (("--start", "2026-02-01T00:00Z"), "2026-02-01T00:00:10"),
    ):
        assert messages(path, *options)[0]["time"].startswith(time)
