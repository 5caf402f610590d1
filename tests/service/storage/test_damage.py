"""Damage to one stored item costs at most its own device, on both backends."""

import msgpack
import pytest

from streamer import Result
from tests.brokers import Neighbour, importing, wait_for
from tests.fixtures.make_killed import FRAMES, KILLED_S
from tests.service.storage.test_upgrade import RELEASED_ALERT_IDS, events_after_checkpoint
from tests.support import frames_of, simulated

EPISODE = RELEASED_ALERT_IDS["bed-1"]


def start(stored, serve, connect):
    """Start a service, and send it the rest of both devices' signal. `bed-2` must lose nothing."""
    peer = connect(stored.where["broker_port"])
    service = serve(*stored.options, **stored.where).wait_until_ready()
    for device, seconds in KILLED_S.items():
        peer.stream(device, FRAMES[seconds:])
    peer.expect("bed-2", events_after_checkpoint("bed-2"))
    wait_for(lambda: last_end_s(service, "bed-1") == len(FRAMES), "the end of bed-1")
    return service, peer


def last_end_s(service, device):
    status, text = service.get(f"/api/devices/{device}")
    return status == 200 and '"latest":null' not in text and last_result(service, device)["end_s"]


def last_result(service, device):
    return service.json(f"/api/devices/{device}")["latest"]


def damage_counts(service):
    lines = service.get("/metrics")[1].splitlines()
    counts = {
        line.split('"')[1]: float(line.split()[-1])
        for line in lines
        if line.startswith("ecg_damaged_items_total")
    }
    return {item: count for item, count in counts.items() if count}


def with_part(checkpoint, part, content):
    parts = msgpack.unpackb(checkpoint)
    parts[part] = content
    return msgpack.packb(parts)


def assert_started_afresh(service, peer, patient="simulated bed-1"):
    """The patient and the open episode are kept, and a technical alert says what was lost."""
    (lost,) = peer.wait("bed-1", "alerts")
    assert (lost["kind"], lost["severity"], lost["state"]) == ("state_lost", "technical", "raised")
    alerts = service.json("/api/devices/bed-1")["alerts"]
    assert [(each["id"], each["state"]) for each in alerts] == [
        (EPISODE, "acknowledged"),
        (lost["id"], "raised"),
    ]
    assert service.json(f"/api/alerts/{lost['id']}")["changes"][0]["alert"] == lost
    assert service.json("/api/devices/bed-1/view")["profile"]["patient"] == patient
    assert last_result(service, "bed-1")["quality"]["ok"]
    assert service.metric("ecg_worker_restarts_total") == 0


@pytest.mark.parametrize("fault", ["checksum", "missing", "content"])
def test_an_unreadable_checkpoint_is_set_aside_and_its_device_starts_afresh(
    stored, serve, connect, fault
):
    content = {
        "checksum": stored.checkpoint("bed-1")[:-1] + b"?",
        "missing": None,
        "content": with_part(stored.checkpoint("bed-1"), 1, b"not a monitor"),
    }[fault]
    stored.replace_checkpoint("bed-1", content, is_crc_valid=fault == "content")
    service, peer = start(stored, serve, connect)
    assert_started_afresh(service, peer)
    (lost,), events = peer.got("bed-1", "alerts"), events_after_checkpoint("bed-1")
    last = next(each for each in events if isinstance(each, Result) and each.end_s == 160)
    assert (lost["session"], lost["at_s"], lost["time"]) == (last.session, last.end_s, last.time)
    assert damage_counts(service) == {"checkpoint": 1}
    assert stored.set_aside() == ([content] if content else [])
    assert "damaged checkpoint" in (log := service.log.read_text()) and "bed-1" not in log
    assert service.stop() == 0
    service.start().wait_until_ready()
    wait_for(lambda: service.get("/api/devices/bed-1/view")[0] == 200, "the new checkpoint")
    assert damage_counts(service) == {}


def test_lesser_damage_changes_no_result_and_no_alert(stored, serve, connect):
    checkpoint = with_part(stored.checkpoint("bed-1"), 2, b"not a display state")
    stored.replace_checkpoint("bed-1", checkpoint)
    stored.damage_alert_evidence()
    stored.damage_history("bed-1")
    stored.damage_last_outbox_message("bed-1")
    service, peer = start(stored, serve, connect)
    events = events_after_checkpoint("bed-1")
    peer.expect("bed-1", [e for e in events if not (isinstance(e, Result) and e.end_s == 160)])
    for _ in range(2):
        details = service.json(f"/api/alerts/{EPISODE}")
        assert (len(details["changes"]), details["exhibit"]) == (3, None)
        page = service.json("/api/devices/bed-1/history?limit=30")
        assert len(page["history"]) == 30 and page["next"]
    items = "display_state", "alert_evidence", "history_row", "outbox_message"
    assert damage_counts(service) == dict.fromkeys(items, 1)
    assert checkpoint in stored.set_aside()


def test_a_damaged_summary_is_rebuilt_from_the_checkpoint(stored, serve, connect):
    stored.damage_summary("bed-1")
    service, peer = start(stored, serve, connect)
    peer.expect("bed-1", events_after_checkpoint("bed-1"))
    assert damage_counts(service) == {"device_summary": 1}
    patients = {row["device"]: row["patient"] for row in service.json("/api/ward")["rows"]}
    assert patients["bed-1"] == "simulated bed-1"


def test_without_summary_or_checkpoint_the_history_still_has_the_open_alert(stored, serve, connect):
    stored.replace_checkpoint("bed-1", None)
    stored.damage_summary("bed-1")
    service, peer = start(stored, serve, connect)
    assert_started_afresh(service, peer, patient=None)
    assert damage_counts(service) == {"device_summary": 1, "checkpoint": 1}


def test_a_damaged_log_entry_is_skipped_with_a_technical_alert(stored_folder, serve, connect):
    last = "SELECT max(seq) FROM journal WHERE device = 'bed-1'"
    stored_folder.sql(f"UPDATE journal SET payload = zeroblob(9) WHERE seq = ({last})")
    service, peer = start(stored_folder, serve, connect)
    assert [(each["kind"], each["state"]) for each in peer.wait("bed-1", "alerts", 3)] == [
        ("poor_signal", "raised"),
        ("poor_signal", "cleared"),
        ("st_episode", "cleared"),
    ]
    assert (damage_counts(service), stored_folder.set_aside()) == ({"log_entry": 1}, [bytes(9)])


def test_a_damaged_offset_or_owner_does_not_stop_a_partition(stored_cluster, nats, serve, connect):
    async def damage(js):
        for partition in (0, 1):
            for name in ("mark", "owner"):
                await js.publish(js.names.subject("state", partition, name), b"\xff")

    nats.use(damage)
    service, peer = start(stored_cluster, serve, connect)
    peer.expect("bed-1", events_after_checkpoint("bed-1"))
    assert damage_counts(service) == {"partition_state": 2}


def test_a_restore_that_fails_is_blamed_on_its_own_device(where, serve, connect, tmp_path):
    """After the kill, the neighbour's entries are replayed just before each failing restore."""
    env = importing("tests.service.faulty_worker", tmp_path)
    service = serve("--worker-timeout", 2, "--silent-after", 600, **where, env=env)
    peer, devices = connect(service.wait_until_ready().port), ("raises", "crashes", "hangs")
    frames = frames_of(simulated(40, 250), 250, 250)
    with Neighbour(peer, seconds=40) as neighbour:
        neighbour.send(5)
        peer.wait("neighbour", "results")
        for device in devices:
            peer.stream(device, frames[:1])
            peer.send(device, "profile", {"patient": f"{device} when restored"})
            peer.stream(device, frames[1:15])
            peer.wait(device, "results")
        service.workers()[0].kill()
        for device in devices:
            peer.stream(device, frames[15:])
            neighbour.send(5)
        for device in devices:
            assert [alert["kind"] for alert in peer.wait(device, "alerts")] == ["state_lost"]
            wait_for(lambda d=device: last_end_s(service, d) == 40, "its results")
    assert service.metric("ecg_worker_restarts_total") == 1 + 3 + 3
    assert service.metric('ecg_frames_total{outcome="failed"}') == 0
    assert damage_counts(service) == {"checkpoint": 3}
    assert "is skipped" not in (log := service.log.read_text()) and "Lovelace" not in log


def test_a_view_that_crashes_the_worker_is_refused_and_costs_nothing_else(serve, connect, tmp_path):
    service = serve("--silent-after", 600, env=importing("tests.service.faulty_worker", tmp_path))
    peer = connect(service.wait_until_ready().port)
    with Neighbour(peer) as neighbour:
        peer.send("neighbour", "profile", {"patient": "crashes when viewed"})
        neighbour.send(5)
        peer.wait("neighbour", "results")
        for _ in range(3):
            assert service.get("/api/devices/neighbour/view")[0] == 503
            service.wait_until_ready()
    assert (service.metric("ecg_worker_restarts_total"), damage_counts(service)) == (1, {})
