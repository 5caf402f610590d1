"""Late signal gives the results and the alerts of an unbroken stream, once."""

import json
import random
from dataclasses import replace
from functools import cache

import pytest

from device_sim.rhythms import Rhythm
from streamer import Monitor, open_recording
from streamer.views.encoding import unpack
from tests.archive.bed import NOON_S, Bed, dated, marked
from tests.archive.outages import ORDERS, episodes_of, reports_by_episode, unbroken, with_outage
from tests.support import frames_of, only, push_all, simulated, split, with_asystole

FS = 250


def frames(signal, **more):
    return dated(
        frames_of(only(signal, "II", "V2"), FS, FS, ("II", "V2"), **{"last": False} | more)
    )


@cache
def ischemic():
    return frames(simulated(480, FS, episode_s=(150, 270)))


@cache
def with_pauses():
    return frames(with_asystole(with_asystole(simulated(150, FS), 50, 58, FS), 90, 94, FS))


@pytest.fixture
def bed(tmp_path):
    return Bed(tmp_path)


def of_kind(alerts, kind="st_episode"):
    return [alert for alert in alerts if alert["kind"] == kind]


@pytest.mark.parametrize("order", ORDERS)
def test_an_episode_in_an_outage_is_raised_and_cleared_as_it_would_have_been(tmp_path, order):
    results, alerts = split(push_all(Monitor("bed"), ischemic()))
    bed = with_outage(tmp_path, ischemic(), 100, 350, order)
    found, wanted = of_kind(bed.got("alerts")), of_kind([alert.to_dict() for alert in alerts])
    keys = "id", "state", "onset_s", "at_s", "time"
    assert [[each[key] for key in keys] for each in found] == [[w[k] for k in keys] for w in wanted]
    assert all(each["retrospective"] for each in found)
    assert found[0]["message"].startswith("Found in late data. This began at 2027-01-15 12:02:")
    assert unpack(bed.evidence[found[0]["id"]])["strips"].keys() >= {"onset", "raised"}

    late = {each["end_s"]: each for each in bed.got("late_results")}
    assert list(sorted(late)) == list(range(105, 360, 5))  # noqa: C413
    assert [late[each.end_s] for each in results[19:70]] == [r.to_dict() for r in results[19:70]]
    live_ends_s = [each["end_s"] for each in bed.got("results")]
    assert live_ends_s == sorted(set(live_ends_s))
    history = [each.message for each in bed.stay().results() if each.message["type"] == "result"]
    assert [(each["end_s"], each["coverage"]) for each in history] == [
        (r.end_s, 1) for r in results
    ]

    view = json.loads(bed.work(wants_view=True).view)
    assert view["trend"]["recent"]["clock_s"] == [each.end_s for each in results]
    assert [each["from_s"] for each in of_kind(view["episodes"])][:1] == [wanted[0]["onset_s"]]
    assert view["rhythm"]["seconds"]["sinus"] > 440
    assert bed.status["backfill"] == {"waiting_s": 0, "filled_s": 250}


@pytest.mark.parametrize(("first", "end"), [(100, 200), (160, 330), (230, 400), (210, 240)])
@pytest.mark.parametrize("order", ORDERS[:3])
def test_an_episode_that_was_partly_live_is_reported_once(tmp_path, first, end, order):
    (episode,) = (each for each in unbroken(ischemic()) if each.kind == "st_episode")
    found = episodes_of(with_outage(tmp_path, ischemic(), first, end, order).got("alerts"))
    assert (
        len(reports_by_episode([episode], found)[episode])
        == len([e for e in found if e.kind == "st_episode"])
        == 1
    )


@pytest.mark.parametrize(("database", "name"), [("qtdb", "sele0110"), ("cudb", "cu04")])
def test_outages_at_random_places_in_real_episodes(data, tmp_path, database, name):
    recording, chance = open_recording(data(database) / f"{name}.hea"), random.Random(name)
    sent = dated(frames_of(recording.load(), FS, FS, recording.leads, last=False))
    episodes = unbroken(sent)
    for order in ORDERS[:3]:
        moment = round(chance.choice(episodes).at_s)
        first, end = max(1, moment - chance.randrange(200)), moment + chance.randrange(200)
        bed = with_outage(tmp_path / order, sent, first, min(end, len(sent) - 1), order)
        reports = reports_by_episode(episodes, episodes_of(bed.got("alerts")))
        for episode in (each for each in episodes if each.onset_s <= end):
            severities = [each.severity for each in reports[episode]]
            assert len(severities) == 1 or severities == ["warning", "urgent"], (episode, order)


def test_a_live_alert_that_stays_open_hides_no_later_episode(tmp_path):
    bed = with_outage(tmp_path, with_pauses(), 63, 110, "live first")
    pauses = of_kind(bed.raised(), "pause")
    assert [each.get("retrospective", False) for each in pauses] == [False, True]


def test_retrospective_alerts_wait_on_the_ward_until_each_is_seen(tmp_path):
    bed = with_outage(tmp_path, with_pauses(), 30, 130, "live first")
    bed.crash()
    seen = []
    while unseen := bed.work().summary.unseen:
        seen.append(unseen["kind"])
        bed.send("commands", {"command": "acknowledge", "alert": unseen["id"]})
    assert seen[0] == "no_beats"
    assert sorted(seen) == sorted(alert["kind"] for alert in bed.raised())
    assert {alert["severity"] for alert in bed.status["alerts"]} == {"technical"}


def test_an_episode_that_goes_on_where_the_signal_ends_stays_open_until_more_comes(bed):
    bed.upload(marked(ischemic()[:240]))
    bed.settle()
    (raised,) = of_kind(bed.status["alerts"])
    assert (raised["retrospective"], bed.status["online"]) == (True, False)
    bed.crash()
    bed.upload(marked(ischemic()[240:]))
    bed.settle()
    changes = [(each["id"], each["state"]) for each in of_kind(bed.got("alerts"))]
    assert changes == [(raised["id"], "raised"), (raised["id"], "cleared")]
    assert [each["end_s"] for each in bed.got("late_results")] == list(range(10, 480, 5))


def test_the_baseline_of_the_last_session_holds_for_the_start_of_the_next(bed):
    bed.stream(ischemic()[:140])
    bed.fall_silent(260)
    rest = simulated(480, FS, episode_s=(150, 270))[140 * FS :]
    sent = dated(frames(rest, session="next"), NOON_S + 140)
    bed.stream(sent[260:])
    bed.upload(marked(sent[:260]))
    bed.settle()
    (raised,) = of_kind(bed.raised())
    assert (raised["session"], raised["retrospective"]) == ("next", True)


def test_an_earlier_wearers_episode_says_so_and_stays_off_the_next_ones_row(bed):
    bed.send("profile", {"patient": "First"})
    bed.stream(ischemic()[:100])
    bed.fall_silent(300)
    bed.send("profile", {"patient": "Next"})
    bed.upload(marked(ischemic()[100:240]))
    bed.settle()
    raised, cleared = of_kind(bed.got("alerts", stay=0))
    assert raised["message"].startswith("This is about an earlier wearer")
    assert (cleared["state"], cleared["evidence"]["earlier_stay"]) == ("cleared", 0)
    assert (bed.raised(stay=bed.result.summary.stay), bed.result.summary.unseen) == ([], None)


def test_a_long_upload_is_analysed_in_slices_without_a_seam(bed, monkeypatch):
    monkeypatch.setattr("streamer.service.backfill.replay.SLICE_S", 70)
    monkeypatch.setattr("streamer.service.backfill.replay._SAVE_EVERY_S", 100)
    sent = frames(
        simulated(480, FS, rhythm=Rhythm.ATRIAL_FIBRILLATION, rhythm_s=(100, 330)), last=True
    )
    results, alerts = split(push_all(Monitor("bed"), sent))
    bed.upload(marked(sent))
    bed.settle()
    assert bed.jobs >= 7
    assert bed.got("late_results") == [each.to_dict() for each in results]
    wanted = episodes_of(each.to_dict() for each in alerts)
    assert sorted(episodes_of(bed.got("alerts"))) == sorted(wanted) != []


def test_a_live_alert_just_after_an_episode_does_not_hide_it(tmp_path):
    signal = with_asystole(with_asystole(simulated(150, FS), 50, 54, FS), 76, 80, FS)
    bed = with_outage(tmp_path, frames(signal), 30, 60, "live first")
    assert [round(each["onset_s"], -1) for each in of_kind(bed.raised(), "pause")] == [80, 50]


def test_an_open_retrospective_alert_clears_once_the_live_signal_is_without_it(bed):
    bed.upload(marked(ischemic()[:240]))
    bed.settle()
    bed.stream(frames(simulated(140, FS), session="later"))
    raised, cleared = of_kind(bed.got("alerts"))
    assert (cleared["id"], cleared["message"]) == (
        raised["id"],
        "The live signal does not show it.",
    )
    assert bed.result.summary.unseen["retrospective"]


def test_a_discharge_during_a_job_leaves_no_alert_open(bed):
    bed.upload(marked(ischemic()[:240]))
    bed.now += 5
    assert bed.run_job(meanwhile=lambda: bed.send("commands", {"command": "discharge"}))
    bed.settle()
    assert [each["state"] for each in of_kind(bed.got("alerts", stay=0))] == ["raised", "cleared"]


def test_backfill_that_fills_a_promised_gap_is_analysed_live(bed):
    sent = [replace(frame, resend_from=0, receipt=True) for frame in with_pauses()[:80]]
    results, alerts = split(push_all(Monitor("bed"), sent))
    bed.stream(sent[:48] + sent[60:70])
    bed.crash()
    bed.upload(marked(with_pauses()[45:70]))
    bed.stream(sent[70:])
    bed.settle()
    assert bed.got("results") == [each.to_dict() for each in results]
    assert [each["id"] for each in bed.got("alerts")] == [each.id for each in alerts] != []
    assert bed.got("receipts")[-1]["stored"] == [[0, 80 * FS]]
    assert not (bed.got("late_results") or bed.refusals)
