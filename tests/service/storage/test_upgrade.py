"""State that another version has written: an earlier one's is used, a later one's is left alone."""

import json

import msgpack
import pytest

from streamer import Alert, Result, Settings
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.checkpoint import Checkpoint
from streamer.service.worker.work import WorkItem
from streamer.state import LaterFormatError
from tests.brokers import wait_for
from tests.comparing import as_released
from tests.fixtures.make_killed import CHECKPOINT_S, FRAMES, KILLED_S, undisturbed_events

RELEASED_ALERT_IDS = {"bed-1": "35e1f6f7182032255c4a", "bed-2": "599c9bac4591c03e9422"}
"""The ids that commit 4888165 gives to the two episodes."""


def events_after_checkpoint(device):
    """Return what a service must still publish: the unconfirmed results, and all that follows."""
    events, cut = undisturbed_events(device), CHECKPOINT_S[device]
    results = [e for e in events if isinstance(e, Result) and e.end_s >= cut]
    return results + [e for e in events if isinstance(e, Alert) and e.at_s > cut]


def test_a_release_that_was_killed_in_mid_episode_carries_on(stored, serve, connect, receiver):
    peer = connect(stored.where["broker_port"])
    service = serve(*stored.options, "--webhook", receiver.url, **stored.where).wait_until_ready()
    (open_alert,) = service.json("/api/devices/bed-1")["alerts"]
    assert (open_alert["id"], open_alert["state"]) == (RELEASED_ALERT_IDS["bed-1"], "acknowledged")
    for device, seconds in KILLED_S.items():
        peer.stream(device, FRAMES[seconds:])
    for device, alert_id in RELEASED_ALERT_IDS.items():
        peer.expect(device, events_after_checkpoint(device))
        assert {alert["id"] for alert in peer.got(device, "alerts")} == {alert_id}
        assert peer.got(device, "errors") == []
        assert service.json(f"/api/alerts/{alert_id}")["exhibit"]["strips"]["onset"]

    # The webhook gets the two alerts that were waiting for it, and then the new ones.
    wait_for(lambda: len(receiver.taken) == 5, "the webhook")
    for device in KILLED_S:
        alerts = [e.to_dict() for e in undisturbed_events(device) if isinstance(e, Alert)]
        posted = [alert for alert in receiver.taken if alert["device"] == device]
        assert [*map(as_released, posted)] == [as_released(a | {"repeat": 0}) for a in alerts]
    assert "ERROR" not in service.log.read_text()


def new_checkpoint():
    item = WorkItem(device="bed-1", entries=[], wants_checkpoint=True)
    return BatchProcessor(Settings()).process(item).checkpoint


def from_later_version(checkpoint, part):
    parts = msgpack.unpackb(checkpoint)
    document = msgpack.unpackb(parts[part])
    later = {"tag": "device/99"} if "tag" in document else {"format": document["format"] + 1}
    parts[part] = msgpack.packb(document | later)
    return msgpack.packb(parts)


@pytest.mark.parametrize("part", [1, 2, 3], ids=["monitor", "display state", "device state"])
def test_no_part_of_a_later_checkpoint_is_taken_for_damage(part):
    item = WorkItem(
        device="bed-1", entries=[], checkpoint=from_later_version(new_checkpoint(), part)
    )
    with pytest.raises(LaterFormatError):
        BatchProcessor(Settings()).process(item)


def test_a_later_checkpoint_stops_the_service_and_stays_as_it_is(stored, serve, connect):
    released, later = stored.checkpoint("bed-1"), from_later_version(new_checkpoint(), 1)
    stored.replace_checkpoint("bed-1", later)
    peer = connect(stored.where["broker_port"])
    service = serve(*stored.options, **stored.where)
    assert service.process.wait(120) == 1
    assert "a checkpoint was written by a later version" in service.log.read_text()
    assert (stored.checkpoint("bed-1"), stored.set_aside()) == (later, [])

    # With a checkpoint that it can read, it finds everything else as it was.
    stored.replace_checkpoint("bed-1", released)
    service.start().wait_until_ready()
    for device, seconds in KILLED_S.items():
        peer.stream(device, FRAMES[seconds:])
        peer.expect(device, events_after_checkpoint(device))


def test_the_first_release_can_tell_that_a_new_checkpoint_is_later():
    """These are the steps by which it reaches its own clear error, instead of crashing."""
    first, monitor, *_ = msgpack.unpackb(new_checkpoint())
    assert json.loads(first)["latest"] is None
    assert msgpack.unpackb(monitor)["format"] > 2


def test_a_released_checkpoint_keeps_the_service_s_own_state(stored_folder):
    released = stored_folder.checkpoint("bed-1")
    fields, state = json.loads(msgpack.unpackb(released)[0]), Checkpoint.decode(released)[0]
    assert json.loads(state.latest) == fields.pop("latest")
    assert (state.last_message_at, state.profile_digest) == (
        fields.pop("heard_at"),
        fields.pop("profile"),
    )
    assert fields == {name: getattr(state, name) for name in fields}
