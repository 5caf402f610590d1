"""The overview of a span, from results and alerts as the service stores them."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from streamer import Alert, Result
from streamer.protocol.events import Hrv, Quality
from streamer.views.overview import overview
from streamer.views.stay import TimedMessage
from tests.support import analyse, simulated

ORIGIN_S = 1_767_571_200.0
DAY_S = 86_400
GOOD = Result(
    device="bed", session="s", start_s=0, end_s=10, time=None, quality=Quality(True)
).to_dict()


def window(end_s, bpm=60.0, rhythm="sinus", **more):
    times = {"start_s": end_s - 10, "end_s": end_s}
    message = GOOD | times | {"heart_rate_bpm": bpm, "rhythm": rhythm} | more
    return TimedMessage(ORIGIN_S + end_s, message)


def unjudged(end_s, reason):
    return window(end_s, None, None, quality={"ok": False, "reasons": [reason]})


def change(alert_id, kind, state, onset_s, at_s, severity="warning", **more):
    named = {"id": alert_id, "kind": kind, "state": state, "severity": severity, "message": state}
    alert = Alert(device="bed", session="s", onset_s=onset_s, at_s=at_s, time=None, **named)
    return TimedMessage(ORIGIN_S + at_s, alert.to_dict() | more)


def overview_of(results=(), alerts=(), from_s=0, to_s=DAY_S):
    records = SimpleNamespace(
        from_s=ORIGIN_S + from_s,
        to_s=ORIGIN_S + to_s,
        is_dated=True,
        results=lambda: iter(results),
        alerts=lambda: alerts,
    )
    return json.loads(json.dumps(overview(records), allow_nan=False))


def gaps(view):
    return [(g["kind"], g["from_s"] - ORIGIN_S, g["to_s"] - ORIGIN_S) for g in view["gaps"]]


def test_one_odd_window_in_a_day_still_shows():
    odd = window(11_525, 205.0, "ventricular_tachycardia", st_change_uv={"V2": -310.0, "I": 20.0})
    day = (odd if end_s == 11_525 else window(end_s) for end_s in range(10, DAY_S + 1, 5))
    view, step = overview_of(day), 11_520 // 120
    assert (view["step_s"], len(view["rate_bpm"]["high"]), view["gaps"]) == (120, 720, [])
    assert [view["rate_bpm"][key][step] for key in ("low", "mean", "high")] == [60, 66, 205]
    assert view["fastest"] == {"at_s": ORIGIN_S + 11_520, "bpm": 205}
    assert view["largest_st_change"] == {"at_s": ORIGIN_S + 11_520, "lead": "V2", "uv": -310}
    assert list(view["st_change_uv"]) == ["I", "V2"]
    assert view["st_change_uv"]["V2"]["low"][step - 1 : step + 1] == [None, -310]
    assert view["seconds"]["ventricular_tachycardia"][step] == 5
    assert view["total_s"] == {"sinus": DAY_S - 5, "ventricular_tachycardia": 5}


def test_each_second_is_a_rhythm_or_a_gap_and_only_the_span_counts():
    hrv = Hrv(device="bed", session="s", start_s=0, end_s=300, time=None, parameters={}, reason="")
    results = [
        window(102, 30.0),  # most of it lies before the span
        *(window(end_s) for end_s in (130, 135, 140)),
        *(unjudged(end_s, "noise") for end_s in (145, 150)),
        window(155, rhythm="atrial_fibrillation"),
        unjudged(160, "gap"),
        TimedMessage(ORIGIN_S + 300, hrv.to_dict()),
        window(305),
    ]
    view = overview_of(results, from_s=100, to_s=303)
    assert gaps(view) == [
        ("no_signal", 102, 120),
        ("not_judged", 140, 150),
        ("no_signal", 155, 295),
    ]
    totals = {"sinus": 30, "no_signal": 158, "not_judged": 10, "atrial_fibrillation": 5}
    assert view["total_s"] == totals
    assert np.sum(list(view["seconds"].values()), axis=0).tolist() == [10] * 20 + [3]
    assert view["slowest"]["bpm"] == 60


def test_the_seconds_after_the_last_window_are_not_called_lost():
    assert gaps(overview_of([window(10)], to_s=16)) == [("not_judged", 10, 16)]


def test_an_empty_span_is_one_gap():
    view = overview_of()
    assert gaps(view) == [("no_signal", 0, DAY_S)]
    assert view["fastest"] is None and set(view["rate_bpm"]["mean"]) == {None}


def test_alerts_run_from_their_onset_and_symptoms_are_moments():
    changes = [
        change("yesterday", "symptom", "raised", -50, -50, evidence={"text": "tired"}),
        change("open", "atrial_fibrillation", "raised", 500, 530),
        change("mark", "symptom", "raised", 600, 600, evidence={"text": "dizzy"}),
        change("open", "atrial_fibrillation", "acknowledged", 0, 700),
        change("mark", "symptom", "cleared", 600, 900),
        change("late", "st_episode", "raised", 100, 140, retrospective=True),
        change("late", "st_episode", "cleared", 100, 300, evidence={"superseded_by": "worse"}),
    ]
    view = overview_of(alerts=changes)
    keys = ("id", "from_s", "to_s", "state", "retrospective", "message")
    assert [tuple(alert[key] for key in keys) for alert in view["alerts"]] == [
        ("late", ORIGIN_S + 100, ORIGIN_S + 300, "cleared", True, "raised"),
        ("open", ORIGIN_S + 500, None, "acknowledged", False, "raised"),
    ]
    assert [alert["superseded"] for alert in view["alerts"]] == [True, False]
    marked = {"id": "mark", "at_s": ORIGIN_S + 600, "text": "dizzy", "retrospective": False}
    assert view["symptoms"] == [marked]


def test_a_crowded_week_stays_small_and_keeps_what_matters_most():
    results = (window(100 * n, st_change_uv={f"lead {n}": 5.0}) for n in range(1, 3000))
    changes = [change(str(n), "poor_signal", "raised", n, n, "technical") for n in range(900)]
    changes.append(change("worst", "no_beats", "raised", 950, 956, "urgent"))
    view = overview_of(results, changes, to_s=7 * DAY_S)
    assert view["omitted"] == {"alerts": 401, "symptoms": 0, "gaps": 2500}
    assert view["alerts"][-1]["id"] == "worst"
    assert gaps(view)[-1] == ("no_signal", 299_900, 7 * DAY_S)
    assert len(json.dumps(view)) < 400_000


def test_a_monitor_s_episode_and_lost_signal_are_in_their_places():
    signal = simulated(200, 250, episode_s=(90, 999))
    signal[170 * 250 : 185 * 250] = np.nan
    results, alerts = analyse(signal, 250)
    view = overview_of(
        [TimedMessage(ORIGIN_S + each.end_s, each.to_dict()) for each in results],
        [TimedMessage(ORIGIN_S + each.at_s, each.to_dict()) for each in alerts],
        to_s=200,
    )
    (episode,) = (alert for alert in view["alerts"] if alert["kind"] == "st_episode")
    assert episode["from_s"] - ORIGIN_S == pytest.approx(95, abs=15)
    assert view["largest_st_change"]["at_s"] > episode["from_s"]
    assert (gaps(view)[0][1], gaps(view)[-1][2]) == pytest.approx((170, 190), abs=5)
