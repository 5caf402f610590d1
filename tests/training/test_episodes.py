"""Reading labelled ST episodes, and counting alerts against them."""

import math

import numpy as np
import pytest
import wfdb

from streamer.training.data.episodes import (
    ISCHEMIC,
    RATE_RELATED,
    Episode,
    LabelledRecord,
    read_labelled,
)
from streamer.training.evaluation import st_episodes
from streamer.training.evaluation.st_episodes import (
    AlertSpan,
    Run,
    describe_runs,
    hold_out_each_patient,
)
from tests.support import only, simulated
from tests.training.cohorts import evaluate
from tests.writers import run, write_wfdb


def write_record(folder, name, suffix=None, notes=None, fs=250):
    signal = only(simulated(300, fs, episode_s=(150, 220)), "V5")
    write_wfdb(folder / name, signal, ("CM5",), fs)
    if notes:
        at, symbols = np.array(list(notes)) * fs, ["s"] * len(notes)
        wfdb.wrann(name, suffix, at, symbols, aux_note=list(notes.values()), write_dir=folder)


def test_european_notes_with_cut_ends_and_axis_shifts(tmp_path):
    notes = {20: "ST1+)", 60: "(st0+", 70: "st0+)", 80: "(T0-", 150: "(ST0-", 160: "(ST1+"}
    notes |= {170: "AST0-200", 200: "ST0-)", 230: "ST1+)", 290: "(ST0+"}
    for name in ("e0118", "e0121"):
        write_record(tmp_path, name, "atr", notes)
    first, second = read_labelled(tmp_path)
    assert [(e.start_s, e.end_s) for e in first.episodes] == [(0, 20), (150, 230), (290, math.inf)]
    assert first.patient == second.patient


def test_long_term_notes(tmp_path):
    notes = {5: "GRST0", 30: "(rtst0-60", 40: "artst0-90", 70: "rtst0-45)", 90: "sst0"}
    notes |= {150: "(st0-55", 170: "ast0-280", 230: "st0-40)", 250: "(urd0", 260: "urd0)"}
    write_record(tmp_path, "s20011", "sta", notes)
    (record,) = read_labelled(tmp_path)
    assert record.episodes == (Episode(ISCHEMIC, 150, 230), Episode(RATE_RELATED, 30, 70))
    figures = evaluate("st-episodes", "--data", tmp_path)["all records"]
    assert (figures["sensitivity"], figures["positive_predictivity"]) == (1, 1)
    assert 25 <= figures["median_delay_s"] <= 45
    (tried,) = st_episodes.try_thresholds([70], record)
    assert tried == st_episodes._monitor(st_episodes.NO_LOSS, record)


def test_a_table_and_a_record_of_50_hz(tmp_path):
    write_record(tmp_path, "slow", fs=50)
    table = tmp_path / "episodes.csv"
    table.write_text("record,kind,signal,start_s,end_s\nslow,ischemic,1,150,230\n")
    figures = evaluate("st-episodes", "--data", tmp_path)["all records"]
    assert (figures["episodes"], figures["false_alerts"], figures["hours"]) == (0, 1, 0.1)
    table.write_text("record,kind,signal,start_s,end_s\nslow,odd,0,150,230\n")
    assert (
        "line 2: the kind 'odd'"
        in run("evaluate", "st-episodes", "--data", tmp_path, status=2).stderr
    )


def test_how_alerts_are_counted():
    spans = [(60, 200), (1000, 1100), (2000, 2100), (3000, 3010), (5000, 5100)]
    episodes = [*(Episode(ISCHEMIC, *span) for span in spans), Episode(RATE_RELATED, 4000, 4100)]
    alerts = [
        AlertSpan(1040, 1200),
        AlertSpan(1500, 2200),
        AlertSpan(4050, 4100),
        AlertSpan(5200, 5300),
    ]
    figures = describe_runs([Run(LabelledRecord(None, "a", episodes), 43_200, alerts)])
    assert (figures["episodes"], figures["found"], figures["median_delay_s"]) == (3, 1, 40)
    assert (figures["false_alerts_per_24_h"], figures["positive_predictivity"]) == (4, 0.3333)
    assert figures["rate-related"] == {"episodes": 1, "with_an_alert": 1, "alerts": 1}


def test_a_patients_threshold_comes_from_the_others():
    def tried(patient, found_by):
        record = LabelledRecord(None, patient, [Episode(ISCHEMIC, 200, 300)])
        return [Run(record, 3600, [AlertSpan(240)] * (i == found_by)) for i in range(2)]

    runs = hold_out_each_patient([tried("a", 0), tried("a", 0), tried("b", 1)])
    assert describe_runs(runs)["found"] == 0


def test_the_qt_excerpts(data):
    figures = evaluate("st-episodes", "--data", data("qtdb"))["all records"]
    assert figures["sensitivity"] >= 0.8
    assert figures["false_alerts"] <= 2


def test_simulated_changes_of_healthy_patients_whom_nothing_was_tuned_on(data):
    figures = evaluate("changes", "--data", data("ptbdb"), "--noise", data("nstdb"), "--quick")
    count = figures.pop("records")["with_12_usable_leads"]
    assert count >= 5
    for change, alerts in figures.items():
        if "injury" in change:
            assert alerts["st_episode"]["raised"] == count
            assert alerts["st_episode"]["longest_delay_s"] <= 45
        else:
            assert alerts == {"st_episode": {"raised": 0}, "serial_change": {"raised": 0}}


@pytest.mark.parametrize("task", ["st-episodes", "changes"])
def test_an_empty_folder_is_named(tmp_path, task):
    assert str(tmp_path) in run("evaluate", task, "--data", tmp_path, status=2).stderr
