"""The service's decisions, on a clock that the test sets."""

import asyncio
import json
import threading

from streamer.service.ward import Ward

from streamer import Monitor, encode_frame
from streamer.service import workers
from streamer.service.config import ServiceConfig
from streamer.service.messages import Inbound
from streamer.service.metrics import Metrics
from tests.support import frames_of, simulated

FRAMES = [encode_frame(frame) for frame in frames_of(simulated(20))]
DISCHARGE = b'{"command": "discharge"}'


def make_ward(places=10):
    return Ward(ServiceConfig(), Metrics(), threading.Semaphore(places))


def on(channel, outbound):
    return [json.loads(message.payload) for message in outbound if message.channel == channel]


def send(ward, payload, at=0.0, device="a", channel="frames", **more):
    return ward.handle(Inbound(device, channel, payload, at, **more))


def test_silence_counts_only_while_listening_and_not_after_discharge():
    ward = make_ward()
    send(ward, FRAMES[0], device="a")
    send(ward, FRAMES[0], device="b")
    send(ward, DISCHARGE, device="b", channel="commands")
    assert ward.tick(29, listening_since=0) == ward.tick(100, listening_since=90) == []
    outbound = ward.tick(120, listening_since=90)
    assert [(a["device"], a["kind"]) for a in on("alerts", outbound)] == [("a", "device_silent")]
    assert on("status", outbound)[0]["online"] is False


def test_a_session_whose_last_frame_came_ends_without_the_lost_one():
    ward = make_ward()
    for payload in FRAMES[:18] + FRAMES[19:]:
        send(ward, payload)
    assert ward.tick(2, 0) == []
    assert on("results", ward.tick(4, 0))[-1]["quality"]["reasons"] == ["gap"]


def test_errors_are_limited_for_each_device():
    ward = make_ward()
    assert sum(len(send(ward, b"junk")) for _ in range(100)) == 20
    assert len(send(ward, b"junk", device="b")) == 1
    assert on("errors", send(ward, b"junk", at=2))[0]["suppressed"] == 80


def test_the_device_limit_frees_discharged_places():
    ward = make_ward(places=1)
    send(ward, FRAMES[0])
    assert on("errors", send(ward, FRAMES[0], device="b"))[0]["code"] == "too_many_devices"
    send(ward, DISCHARGE, channel="commands")
    assert on("status", send(ward, FRAMES[0], device="b"))[0]["online"]


def test_a_retained_command_is_not_obeyed():
    ward = make_ward()
    send(ward, FRAMES[0])
    (error,) = send(ward, DISCHARGE, channel="commands", is_retained=True)
    assert "retained_command" in error.payload


def test_a_failure_in_analysis_is_reported_and_contained(monkeypatch):
    ward = make_ward()
    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "push", lambda *_: 1 / 0)
        assert on("errors", send(ward, FRAMES[0]))[0]["code"] == "internal"
    assert sum(len(on("results", send(ward, payload))) for payload in FRAMES) == 3


def test_a_full_queue_holds_back_acknowledgements_and_counts_drops(monkeypatch):
    size = len(FRAMES[0]) + 512
    monkeypatch.setattr(workers, "SLOW_DOWN_BYTES", 5.5 * size)
    monkeypatch.setattr(workers, "DROP_BYTES", 14.5 * size)
    metrics, acknowledged, published = Metrics(), [], []

    async def publish(message):
        published.append(message)

    async def scenario():
        pool = workers.Workers(ServiceConfig(), metrics, publish)
        for number, payload in enumerate(FRAMES):
            pool.submit(
                Inbound("a", "frames", payload, 1.0), lambda n=number: acknowledged.append(n)
            )
        assert acknowledged == [0, 1, 2, 3, 4]
        running = asyncio.create_task(pool.run())
        await pool.drain()
        running.cancel()

    asyncio.run(scenario())
    assert acknowledged == list(range(20))
    assert len(on("results", published)) == 1
    assert b'ecg_frames_total{outcome="dropped"} 5.0' in metrics.render()
