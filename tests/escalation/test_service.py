"""Escalation in a running service, with real brokers and a real Apprise."""

import json
import sqlite3
import threading
from contextlib import closing

import numpy as np

from streamer.protocol.events import parse_time
from tests.brokers import wait_for
from tests.clinic.staff import TOKEN, Client
from tests.support import frames_of, only, simulated


def beating(*parts):
    """Return one lead's frames, given pairs of seconds and rate."""
    signal = np.vstack([only(simulated(s, 250, rate_bpm=bpm), "II") for s, bpm in parts])
    return frames_of(signal, 1250, 250, ("II",), last=False)


def notes(admin, alert):
    found = admin.json(f"/api/alerts/{alert}")["notes"]
    return [(each["step"], each["outcome"]) for each in found if each["type"] == "escalation"]


def first_alert(peer, device, kind="extreme_rate"):
    def found():
        return [each["id"] for each in peer.got(device, "alerts") if each["kind"] == kind]

    return wait_for(found, f"{kind} on {device}")[0]


def test_steps_go_out_in_turn_until_someone_has_seen_the_alert(serve, connect, pagers, tmp_path):
    steps = [
        f"0={pagers.url('down')}",
        f"0@west={pagers.url('apprise', 'json')}",
        f"0@East={pagers.url('east')}",
        f"1={pagers.url('last')}",
        f"9999={pagers.url('never')}",
    ]
    pagers.statuses = {"down": 422, "apprise": 500}
    env = {"STREAMER_TOKEN": TOKEN, "STREAMER_ESCALATE": ",".join(steps)}
    options = "--silent-after", 2, "--escalate-unmonitored", 1
    service = serve(*options, env=env).wait_until_ready()
    admin, peer = Client(service), connect(service.port)
    admin.admit("silent", "Patient-Cy")
    for device, parts in (("seen", [(15, 170)]), ("ended", [(15, 170), (40, 70)])):
        admin.admit(device, f"Patient-{device}", ward="West")
        assert (
            admin.command(device, "pause_alerts", minutes=9, kinds=["device_silent"]).status == 200
        )
        peer.stream(device, beating(*parts))
    seen, ended = first_alert(peer, "seen"), first_alert(peer, "ended")
    failures = [(1, "failed"), (2, "failed"), (4, "delivered")]
    wait_for(lambda: sorted(notes(admin, seen)) == failures, "the step after two that fail")
    wait_for(lambda: admin.row("ended")["unseen"], "an alert to end unseen")
    assert admin.command("seen", "acknowledge", alert=seen).status == 200

    pagers.statuses = {}
    wait_for(lambda: {(1, "delivered"), (2, "delivered")} < {*notes(admin, ended)}, "the retries")
    (paged,) = pagers.got("apprise", "ended")
    assert paged["title"] == "Urgent: Extreme rate on ended, ward West"
    assert paged["message"].endswith("It has ended.")
    (posted,) = pagers.got("last", seen)
    escalation = posted.pop("escalation")
    assert posted == peer.got("seen", "alerts")[0]
    assert [escalation[key] for key in ("step", "reason", "ward")] == [4, "unacknowledged", "West"]

    silent = first_alert(peer, "silent", "device_silent")
    wait_for(lambda: (4, "delivered") in notes(admin, silent), "the unmonitored patient's step")
    assert admin.command("silent", "acknowledge", alert=silent).status == 200
    wait_for(lambda: len(pagers.got("last", silent)) == 2, "the steps to start again")
    assert pagers.got("last", silent)[1]["escalation"]["reason"] == "unmonitored"

    assert sorted(notes(admin, seen)) == failures and not pagers.got("down", seen)
    assert {call[0] for call in pagers.calls} == {"down", "apprise", "last"}
    entries = admin.trail(action="escalate", alert=seen)
    assert sorted((each["step"], each["outcome"]) for each in entries) == failures
    assert {(e["user"], e["patient"]) for e in entries} == {("service: escalation", "Patient-seen")}
    assert service.metric('ecg_escalations_total{outcome="failed"}') >= 4
    assert "Patient-" not in json.dumps(pagers.calls)
    log = service.log.read_text()
    assert "step 1 fails: it answers 422" in log and "step 2 fails" in log
    assert not any(word in log for word in ("secret", str(pagers.server_port), "ended"))


def test_progress_outlasts_a_kill_or_a_failover(where, serve, connect, pagers, tmp_path):
    is_cluster, pagers.statuses = "nats" in where, {"second": 503}
    options = ("--partitions", 2) if is_cluster else ("--state", tmp_path / "state")
    options += "--silent-after", 600, f"--escalate=0={pagers.url('first')}"
    options += (f"--escalate=1={pagers.url('second')}",)
    settings = where | {"env": {"STREAMER_TOKEN": TOKEN}}
    service = serve(*options, **settings).wait_until_ready()
    peer, frames = connect(service.port), beating((15, 160), (20, 220))
    peer.stream("bed", frames[:3])
    alert = first_alert(peer, "bed")
    before = [(1, "delivered"), (2, "failed")]
    wait_for(lambda: sorted(notes(Client(service), alert)) == before, "two steps")
    peer.stream("bed", frames[3:])
    worse = wait_for(
        lambda: [a["id"] for a in peer.got("bed", "alerts") if "supersedes" in a["evidence"]],
        "a worse alert",
    )[0]
    service.kill()

    pagers.statuses = {}
    heir = Client(serve(*options, **settings).wait_until_ready())
    wait_for(lambda: (2, "delivered") in notes(heir, worse), "the second step")
    (first,), (second,) = pagers.got("first"), pagers.got("second")
    assert (first["id"], second["id"]) == (alert, worse)
    raised = heir.json(f"/api/alerts/{alert}")["changes"][0]["recorded"]
    assert parse_time(second["escalation"]["since"]) == parse_time(raised)


def test_a_receiver_that_hangs_delays_nothing_and_an_erasure_leaves_no_note(
    serve, connect, pagers, tmp_path
):
    may_answer = threading.Event()
    pagers.on_call = lambda: may_answer.wait(60)
    steps = f"--escalate=0={pagers.url('slow', 'json')}?rto=60"
    service = serve("--state", tmp_path / "state", steps, env={"STREAMER_TOKEN": TOKEN})
    admin, peer = Client(service.wait_until_ready()), connect(service.port)
    for device in ("erased", "kept"):
        admin.admit(device, f"Patient-{device}")
        peer.stream(device, beating((15, 170)))
        first_alert(peer, device)
        wait_for(lambda device=device: pagers.got("slow", device), "a call")
    admin.wait_for_erasure(admin.erase("Patient-erased"))
    may_answer.set()
    wait_for(lambda: service.metric('ecg_escalations_total{outcome="delivered"}') == 2, "answers")
    wait_for(lambda: admin.trail(action="escalate", device="kept"), "the other patient's entry")
    assert admin.trail(action="escalate", device="erased") == []
    assert service.stop() == 0 and len(pagers.calls) == 2
    with closing(sqlite3.connect(tmp_path / "state/state.db")) as database:
        assert database.execute("SELECT device FROM notes").fetchall() == [("kept",)]
