"""The state folder: its lock, its formats, damage, backups and retention."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
import time
from contextlib import closing
from itertools import pairwise

import pytest

from streamer.service.backends.sqlite.schema import FORMAT
from streamer.service.backends.sqlite.store import open_store
from streamer.service.errors import StartupError, StorageError
from streamer.service.messages import Outbound, RoutedMessage
from streamer.service.runtime.folder import Identity, open_state_folder
from streamer.service.store import DeviceCommit
from streamer.service.worker.work import AlertEvidence, WorkResult
from streamer.views.encoding import pack
from tests.brokers import BIN, ROOT, Neighbour, wait_for
from tests.fixtures import make_state

FIXTURE = ROOT / "tests" / "fixtures" / "state-format-1"


@pytest.fixture
def state(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "state")


def run_sql(state, statement):
    with closing(sqlite3.connect(state / "state.db")) as connection, connection:
        return connection.execute(statement).fetchall()


def with_store(path, use, damage=None):
    """Run a coroutine function on a store. Damaged items must be expected in the list `damage`."""

    async def run():
        async with open_store(path, lambda item, _: damage.append(item)) as store:
            return await use(store)

    return asyncio.run(run())


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_state_folder_of_each_format_opens_whole(mosquitto, serve, connect, tmp_path, version):
    """It has a checkpoint, frames after that, an acknowledged alert and an unsent outbox."""
    state = shutil.copytree(FIXTURE.with_name(f"state-format-{version}"), tmp_path / "state")
    assert run_sql(state, "PRAGMA user_version") == [(version,)]
    probed = shutil.copytree(state, tmp_path / "probed") / "state.db"
    outbox = with_store(probed, lambda store: store.load()).outbox
    unsent = [json.loads(message.payload) for message in outbox.values()]
    assert len(unsent) == 4
    peer = connect(mosquitto.start().port)
    service = serve("--state", state, broker_port=mosquitto.port).wait_until_ready()
    assert unsent and peer.wait("bed-1", "results", len(unsent)) == unsent
    instance = json.loads((state / "instance.json").read_text())["id"]
    assert peer.wait("_service", instance)

    (alert,) = service.json("/api/devices/bed-1")["alerts"]
    assert (alert["kind"], alert["evidence"]["acknowledged_by"]) == ("st_episode", "Ada")
    states = [each["state"] for each in service.json("/api/alerts")["alerts"]]
    assert states == ["acknowledged", "raised"]
    details = service.json(f"/api/alerts/{alert['id']}")
    assert [change["alert"]["state"] for change in details["changes"]] == states[::-1]
    strips = list(details["exhibit"]["strips"]) if details["exhibit"] else []
    assert strips == ([] if version == 1 else ["before", "onset", "raised"])
    view = service.json("/api/devices/bed-1/view")
    assert view["profile"]["patient"] == "simulated" and view["window"]["median"]["baseline"]
    assert run_sql(state, "PRAGMA user_version") == [(FORMAT,)]
    history = service.json("/api/devices/bed-1/history")["history"]
    assert [result["start_s"] for result in history[::-1]] == list(range(0, 5 * len(history), 5))

    peer.stream("bed-1", make_state.FRAMES[make_state.STORED_S :])
    wait_for(lambda: peer.got("bed-1", "results")[-1]["end_s"] == len(make_state.FRAMES), "the end")
    (cleared,) = (each for each in peer.got("bed-1", "alerts") if each["kind"] == "st_episode")
    assert (cleared["id"], cleared["state"]) == (alert["id"], "cleared")
    results = peer.got("bed-1", "results")
    assert results[-1]["model"] == "default-any-lead"
    assert {b["start_s"] - a["start_s"] for a, b in pairwise(results)} == {5}
    assert all(result["quality"]["ok"] and result["st_change_uv"] for result in results)


def test_a_folder_is_not_shared_and_can_be_copied_while_in_use(mosquitto, serve, connect, tmp_path):
    state, copy, port = tmp_path / "state", tmp_path / "a copy?", mosquitto.start().port
    service, peer = serve("--state", state, broker_port=port).wait_until_ready(), connect(port)
    backup = [BIN / "streamer", "backup", copy, "--state", state]
    with Neighbour(peer) as neighbour:
        second = serve("--state", state, broker_port=port)
        assert second.process.wait(60) == 1
        assert "in use by another service" in second.log.read_text()
        neighbour.send(2)
        peer.wait("neighbour", "results")
        subprocess.run(backup, check=True)
        assert b"not empty" in subprocess.run(backup, capture_output=True).stderr
        assert not any(path.stat().st_mode & 0o077 for path in (state, copy, *copy.iterdir()))
        service.stop()
        shutil.rmtree(state)
        serve("--state", copy, broker_port=port)


def test_a_database_that_has_lost_every_checkpoint_waits_for_an_operator(
    mosquitto, serve, connect, state
):
    sound = (state / "state.db").read_bytes()
    damaged = sound[:4096] + bytes(8192) + sound[12288:]
    (state / "state.db").write_bytes(damaged)
    service = serve("--state", state, broker_port=mosquitto.start().port)
    service.wait_for_problem("state.db is damaged")
    assert (service.get("/healthz")[0], service.metric("ecg_storage_ok")) == (200, 0)
    assert (state / "state.db").read_bytes() == damaged
    (state / "restored").write_bytes(sound)
    (state / "restored").replace(state / "state.db")
    assert service.wait_until_ready().json("/api/devices/bed-1")["alerts"]
    with Neighbour(connect(mosquitto.port), seconds=15):
        pass


@pytest.mark.parametrize(
    ("damage", "kind", "cause"),
    [
        (lambda sound: b"", StorageError, "it is empty"),
        (lambda sound: b"not a database" * 100, StorageError, "not a database"),
        (lambda sound: sound[: len(sound) // 2], StorageError, "malformed"),
        ("DROP TABLE outbox", StorageError, "the table outbox is missing"),
        ("PRAGMA user_version = 0", StorageError, "not this service's"),
        ("PRAGMA user_version = 5", StartupError, "has format 5; this version reads 1 to 4"),
    ],
)
def test_damage_to_the_whole_file_is_named_and_nothing_is_written(state, damage, kind, cause):
    path = state / "state.db"
    run_sql(state, "PRAGMA journal_mode = WAL")
    if callable(damage):
        path.write_bytes(damage(path.read_bytes()))
    else:
        run_sql(state, damage)
    before = path.read_bytes()
    with pytest.raises(kind, match=cause):
        with_store(path, lambda store: store.load())
    assert path.read_bytes() == before


def test_a_folder_with_only_an_id_keeps_it_and_a_bad_id_is_left_alone(tmp_path):
    path = tmp_path / "instance.json"
    path.write_text('{"format": 1, "id": "abc123"}')
    with open_state_folder(tmp_path) as state:
        assert state.identity == Identity("abc123", "ecg-streamer-abc123")
    for text, kind, cause in (
        ('{"format": 3, "id": "a"}', StartupError, "format 3"),
        ('{"format": 2, "id": "a"}', StorageError, "damaged"),
        ("{", StorageError, "damaged"),
    ):
        path.write_text(text)
        with pytest.raises(kind, match=cause), open_state_folder(tmp_path):
            pass
        assert path.read_text() == text


def test_history_is_kept_by_age_and_by_number_but_the_outbox_until_confirmed(tmp_path):
    async def use(store):
        await store.load()
        messages = [Outbound("a", "results", json.dumps({"n": str(n)})) for n in range(10)]
        copies = [RoutedMessage("a", "results", message.payload) for message in messages]
        result = WorkResult(device="a", done=1, messages=messages)
        (rows,) = await store.commit([DeviceCommit(result, copies)])
        await store.maintain(is_forced=True)
        kept = []
        for before, keep_rows in ((0, 10), (0, 3), (time.time() + 1, 10)):
            await store.history.prune(before, keep_rows, 1)
            history = await store.history.read("history", 99, 99, None, None)
            kept.append("".join(json.loads(row.message)["n"] for row in history))
        await store.delete_finished(rows[:8], {})
        return kept

    assert with_store(tmp_path / "state.db", use) == ["9876543210", "987", ""]
    outbox = with_store(tmp_path / "state.db", lambda store: store.load()).outbox
    assert [json.loads(each.payload)["n"] for each in outbox.values()] == ["8", "9"]


def test_strips_are_kept_while_open_and_technical_ones_push_out_no_others():
    names = ["open", "old", "new", *(f"technical-{number}" for number in range(5))]

    async def use(store):
        await store.load()
        for name in names:
            evidence = AlertEvidence(name, "technical" not in name, pack({"strips": {}}))
            cleared = [name] * (name != "open")
            result = WorkResult(device="a", done=1, evidence=[evidence], cleared_alert_ids=cleared)
            await store.commit([DeviceCommit(result)])
        await store.maintain(is_forced=True)
        kept = []
        for before, most in ((0, 2), (0, 1), (time.time() + 1, 9)):
            await store.history.prune(before, 9, most)
            kept.append([name for name in names if (await store.history.find_alert(name)).evidence])
        return kept

    assert with_store(None, use) == [
        ["open", "old", "new", "technical-3", "technical-4"],
        ["open", "new", "technical-4"],
        ["open"],
    ]


def test_a_device_that_has_left_is_forgotten_unless_its_alert_is_open(
    mosquitto, serve, connect, state
):
    limits = "--keep-days", 1 / 86_400, "--silent-after", 1
    service = serve("--state", state, *limits, broker_port=mosquitto.start().port)
    peer = connect(service.wait_until_ready().port)
    peer.stream("gone", make_state.FRAMES[:1])
    assert [alert["state"] for alert in peer.wait("gone", "alerts", 2)] == ["raised", "cleared"]
    wait_for(lambda: service.metric("ecg_devices_known") == 1, "it to be forgotten")
    wait_for(lambda: not service.json("/api/alerts")["alerts"], "the history to expire")
    kinds = {alert["kind"] for alert in service.json("/api/devices/bed-1")["alerts"]}
    assert kinds == {"st_episode", "device_silent"}
    assert service.stop() == 0
    stored = with_store(state / "state.db", lambda store: store.load())
    assert [each.summary.device for each in stored.devices] == ["bed-1"]
