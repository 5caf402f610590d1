"""The webhook, against a receiver on loopback."""

import time

import pytest

from streamer.service.config import WebhookConfig
from tests.brokers import Neighbour, wait_for
from tests.support import frames_of, simulated

FAST = frames_of(simulated(15, 250, rate_bpm=170), 250, 250, last=False)


def test_alerts_wait_for_it_across_a_crash_and_an_urgent_one_repeats_until_seen(
    where, serve, connect, receiver, tmp_path
):
    options = "--state", tmp_path / "state", "--silent-after", 600, "--webhook-repeat", 1
    secrets = {"STREAMER_WEBHOOK": receiver.url, "STREAMER_WEBHOOK_TOKEN": "hush"}
    service = serve(*options, **where, env=secrets).wait_until_ready()
    peer, receiver.answer = connect(service.port), lambda _: 307
    with Neighbour(peer):
        peer.stream("fast", FAST)
        peer.stream("mild", frames_of(simulated(40, 250, episode_s=(0, 99)), 2500, 250))
        (urgent,), (mild,) = peer.wait("fast", "alerts"), peer.wait("mild", "alerts")
        peer.send("mild", "commands", {"command": "discharge"})
        wait_for(lambda: service.metric("ecg_webhook_waiting") == 3, "three to wait")
        wait_for(lambda: len(receiver.calls) > 4, "retries")
    service.kill()
    receiver.answer = lambda _: 200
    service.start()
    wait_for(lambda: any(alert["repeat"] == 2 for alert in receiver.taken), "two repeats")
    peer.send("fast", "commands", {"command": "acknowledge", "alert": urgent["id"]})
    wait_for(lambda: receiver.taken[-1]["state"] == "acknowledged", "the acknowledgement")
    time.sleep(2.5)

    def taken(device):
        return [alert for alert in receiver.taken if alert["device"] == device]

    assert taken("mild") == [
        each | {"repeat": 0} for each in (mild, peer.got("mild", "alerts")[-1])
    ]
    *raised, last = taken("fast")
    assert raised == [urgent | {"repeat": n} for n in range(len(raised))]
    assert last["state"] == "acknowledged"
    assert {call[:2] for call in receiver.calls} == {("/secret-path", "Bearer hush")}
    assert service.stop() == 0
    assert "answers 307" in (log := service.log.read_text())
    assert "secret-path" not in log and "hush" not in log
    count = len(receiver.calls)
    assert service.start().wait_until_ready().metric("ecg_webhook_waiting") == 0
    assert len(receiver.calls) == count


def test_one_device_s_failure_or_refusal_holds_up_no_other(serve, connect, receiver):
    statuses = {("stuck", "raised"): 500, ("refused", "raised"): 422}
    receiver.answer = lambda alert: statuses.get((alert["device"], alert["state"]), 200)
    service = serve("--webhook", receiver.url, "--silent-after", 600).wait_until_ready()
    peer = connect(service.port)
    for device in ("stuck", "refused", "fine"):
        peer.stream(device, FAST)
        peer.send(device, "commands", {"command": "discharge"})
    wait_for(lambda: len(receiver.taken) == 3, "three deliveries")
    assert sorted((alert["device"], alert["state"]) for alert in receiver.taken) == [
        ("fine", "cleared"),
        ("fine", "raised"),
        ("refused", "cleared"),
    ]
    wait_for(lambda: service.metric("ecg_webhook_waiting") == 2, "the stuck device's two")
    assert service.metric('ecg_webhook_calls_total{outcome="refused"}') == 1


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (("ward.example/secret",), "http://"),
        (("http://ward.example:port/secret",), "http://"),
        (("http://me:secret@ward.example", "token"), "no user name"),
        (("http://ward.example", None, 0), "at least 1 s"),
    ],
)
def test_bad_settings_are_named_without_their_secrets(settings, cause):
    with pytest.raises(ValueError, match=cause) as error:
        WebhookConfig(*settings)
    assert "secret" not in str(error.value)
