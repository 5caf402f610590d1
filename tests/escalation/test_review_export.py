"""The export of reviewed alerts, from the verdicts to a trained model."""

import csv
import io
import zipfile

import numpy as np
import pytest

from streamer import open_recording
from tests.brokers import Peer, Served, wait_for
from tests.clinic.staff import TOKEN, Client, mark_symptom, write_users
from tests.support import frames_of, only, simulated
from tests.training.cohorts import train

EXPORT = "/api/reviews/export.zip"
N_PATIENTS = 10


@pytest.fixture(scope="module")
def ward(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reviews")
    options = "--users", write_users(folder), "--silent-after", 600, "--max-rate", 60
    service = Served(folder, *options, env={"STREAMER_TOKEN": TOKEN})
    try:
        service.peer, service.admin = Peer(service.wait_until_ready().port), Client(service)
        yield service
    finally:
        service.stop()
    service.peer.close()
    assert "Traceback" not in service.log.read_text()


def alerts_of(ward, device, kind):
    found = ward.peer.got(device, "alerts")
    return [each["id"] for each in found if (each["kind"], each["state"]) == (kind, "raised")]


def raise_alert(ward, device, signal, kind="extreme_rate", session="s"):
    count = len(alerts_of(ward, device, kind))
    ward.peer.stream(device, frames_of(signal, 1250, 250, ("II",), session, last=False))
    return wait_for(lambda: alerts_of(ward, device, kind)[count:], kind)[0]


def heart(seed, is_ischemic=False, seconds=15):
    episode_s = (0, 99) if is_ischemic else None
    signal = simulated(10 + seconds, 250, seed=seed, rate_bpm=70 + seed, episode_s=episode_s)
    return only(signal[2500:], "II")


def review(ward, device, alert, verdict):
    note = "=cmd|typed-note"
    ward.peer.send(
        device, "commands", {"command": "review", "alert": alert, "verdict": verdict, "note": note}
    )

    def is_stored():
        return (ward.admin.json(f"/api/alerts/{alert}")["review"] or {}).get("verdict") == verdict

    wait_for(is_stored, "the verdict")


def download(client, query=""):
    """Return the zip, and the manifest's rows by their alerts' ids."""
    answer = client.ask("GET", EXPORT + query)
    assert answer.status == 200, answer.body
    export = zipfile.ZipFile(io.BytesIO(answer.body))
    rows = csv.DictReader(io.StringIO(export.read("manifest.csv").decode()))
    return export, {row["record"][len("strips/") : -len(".hea")]: row for row in rows}


def test_it_trains_a_model_although_every_patient_has_true_and_false_alerts(
    ward, tmp_path, monkeypatch
):
    """Each patient has a stay on two devices, and each device has every patient."""
    labels = {}
    for number in range(N_PATIENTS):
        for device, is_true in (("one", True), ("two", False)):
            ward.admin.admit(device, f"Name-{number}", ward="West", age=40 + number, sex="F")
            alert = raise_alert(ward, device, heart(number, is_true), session=f"s{number}")
            review(ward, device, alert, str(is_true).lower())
            labels[alert] = str(int(is_true)), str(40 + number), "female"
    export, rows = download(ward.admin, "?kind=extreme_rate")
    own = [rows[alert] for alert in labels]
    assert [(row["label"], row["age"], row["sex"]) for row in own] == list(labels.values())
    patients = [row["patient"] for row in own]
    assert patients[::2] == patients[1::2] and len(set(patients)) == N_PATIENTS

    export.extractall(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # starting workers would take longer
    card = train("default", tmp_path / "manifest.csv", tmp_path / "model")
    assert card["test"]["against_negatives"]["roc_auc"] > 0.9


def test_it_has_only_what_was_judged_and_the_user_may_see(ward, tmp_path):
    admin, east, alerts = ward.admin, Client(ward, "east"), {}
    for name, place in (("kept", "East"), ("unsure", "East"), ("gone", "East"), ("far", "North")):
        admin.admit(f"bed-{name}", f"Name-{name}", ward=place, sex="=1+1")
        alerts[name] = raise_alert(ward, f"bed-{name}", heart(20))
        review(ward, f"bed-{name}", alerts[name], "false")
    review(ward, "bed-unsure", alerts["unsure"], "unsure")
    review(ward, "bed-kept", alerts["kept"], "true")
    admin.admit("bed-slow", "Name-slow", ward="East")
    review(ward, "bed-slow", mark_symptom(ward.peer, "bed-slow"), "true")  # before any signal
    slow = raise_alert(ward, "bed-slow", heart(1, True, 60), "ischemia_pattern")
    review(ward, "bed-slow", slow, "true")
    admin.admit("bed-off", "Name-off", ward="East")
    technical = raise_alert(ward, "bed-off", np.zeros((250 * 50, 1)), "poor_signal")
    review(ward, "bed-off", technical, "true")
    assert alerts["gone"] in download(admin)[1]
    assert admin.erase("Name-gone").status == 202

    assert east.ask("HEAD", EXPORT).status == 200 and not admin.trail(user="east", action="export")
    export, rows = download(east)
    assert {alert: row["label"] for alert, row in rows.items()} == {alerts["kept"]: "1", slow: "1"}
    assert export.read("README.txt").count(b"    1 because") == 3
    everything = b"".join(name.encode() + export.read(name) for name in export.namelist())
    assert not any(word in everything for word in (b"Name-", b"bed-", b"typed-note", b"=1+1"))
    entries = admin.trail(user="east", action="export", what="reviewed-alerts.zip")
    assert [each["patient"] for each in entries] == ["Name-kept", "Name-slow"]

    def samples(path):
        return open_recording(tmp_path / path).load()

    export.extractall(tmp_path)
    for strip in ("raised", "onset"):
        body = east.ask("GET", f"/api/alerts/{slow}/{strip}.zip").body
        zipfile.ZipFile(io.BytesIO(body)).extractall(tmp_path)
        is_same = np.array_equal(
            samples(rows[slow]["record"]), samples(f"alert-{slow}-{strip}.hea")
        )
        assert is_same == (strip == "raised")
    assert [*download(east, "?kind=ischemia_pattern")[1]] == [slow]
    assert download(east, "?kind=pause")[1] == {}
    for query in ("kind=nonesuch", "kind=poor_signal", "kinds=pause", "kind=pause&kind=symptom"):
        assert east.status(f"{EXPORT}?{query}") == 400
