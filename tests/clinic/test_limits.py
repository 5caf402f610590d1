"""The staff's limits, pauses and verdicts: in a worker, and through a killed service."""

import json
import time
from dataclasses import replace

import pytest

from streamer import Command, Monitor, ProtocolError
from streamer.protocol.control import command_document, decode_command
from tests.archive.bed import Bed, dated, marked
from tests.brokers import wait_for
from tests.clinic.staff import Client, mark_symptom
from tests.support import frames_of, only, push_all, simulated, with_asystole


@pytest.fixture
def bed(tmp_path):
    return Bed(tmp_path)


def beating(seconds, rate_bpm, session="s", **patient):
    signal = only(simulated(seconds, 250, rate_bpm=rate_bpm, **patient), "V5")
    return frames_of(signal, 1250, 250, ("V5",), session, last=False)


def give(bed, command, **keys):
    return bed.send("commands", {"command": command, **keys})


def raised(bed):
    return [alert["kind"] for alert in bed.got("alerts") if alert["state"] == "raised"]


@pytest.mark.parametrize(
    "document, cause",
    [
        ({"command": "set_limits"}, "needs any of"),
        ({"command": "set_limits", "min_rate_bpm": 50, "max_rate": 99}, "no key 'max_rate'"),
        ({"command": "set_limits", "max_rate_bpm": "fast"}, "a number from 20 to 350"),
        ({"command": "set_limits", "st_threshold_uv": True}, "'st_threshold_uv' must be"),
        ({"command": "pause_alerts"}, "'minutes'"),
        ({"command": "pause_alerts", "minutes": 121}, "at most 120"),
        ({"command": "pause_alerts", "minutes": float("nan")}, "at most 120"),
        ({"command": "pause_alerts", "minutes": 5, "kind": ["pause"]}, "no key 'kind'"),
        ({"command": "pause_alerts", "minutes": 5, "kinds": []}, "is empty"),
        ({"command": "pause_alerts", "minutes": 5, "kinds": ["vf"]}, "no kind of alert named 'vf'"),
        ({"command": "review", "alert": "a", "verdict": "maybe"}, "true, false or unsure"),
    ],
)
def test_a_wrong_command_is_refused_with_its_cause(document, cause):
    with pytest.raises(ProtocolError, match=cause):
        decode_command(json.dumps(document).encode())


def test_a_null_limit_survives_the_log():
    command = decode_command(
        b'{"command": "set_limits", "min_rate_bpm": null, "max_rate_bpm": "99"}'
    )
    assert command.limits == {"min_rate_bpm": None, "max_rate_bpm": 99}
    assert decode_command(json.dumps(command_document(command)).encode()) == command


def test_a_monitor_keeps_its_limits_when_saved_and_forgets_them_at_discharge():
    monitor = Monitor("bed")
    monitor.execute(Command("set_limits", limits={"max_rate_bpm": 100}))
    with pytest.raises(ProtocolError, match="must be below the upper one, 100 bpm"):
        monitor.execute(Command("set_limits", limits={"min_rate_bpm": 100}))
    monitor = Monitor.restore(monitor.save())
    push_all(monitor, beating(15, 120))
    assert [alert.evidence["limit_bpm"] for alert in monitor.open_alerts] == [100]
    monitor.execute(Command("discharge"))
    push_all(monitor, beating(15, 120, "next"))
    assert monitor.open_alerts == ()


@pytest.mark.parametrize("threshold_uv, episodes", [(5000, 0), (None, 1)])
def test_limits_win_over_every_later_profile_until_null_restores_it(bed, threshold_uv, episodes):
    bed.send("profile", {"patient": "Ann"})
    give(bed, "set_limits", st_threshold_uv=5000, min_rate_bpm=30)
    bed.send("profile", {"patient": "Ann", "st_threshold_uv": 60})
    give(bed, "set_limits", st_threshold_uv=threshold_uv)
    bed.stream(beating(150, 70, episode_s=(90, 999)))
    assert raised(bed).count("st_episode") == episodes
    limits = {"min_rate_bpm": 30, "max_rate_bpm": None, "st_threshold_uv": threshold_uv or 60}
    assert bed.status["limits"] == limits


def test_late_signal_is_judged_by_the_limits_of_its_stay(bed):
    give(bed, "admit", patient="Ann")
    give(bed, "set_limits", max_rate_bpm=100)
    frames = dated(beating(30, 120), bed.now + 10)
    bed.now += 100
    give(bed, "admit", patient="Ben")
    bed.upload(marked([*frames[:-1], replace(frames[-1], last=True)]))
    bed.settle()
    assert [(each["kind"], each["evidence"]["limit_bpm"]) for each in bed.raised(stay=0)] == [
        ("extreme_rate", 100)
    ]


def test_a_pause_ends_by_the_clock_through_a_crash_and_what_still_holds_is_raised(bed):
    frames = beating(90, 185)
    bed.stream(frames[:1])
    until = give(bed, "pause_alerts", minutes=1).summary.paused_until
    assert until == bed.now + 60 == bed.status["paused_until"]
    bed.stream(frames[1:6])
    bed.send("events", {"event": "symptom"})
    bed.settle()
    bed.crash()
    bed.stream(frames[6:12])
    assert raised(bed) == [] and bed.evidence == {}
    bed.stream(frames[12:14])
    assert raised(bed) == ["symptom", "extreme_rate"] and "paused_until" not in bed.status


def test_open_alerts_stay_and_clear_in_a_pause_and_do_not_worsen_until_it_ends(bed):
    bed.stream(beating(15, 155))
    give(bed, "pause_alerts", minutes=5, kinds=["extreme_rate"])
    bed.stream(beating(15, 200, "faster"))
    assert [each["state"] for each in bed.got("alerts")] == ["raised"]
    give(bed, "resume_alerts")
    bed.stream(beating(15, 200, "still"))
    assert "supersedes" in bed.got("alerts")[1]["evidence"]
    give(bed, "pause_alerts", minutes=5)
    bed.stream(beating(35, 70, "calm"))
    assert bed.status["alerts"] == []
    assert give(bed, "discharge").summary.paused_until is None


@pytest.mark.parametrize("kinds, expected", [(None, ["no_beats"]), (["no_beats"], ["pause"])])
def test_a_stopped_heart_is_paused_only_when_named(bed, kinds, expected):
    signal = only(with_asystole(simulated(40, 250), 20, fs=250), "II")
    frames = frames_of(signal, 1250, 250, ("II",), last=False)
    bed.stream(frames[:1])
    give(bed, "pause_alerts", minutes=5, kinds=kinds)
    bed.stream(frames[1:])
    assert raised(bed) == expected


def test_a_device_that_fell_silent_in_a_pause_is_reported_at_its_end(bed):
    bed.stream(beating(15, 70))
    until = give(bed, "pause_alerts", minutes=1).summary.paused_until
    bed.fall_silent(30)
    bed.send("resume", until - 1)  # the timer of an earlier pause
    assert raised(bed) == []
    bed.now += 29  # the timer's clock is a little ahead
    bed.send("resume", until)
    assert [(a["kind"], a["evidence"]["silent_s"]) for a in bed.got("alerts")] == [
        ("device_silent", 59)
    ]


@pytest.mark.parametrize("site", ["mosquitto", "cluster"], indirect=True)
def test_limits_pauses_and_verdicts_outlast_a_kill_and_are_in_the_trail(site, connect):
    peer, nina, admin = (
        connect(site.service.port),
        Client(site.service, "nina"),
        Client(site.service),
    )
    devices, alerts = [f"bed-{number}" for number in range(4)], []  # one in each partition
    for device in devices:
        nina.admit(device, "Ann")
        alerts.append(mark_symptom(peer, device))
        assert nina.command(device, "set_limits", max_rate_bpm=100).status == 200
        assert nina.command(device, "pause_alerts", minutes=60).status == 200
    assert nina.command("bed-0", "set_limits", min_rate_bpm=120).status == 400
    for alert in (alerts[1], "nothing", "a.*"):
        assert nina.command("bed-0", "review", alert=alert, verdict="true").status == 404
        peer.send("bed-0", "commands", {"command": "review", "alert": alert, "verdict": "true"})
    assert [each["code"] for each in peer.wait("bed-0", "errors", 3)] == ["unknown_alert"] * 3
    assert nina.command("bed-0", "acknowledge", alert=alerts[0]).status == 200  # which clears it
    for device, alert, verdict in zip(devices, alerts, ["true", "true", "false"], strict=False):
        assert nina.command(device, "review", alert=alert, verdict=verdict, by="x").status == 200
    review = {"command": "review", "alert": alerts[0], "verdict": "false", "note": "=ü", "by": "Bo"}
    peer.send("bed-0", "commands", review)
    wait_for(lambda: admin.trail(user="unverified: Bo"), "the review")
    rows = [nina.row(device) for device in devices]
    assert rows[0]["paused_until"] == pytest.approx(time.time() + 3600, abs=300)
    site.kill()

    nina.service = admin.service = site.service
    for device, before in zip(devices, rows, strict=True):
        peer.stream(device, beating(15, 120))
        after = wait_for(lambda d=device: nina.row(d)["latest"] and nina.row(d), "a result")
        assert (after["limits"]["max_rate_bpm"], after["paused_until"]) == (
            100,
            before["paused_until"],
        )
        assert [each["id"] for each in after["alerts"]] == [each["id"] for each in before["alerts"]]
    story = nina.json(f"/api/alerts/{alerts[0]}")
    notes = [(e["verdict"], e["note"], e["by"], e["verified"]) for e in story["notes"]]
    assert notes == [("true", None, "nina", True), ("false", "=ü", "Bo", False)]
    assert story["review"] == story["notes"][-1]
    assert [each["id"] for each in nina.json("/api/alerts?review=pending")["alerts"]] == alerts[3:]
    share = 'ecg_alerts_false_ratio{kind="symptom"}'
    wait_for(lambda: site.service.metric(share) == pytest.approx(2 / 3), "the metric")

    # A short pause replaces the long one, and ends although the device sends nothing.
    assert nina.command("bed-0", "pause_alerts", minutes=0.02).status == 200
    wait_for(lambda: nina.row("bed-0")["paused_until"] is None, "the end of the pause")
    assert nina.command("bed-1", "resume_alerts").status == 200
    peer.stream("bed-1", beating(15, 120, "next"))
    wait_for(lambda: "extreme_rate" in str(nina.row("bed-1")["alerts"]), "the alert")
    actions = [each["action"] for each in admin.trail(device="bed-1", user="nina", outcome="done")]
    assert actions == ["admit", "set_limits", "pause_alerts", "review", "resume_alerts"]
