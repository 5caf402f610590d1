"""`json_report`: each second, beat and episode counts once, and only within the span."""

import json
import subprocess
import sys
import tracemalloc

import pytest

from streamer.reports.statements import statements
from streamer.reports.summary import json_report
from tests.reports.stays import NOON_S, Stay, change, episode, symptom, windows

NOISE = {"ok": False, "reasons": ["noise"]}
ST = {"leads": ["II"], "peak_uv": -120}


def said(stay):
    rows = statements(json_report(stay), stay.clock)
    return {row.topic: f"{row.finding} | {row.details}" for row in rows}


def test_time_and_beats_count_once_across_windows_gaps_and_sessions():
    def changed(start_s):
        if 100 <= start_s < 150:
            return {"rhythm": "atrial_fibrillation", "heart_rate_bpm": 90.0 + start_s / 5}
        if 150 <= start_s < 170:
            return {"rhythm": None, "heart_rate_bpm": None, "quality": NOISE}
        if start_s in (45, 50):
            return {"pauses_s": [[51.5, min(55.7, start_s + 10)]], "heart_rate_bpm": start_s - 5.0}

    labels = {9: "V", 14: "V", 15: "V", 30: "S"} | dict.fromkeys(range(58, 63), "V")
    later = windows(0, 100, "later", NOON_S + 400, coverage=0.9)
    report = json_report(Stay([*windows(0, 200, labels=labels, changed=changed), *later]))
    assert (report["analysed_s"], report["not_analysed_s"]) == (270, 330)
    assert (report["unusable_s"], report["no_signal_s"]) == ({"noise": 20}, 310)
    assert report["af_burden"] == pytest.approx(50 / 270, abs=1e-4)
    assert report["beats"] == {"N": 276, "S": 1, "V": 8, "Q": 0}
    ventricular = report["ventricular"]
    assert [ventricular[key] for key in ("singles", "couplets", "runs")] == [1, 1, 1]
    assert [ventricular["longest_run"][key] for key in ("beats", "bpm")] == [5, 60]
    assert ventricular["longest_fast_run"] is None
    assert (report["pauses"]["count"], report["pauses"]["longest"]["duration_s"]) == (1, 4.2)
    rate = report["heart_rate"]
    assert (rate["min"]["bpm"], rate["min"]["time"]) == (40, "2026-01-05T12:00:50Z")
    assert (rate["max"]["bpm"], rate["max"]["time"]) == (119, "2026-01-05T12:02:30Z")
    assert sum(report["trend"]["analysed_s"]) == 270
    assert sum(report["trend"]["ventricular_beats"]) == 8
    assert json.loads(json.dumps(report, allow_nan=False)) == report


def test_two_spans_add_up_to_the_whole_and_overlapping_sessions_count_once():
    results, cut_s = list(windows(0, 600, labels={301: "V", 304: "V"})), NOON_S + 303
    first, second = json_report(Stay(results, to_s=cut_s)), json_report(Stay(results, from_s=cut_s))
    assert (first["analysed_s"], second["analysed_s"]) == (303, 297)
    assert (first["beats"]["N"], second["beats"]["N"]) == (302, 296)
    assert first["beats"]["V"] == second["beats"]["V"] == 1

    again = windows(0, 200, "again", NOON_S + 102)
    report = json_report(Stay(sorted([*results, *again], key=lambda timed: timed.clock_s)))
    assert (report["analysed_s"], sum(report["beats"].values())) == (600, 600)


def test_alerts_that_supersede_each_other_are_one_episode_with_both_extremes():
    fast, slow = {"heart_rate_bpm": 155, "limit_bpm": 150}, {"heart_rate_bpm": 35, "limit_bpm": 40}
    slow["supersedes"] = "a"
    changes = [
        change("a", "extreme_rate", "raised", 100, 110, **fast),
        change("b", "extreme_rate", "raised", 150, 160, **slow),
        change("a", "extreme_rate", "cleared", 100, 160, **fast, superseded_by="b", extreme=190),
        change("b", "extreme_rate", "acknowledged", 150, 170, **slow),
        change("b", "extreme_rate", "cleared", 0, 15, "next", NOON_S + 300, **slow, extreme=28),
        *episode("c", "ventricular_fibrillation", 20, 8, late=True),
    ]
    changes[4].message["evidence"]["duration_s"] = 100
    late, rate = json_report(Stay(list(windows(0, 200)), changes))["episodes"]
    assert (late["alerts"], late["retrospective"], late["duration_s"]) == (["c"], True, 8)
    assert (rate["alerts"], rate["duration_s"], rate["ongoing"]) == (["a", "b"], 100, False)
    extremes = [(each["direction"], each["value"]) for each in rate["extremes"]]
    assert extremes == [("higher", 190), ("lower", 28)]


def test_st_burden_and_extremes_are_those_of_the_span_and_of_time_with_signal():
    def changed(start_s):
        return {"st_change_uv": {"II": -150.0 if start_s < 1300 else -300.0}}

    changes = [
        *episode("over", "st_episode", 900, 90, -500, **ST),
        *episode("across", "st_episode", 800, 260, -900, **ST),
        change("open", "st_episode", "raised", 1250, 1280, **ST),
    ]
    stay = Stay(list(windows(995, 1400, changed=changed)), changes, NOON_S + 1000, NOON_S + 9000)
    report = json_report(stay)
    assert report["st"] == {
        "measured_s": 400,
        "episodes": 2,
        "episodes_s": 210,
        "burden": 0.525,
        "elevation_s": 0,
    }
    found = [(e["duration_s"], e["ongoing"], e["extremes"][0]["value"]) for e in report["episodes"]]
    assert found == [(60, False, -150), (150, True, -300)]


def test_an_open_episode_ends_where_it_was_last_seen():
    fibrillation = {"rhythm": "ventricular_fibrillation", "heart_rate_bpm": None}
    changes = [
        change("a", "extreme_rate", "raised", 90, 100, heart_rate_bpm=180, limit_bpm=150),
        change("b", "ventricular_fibrillation", "raised", 102, 110),
    ]
    stay = Stay([*windows(0, 100), *windows(95, 300, **fibrillation)], changes)
    assert [each["duration_s"] for each in json_report(stay)["episodes"]] == [10, 198]


def test_a_symptom_is_a_moment_and_names_the_episodes_around_it():
    changes = [symptom(-50, "before"), symptom(400, None), symptom(130, "dizzy")]
    changes += [change("symptom-130", "symptom", "cleared", 130, 500, text="dizzy")]
    changes += episode("p", "pause", 100, 4, 4.0) + episode("q", "poor_signal", 380, 60)
    report = json_report(Stay(list(windows(0, 600)), changes))
    found = [(each["time"][11:19], each["text"], each["episodes"]) for each in report["symptoms"]]
    assert found == [("12:02:10", "dizzy", ["pause"]), ("12:06:40", None, [])]
    assert [each["kind"] for each in report["episodes"]] == ["pause", "poor_signal"]


def test_what_was_not_judged_is_not_called_absent():
    nothing = said(Stay())
    assert nothing.pop("Time analysed").startswith("0 s (0%) | not analysed 10 min")
    assert nothing.pop("Symptoms").startswith("None marked")
    assert all(text.startswith("Not ") for text in nothing.values()), nothing

    short = said(Stay(list(windows(0, 10, score=0.9, positive=True, st_change_uv={}))))
    assert short["ST elevation"].startswith("Not judged")
    assert short["ST episodes"] == "Not judged | there was no baseline to compare with"
    assert "score positive in 100%" in short["Ischemia pattern"]


def test_results_of_an_earlier_version_give_what_they_can():
    results = list(windows(0, 600, quality={"ok": True, "reasons": ["no_model"]}))
    for _, message in results:
        del message["rhythm"], message["pauses_s"], message["coverage"], message["beats"]["label"]
    rows = said(Stay(results, episode("a", "no_beats", 50, 7, 7.2)))
    assert rows["Time analysed"].startswith("10 min (100%)") and "60 bpm" in rows["Heart rate"]
    assert rows["AF burden"] == rows["Ventricular ectopy"] == "Not judged | "
    assert "longest 7.2 s" in rows["Pauses of 3 s or more"]
    assert rows["Ischemia pattern"] == "Not scored | no model fits these leads 10 min"


def test_memory_does_not_follow_the_number_of_results():
    peaks = []
    for length_s in (3000, 18_000):
        tracemalloc.start()
        report = json_report(Stay(windows(0, length_s), to_s=NOON_S + length_s))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert report["beats"]["N"] == length_s
    assert peaks[1] < 1.3 * peaks[0]


def test_the_service_can_import_the_reports_without_the_analysis():
    script = "import sys, streamer.reports.summary, streamer.reports.pdf; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {"streamer.monitor", "streamer.dsp", "numba", "reportlab", "matplotlib"}
    assert "streamer.reports.pdf" in loaded and heavy.isdisjoint(loaded)
