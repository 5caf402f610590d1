"""Erasure, sessions and the trail on each backend, with a service killed on the way."""

import json
import os
import shutil
import zlib
from pathlib import Path

import pytest

from streamer.archive.records import read_records
from tests.brokers import ROOT, Neighbour, wait_for
from tests.clinic.staff import TOKEN, Client, mark_symptom, signal

ANN, BEN = "MRN/4711 O'Neil", "MRN-0815"
ENV = {"STREAMER_TOKEN": TOKEN}


def files_naming(patient, folder):
    """Saved monitors are compressed, so they are searched as they are read too."""
    found = []
    for path in (Path(root, name) for root, _, names in os.walk(folder) for name in names):
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            continue
        if path.suffix == ".monitor":
            content += zlib.decompress(next(read_records(content)).body)
        if patient.encode() in content:
            found.append(path)
    return found


def retained_profiles(connect, port):
    reader = connect(port, topics=["ecg/+/profile"])
    reader.wait("reused", "profile")
    reader.wait("other", "profile")
    return {topic.split("/")[1]: profile["patient"] for topic, profile in reader.messages}


def test_an_erased_patient_leaves_no_trace_and_nobody_else_loses_anything(site, connect, tmp_path):
    peer, admin = connect(site.service.port, session="gateways"), Client(site.service, "adam")
    peer.send("other", "profile", {"patient": "someone else"}, retain=True)
    with Neighbour(peer, seconds=40) as neighbour:
        # Ann has worn `reused` before Ben, and now wears `present`. Each signal has a gap.
        alerts = {}
        for device, patient in (("reused", ANN), ("reused", BEN), ("present", ANN)):
            for age in (70, 71):
                peer.send(device, "profile", {"patient": patient, "age": age}, retain=True)
            frames = signal(40, session := f"{device}{len(alerts)}")
            peer.stream(device, frames[:3] + frames[4:])
            wait_for(lambda d=device, s=session: s in str(peer.got(d, "results")), "a result")
            alerts[device, patient] = mark_symptom(peer, device, f"{patient} feels faint")
            verdict = {"verdict": "true", "note": f"{patient} is pale"}
            admin.command(device, "review", alert=alerts[device, patient], **verdict)
        admin.admit("present", ANN, ward="East")
        assert admin.status(f"/api/alerts/{alerts['reused', ANN]}") == 200
        wait_for(lambda: files_naming(ANN, site.archive), "a saved monitor in the archive")
        ben_before = admin.json("/api/devices/reused/history")["history"]

        assert admin.erase("MRN").status == 404
        answer = admin.erase(ANN)
        assert (answer.status, json.loads(answer.body)["stays"]) == (202, 2)
        neighbour.send()
        assert admin.wait_for_erasure(answer)["remains"] == []
        if site.broker:
            site.broker.stop()  # it rewrites its file
            site.broker.start()
        assert files_naming(ANN, tmp_path) == []
        assert files_naming(BEN, tmp_path)

        assert admin.row("present")["patient"] is None and admin.erase(ANN).status == 404
        for (_, patient), alert in alerts.items():
            routes = [f"/api/alerts/{alert}{rest}" for rest in ("", "/fhir")]
            assert {admin.status(route) for route in routes} == {404 if patient == ANN else 200}
        assert not any((site.archive / device / "0").exists() for device in ("reused", "present"))
        assert admin.status("/api/devices/reused/history?stay=0") == 404
        assert [each["patient"] for each in admin.json("/api/devices/reused/stays")["stays"]] == [
            BEN
        ]
        assert (
            admin.json("/api/devices/reused/history")["history"][-len(ben_before) :] == ben_before
        )
        assert {each["id"] for each in admin.json("/api/alerts")["alerts"]} == {
            alerts["reused", BEN]
        }
        assert retained_profiles(connect, site.service.port) == {
            "reused": BEN,
            "other": "someone else",
        }
        asked = [
            (e["user"], e["device"], e["patient"], e["erased"]) for e in admin.trail(action="erase")
        ]
        assert asked == [("adam", "present", None, True), ("adam", "reused", None, True)]

        # The gateway still has the old profile, and sends it when it reconnects.
        site.service.wait_until_ready()
        peer.send("present", "profile", {"patient": ANN, "age": 71}, retain=True)
        assert peer.wait("present", "errors")[0]["code"] == "erased_patient"
        assert admin.row("present")["patient"] is None
        if not site.broker:
            wait_for(lambda: not files_naming(ANN, tmp_path), "the files to be rewritten again")


@pytest.mark.parametrize("site", ["mosquitto", "cluster"], indirect=True)
def test_sessions_the_trail_and_an_erasure_outlast_a_kill(site, connect, tmp_path):
    peer = connect(site.service.port)
    admin, stays, leaves, revoked = (
        Client(site.service, n) for n in ("adam", "nina", "nina", "vera")
    )
    for device, patient in (("bed-1", ANN), ("bed-2", BEN)):
        stays.admit(device, patient)
        peer.stream(device, signal(15, "s"))
        mark_symptom(peer, device)
    assert leaves.ask("POST", "/api/logout").status == 200
    assert admin.ask("DELETE", "/api/users/vera/sessions").status == 200
    for each in (leaves, revoked):
        each.service = site.all[0]  # in a cluster, the other instance knows at once
        assert each.status("/api/ward") == 401
    answer = admin.erase(ANN)
    before = admin.trail()
    site.kill()

    admin.service = stays.service = site.service
    assert [each.status("/api/ward") for each in (stays, leaves, revoked)] == [200, 401, 401]
    assert Client(site.service, "vera").status("/api/ward") == 200
    admin.wait_for_erasure(answer)
    after = admin.trail()
    assert after[: len(before)] == before and len(before) == 9
    assert sorted(each["action"] for each in after[len(before) :]) == ["erasure_finished", "login"]
    assert files_naming(ANN, tmp_path) == [] and admin.row("bed-2")["patient"] == BEN


def test_a_patient_from_the_first_release_is_found_by_their_alerts(mosquitto, serve, tmp_path):
    """The broker's rules are the first release's too, and do not let the service write profiles."""
    state = shutil.copytree(ROOT / "tests" / "fixtures" / "state-format-2", tmp_path / "state")
    (state / "set-aside").mkdir()
    for name in ("simulated", "another"):
        (state / "set-aside" / f"{name}.bin").write_text(f"damaged, with {name} in it")
    (rules := tmp_path / "acl").write_text("topic read ecg/#\ntopic write ecg/+/status\n")
    mosquitto.configure(f"listener PORT 127.0.0.1\nallow_anonymous true\nacl_file {rules}\n")
    service = serve("--state", state, env=ENV, broker_port=mosquitto.start().port)
    admin = Client(service.wait_until_ready())
    alert, device = map(admin.json("/api/alerts")["alerts"][0].get, ("id", "device"))
    for name in (device, "other-device"):
        (folder := state / "set-aside" / "archive" / name / "0" / "2026-01-01").mkdir(parents=True)
        (folder / "damaged.ecg").write_bytes(b"signal")
    (remainder,) = admin.wait_for_erasure(admin.erase("simulated"))["remains"]
    assert "retained profile" in remainder and remainder in service.log.read_text()
    assert admin.status(f"/api/alerts/{alert}") == 404 and files_naming("simulated", state) == []
    assert {path.name for path in (state / "set-aside").iterdir()} == {"another.bin", "archive"}
    assert [path.name for path in (state / "set-aside" / "archive").iterdir()] == ["other-device"]


def test_an_erasure_says_so_if_an_absent_client_keeps_a_file_of_the_broker(
    serve, connect, tmp_path
):
    service = serve("--state", tmp_path / "state", env=ENV).wait_until_ready()
    connect(service.port, session="absent").close()
    peer, admin = connect(service.port), Client(service)
    mark_symptom(peer, "other")
    peer.send("bed-1", "profile", {"patient": ANN})
    mark_symptom(peer, "bed-1")
    (remainder,) = admin.wait_for_erasure(admin.erase(ANN))["remains"]
    assert "absent client" in remainder
    assert {path.parts[-3] for path in files_naming(ANN, tmp_path)} == {"$MQTT_msgs"}
    connect(service.port, session="absent")
    wait_for(lambda: not files_naming(ANN, tmp_path), "the queue to be delivered")
