"""What every sink gets from the outbox: durability, order, retries, isolation and metrics."""

import asyncio
import json
from contextlib import asynccontextmanager
from types import SimpleNamespace

from streamer import Alert, Monitor, Result
from streamer.protocol.events import to_json
from streamer.service.config import ServiceConfig
from streamer.service.messages import Outbound, RoutedMessage
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import cancel_all, until
from streamer.service.sinks.base import DeliveryError, Sink, SinkContext
from streamer.service.sinks.error_limiter import ErrorLimiter
from streamer.service.sinks.mqtt import MqttSink
from streamer.service.sinks.outbox import Outbox
from tests.brokers import importing, wait_for
from tests.support import frames_of, push_all, simulated


def test_a_new_sink_gets_its_messages_in_order_through_failures_and_a_kill(
    where, serve, connect, tmp_path
):
    received, down = tmp_path / "toy.jsonl", tmp_path / "toy.down"
    env = importing("tests.service.toy_sink", tmp_path) | {"TOY_SINK": str(received)}
    service = serve("--state", tmp_path / "state", "--silent-after", 600, **where, env=env)
    peer = connect(service.wait_until_ready().port)
    frames = frames_of(simulated(60, 250, episode_s=(0, 99)), 250, 250)
    events = {device: push_all(Monitor(device), frames) for device in ("a", "b")}
    assert {type(event) for event in events["a"]} == {Result, Alert}

    def count(label):
        return service.metric(f'ecg_sink_messages_total{{outcome="{label}",sink="toy"}}')

    def stream(seconds):
        for device in events:
            peer.stream(device, frames[seconds])

    stream(slice(20))
    wait_for(lambda: count("delivered") == 4, "the first results")
    down.touch()
    stream(slice(20, 50))
    for device in events:  # MQTT does not wait for the sink that is down
        assert len(peer.wait(device, "results", 8)) == 8 and peer.wait(device, "alerts")
    wait_for(lambda: count("failed") > 4, "retries")
    assert service.metric('ecg_sink_waiting{sink="toy"}') == 14
    assert "the toy sink fails, and messages wait for it: it is down" in service.log.read_text()
    assert len(received.read_text().splitlines()) == 4

    service.kill()
    down.unlink()
    service.start().wait_until_ready()
    stream(slice(50, None))

    def delivered(device):
        lines = dict.fromkeys(received.read_text().splitlines())
        return [line for line in lines if f'"device":"{device}"' in line]

    for device, own in events.items():
        wait_for(lambda d=device, own=own: len(delivered(d)) >= len(own), "the rest")
        assert delivered(device) == [to_json(event.to_dict()) for event in own]
        peer.expect(device, own)
    assert service.stop() == 0
    size = received.stat().st_size
    wait_for(lambda: not peer.got("a", "status")[-1]["online"], "the stop")
    service.start()
    wait_for(lambda: peer.got("a", "status")[-1]["online"], "the stored state to be read")
    assert service.stop() == 0 and received.stat().st_size == size


class Recorder(Sink):
    """Takes everything. `fail` may raise for a message, and `hold` blocks while it is clear."""

    name = "recorder"
    retry_s = (0.01, 0.01)

    def __init__(self, name="recorder", fail=lambda _: None):
        self.name, self.fail, self.taken = name, fail, []
        self.hold = asyncio.Event()
        self.hold.set()

    def accepts(self, message):
        return True

    async def deliver(self, batch):
        await self.hold.wait()
        for message in batch:
            self.fail(message)
        self.taken += [json.loads(message.payload).get("n") for message in batch]


@asynccontextmanager
async def running(*sinks, metrics=None):
    outbox = Outbox(sinks, metrics or Metrics())
    task = asyncio.create_task(outbox.run())
    yield outbox
    assert not task.done()
    await cancel_all([task])


def send(outbox, device, n, channel="results", **more):
    """Store and queue a message, and return how many sinks it is for. Its row is `n`."""
    copies = outbox.copy_for_sinks([Outbound(device, channel, to_json({"n": n, **more}))])
    for copy in copies:
        outbox.send_stored(copy, n)
    return len(copies)


def test_a_message_that_keeps_failing_holds_up_only_its_own_device():
    def fail(message):
        if message.payload == '{"n":2}' and is_broken:
            raise KeyError("a bug in the sink")

    async def scenario():
        nonlocal is_broken
        async with running(sink := Recorder(fail=fail)) as outbox:
            for n, device in enumerate("abbc", 1):
                send(outbox, device, n)
            assert await until(lambda: sorted(sink.taken) == [1, 4], 30)
            assert sorted(outbox.take_finished_rows()) == [1, 4]
            is_broken = False
            assert await until(lambda: sink.taken[2:] == [2, 3], 30)

    is_broken = True
    asyncio.run(scenario())


def test_urgent_alerts_go_first_errors_last_and_only_the_newest_status():
    async def scenario():
        async with running(sink := Recorder()) as outbox:
            outbox.may_send = lambda: False
            outbox.send_error("a", "malformed", "")
            outbox.send_status("a", '{"n":"stale"}')
            send(outbox, "a", 1)
            outbox.send_status("a", '{"n":"fresh"}')
            send(outbox, "b", 2)
            send(outbox, "b", 3, "alerts", severity="urgent")
            await asyncio.sleep(0.05)
            assert sink.taken == []
            outbox.may_send = lambda: True
            outbox.wake()
            assert await until(lambda: sink.taken == [2, 3, 1, "fresh", None], 30)

    asyncio.run(scenario())


def test_a_sink_that_hangs_holds_up_no_other_and_keeps_every_alert(monkeypatch):
    monkeypatch.setattr(Recorder, "max_stored", 3)

    async def scenario():
        hung, healthy, metrics = Recorder("hung"), Recorder("healthy"), Metrics()
        hung.hold.clear()
        async with running(hung, healthy, metrics=metrics) as outbox:
            for n in range(6):
                send(outbox, "a", n, "alerts" if n == 5 else "results")
                assert await until(lambda n=n: n in healthy.taken, 30)
            assert not outbox.is_full
            hung.hold.set()
            assert await until(lambda: hung.taken == [0, 1, 2, 5], 30)
        assert b'ecg_sink_messages_total{outcome="dropped",sink="hung"} 2.0' in metrics.render()

    asyncio.run(scenario())


def test_a_message_that_is_refused_for_good_is_dropped():
    def fail(message):
        if message.payload == '{"n":1}':
            raise DeliveryError("no", is_permanent=True)

    async def scenario():
        async with running(sink := Recorder(fail=fail)) as outbox:
            send(outbox, "a", 1)
            send(outbox, "a", 2)
            assert await until(lambda: sink.taken == [2], 30)
            assert outbox.take_finished_rows() == [1, 2]

    asyncio.run(scenario())


def test_stored_messages_of_a_sink_that_is_switched_off_are_left_alone():
    async def scenario():
        async with running(sink := Recorder()) as outbox:
            outbox.resume(RoutedMessage("a", "webhook", '{"n":1}'), 1)
            outbox.resume(RoutedMessage("a", "recorder:hrv", '{"n":2}'), 2)
            assert await until(lambda: sink.taken == [2], 30)
            assert outbox.take_finished_rows() == [2]

    asyncio.run(scenario())


def test_what_the_broker_has_not_confirmed_is_sent_again_in_order():
    async def publish(publications):
        sent.extend(json.loads(each.payload)["n"] for each in publications)
        if len(sent) > 3:
            return len(publications)
        broker.subscribed_since = None  # the connection is lost after one confirmation
        return 1

    async def scenario():
        sink = MqttSink(SinkContext(ServiceConfig(), Metrics(), {}, broker, None, None))
        async with running(sink) as outbox:
            send(outbox, "a", 1, "alerts")
            send(outbox, "a", 2, "alerts")
            outbox.send_status("a", '{"n":"stale"}')
            assert await until(lambda: broker.subscribed_since is None, 30)
            assert outbox.take_finished_rows() == [1]
            send(outbox, "a", 3, "alerts")
            broker.subscribed_since = 1.0
            outbox.send_status("a", '{"n":"fresh"}')
            assert await until(lambda: sent == [1, 2, "stale", 2, 3, "fresh"], 30)

    sent, broker = [], SimpleNamespace(subscribed_since=0.0, publish=publish)
    asyncio.run(scenario())


def test_errors_are_limited_for_each_device():
    limiter = ErrorLimiter()
    assert sum(bool(limiter.allow("a", "malformed", "", now=0)) for _ in range(100)) == 20
    assert limiter.allow("b", "malformed", "", now=0)
    assert json.loads(limiter.allow("a", "malformed", "", now=2).payload)["suppressed"] == 80
