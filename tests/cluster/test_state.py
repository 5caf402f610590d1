"""The streams, on a real server: fencing, records, the history and the log."""

import asyncio
import json
import random
from itertools import count
from types import SimpleNamespace

import msgpack
import pytest

from streamer.cli.service.logins import describe_brokers
from streamer.service.backends.jetstream import streams
from streamer.service.backends.jetstream.fencing import FencingToken, Replaced
from streamer.service.backends.jetstream.history import JetStreamHistory
from streamer.service.backends.jetstream.log import PartitionReader, trim_log
from streamer.service.backends.jetstream.names import Names, partition_of
from streamer.service.backends.jetstream.partition_state import PartitionState
from streamer.service.backends.jetstream.records import DeviceRecord
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError
from streamer.service.messages import Outbound, RoutedMessage
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until
from streamer.service.scheduling.queue import DeviceQueue, QueuedEntry
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.scheduler import Scheduler
from streamer.service.store import DeviceCommit
from streamer.service.summary import DeviceSummary
from streamer.service.worker.work import UNREADABLE, WorkResult
from tests.brokers import ROOT, wait_for
from tests.fixtures import make_state


def commit_of(done, checkpoint=None, messages=()):
    outbox = [RoutedMessage("a", "results", text) for text in messages]
    result = WorkResult(device="a", done=done, checkpoint=checkpoint)
    return DeviceCommit(result, outbox, [done] if checkpoint else [])


def no_damage(item, consequence):
    raise AssertionError(f"{item}: {consequence}")


async def take_over(js, member, last_seq, partition=0, on_damage=no_damage):
    token = await FencingToken.acquire(js, partition, member, last_seq)
    state = PartitionState(token, count(), on_damage)
    await state.load()
    state.records.setdefault("a", DeviceRecord(summary=DeviceSummary(device="a"), checkpoint_seq=0))
    return state


def test_an_owner_that_has_been_replaced_can_write_nothing(nats):
    async def use(js):
        old = await take_over(js, "old", 0)
        await old.commit(commit_of(1, b"first"))
        assert await FencingToken.acquire(js, 0, "too late", 0) is None
        new = await take_over(js, "new", old.token.seq)
        before = (await js.api("STREAM.INFO", "state"))["state"]["last_seq"]
        for write in (
            old.commit(commit_of(2, b"stale")),
            old.commit(commit_of(2)),
            old.commit_offset(9),
            old.token.release(),
        ):
            with pytest.raises(Replaced):
                await write
        assert (await js.api("STREAM.INFO", "state"))["state"]["last_seq"] == before
        assert (await new.read_checkpoint("a"), new.records["a"].summary.done) == (b"first", 1)

    nats.use(use)


def test_what_exceeds_a_message_is_kept_whole_and_damage_is_noticed(nats):
    large, texts = (
        random.Random(0).randbytes(2_500_000),
        [f'{{"n":"{n:01000}"}}' for n in range(1500)],
    )

    async def use(js):
        old = await take_over(js, "old", 0)
        await old.commit(commit_of(1, b"small"))
        rows = await old.commit(commit_of(2, large, texts))
        old.mark_delivered("a", rows[0])
        await old.flush(everything=True)
        await old.token.put_blob("checkpoint.a", b"unfinished", old.records["a"].checkpoint)
        new = await take_over(js, "new", old.token.seq)
        assert await new.read_checkpoint("a") == large
        assert [message.payload for message in new.undelivered["a"].values()] == texts[1:]
        await new.token.put(f"checkpoint.a.{new.records['a'].checkpoint.slot}.1", b"damaged")
        assert await new.read_checkpoint("a") == UNREADABLE

    nats.use(use)


def test_the_server_shards_as_we_do_and_the_log_is_kept_until_its_committed_offsets(nats):
    devices = [f"{name}-{n}" for n, name in enumerate(["bed", "A:b", "_", "0"] * 10)]

    async def use(js):
        seqs = [await js.publish(f"ward.7.{each}.frames", bytes(400_000)) for each in devices]
        read = {partition: [] for partition in range(3)}
        readers = [
            PartitionReader(js, p, 0, some.append, lambda: True).run() for p, some in read.items()
        ]
        reading = asyncio.gather(*readers)
        assert await until(lambda: sum(map(len, read.values())) == len(devices), 60)
        reading.cancel()
        for partition, messages in read.items():
            own = [device for device in devices if partition_of(device, 3) == partition]
            assert [message.subject.split(".")[-2] for message in messages] == own

        async def first_kept():
            await trim_log(js, 3)
            return (await js.api("STREAM.INFO", "log"))["state"]["first_seq"]

        assert await first_kept() == seqs[0]
        for partition, offset in enumerate((seqs[-1], read[1][4].seq, seqs[-1])):
            await (await take_over(js, "me", 0, partition)).commit_offset(offset)
        assert await first_kept() == read[1][5].seq

    nats.use(use, prefix="ward/7", partitions=3)


def test_the_history_pages_backwards_and_takes_a_repeat_once(nats):
    async def use(js):
        history, rng, rows = JetStreamHistory(js, no_damage), random.Random(0), []
        for cause in range(1, 400):
            device = rng.choices("abc", (90, 9, 1))[0]
            rows.append((device, json.dumps({"id": str(cause)})))
            message = Outbound(device, "alerts", rows[-1][1], cause)
            for _ in range(2):
                await history.write([WorkResult(device=device, done=cause, messages=[message])])
        for device, stay in ((None, None), ("b", None), ("c", 0)):
            found, before = [], 2**63 - 1
            while page := await history.read("alerts", before, 7, device, stay):
                found, before = found + [text for *_, text in page], page[-1][0]
            assert found == [text for d, text in rows[::-1] if device in (None, d)] != []
        assert await history.read("alerts", 999, 7, ">", None) == []

    nats.use(use)


def test_streams_of_a_later_format_are_refused(nats, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(streams, "FORMAT", streams.FORMAT + 1)
        nats.use(lambda js: asyncio.sleep(0))
    with pytest.raises(StartupError, match="has format 2; this version reads 1"):
        nats.use(lambda js: asyncio.sleep(0))


def test_streams_of_format_1_open_whole(nats, serve, connect, monkeypatch):
    """The log is new, and by its clock comes after the one that the state has seen."""
    monkeypatch.setattr(streams, "time", SimpleNamespace(time=lambda: 4e9))
    stored = msgpack.unpackb((ROOT / "tests/fixtures/cluster-format-1.msgpack").read_bytes())

    async def restore(js):
        for subject, payload in stored:
            await js.publish(subject, payload)

    nats.use(restore, partitions=2)
    service = serve(**nats.where).wait_until_ready()
    (alert,) = service.json("/api/devices/bed-1")["alerts"]
    details = service.json(f"/api/alerts/{alert['id']}")
    assert [change["alert"]["state"] for change in details["changes"]] == ["raised", "acknowledged"]
    assert list(details["exhibit"]["strips"]) == ["before", "onset", "raised"]
    assert service.json("/api/devices/bed-1/history")["history"][-1]["start_s"] == 0
    peer = connect(nats.port)
    peer.stream("bed-1", make_state.FRAMES[make_state.STORED_S :])
    (cleared,) = peer.wait("bed-1", "alerts")
    assert (cleared["id"], cleared["state"]) == (alert["id"], "cleared")
    wait_for(lambda: peer.got("bed-1", "results")[-1]["end_s"] == len(make_state.FRAMES), "the end")
    assert all(
        each["quality"]["ok"] and each["st_change_uv"] for each in peer.got("bed-1", "results")
    )


def test_no_two_prefixes_share_a_stream():
    prefixes = ["ecg", "ECG", "a", "A", "a/b", "a_b", "a-b", "é"]
    assert len({Names(prefix).stream("log") for prefix in prefixes}) == len(prefixes)


@pytest.mark.parametrize(
    ("broker", "publish", "cause"),
    [
        ("nats://a", None, "needs --publish"),
        ("mqtt://a", "mqtt://b", "need --broker nats://"),
        (None, "mqtt://b", "need --broker nats://"),
        ("nats://a", "nats://b", "mqtt://HOST"),
        ("nats://a,mqtt://b", "mqtt://b", "nats://HOST"),
    ],
)
def test_addresses_that_do_not_fit_are_named(broker, publish, cause):
    with pytest.raises(ValueError, match=cause):
        describe_brokers(broker, publish, (None,) * 4, None, None)


def test_one_account_serves_both_brokers_unless_the_second_has_its_own(monkeypatch):
    monkeypatch.setenv("STREAMER_PASSWORD", "ours")
    for publish, login in (("mqtt://b", ("me", "ours")), ("mqtt://it:its@b", ("it", "its"))):
        broker, cluster = describe_brokers("nats://a,tls://b:1", publish, ("me", *[None] * 3), 8, 1)
        assert (broker.username, broker.password) == login
        assert (cluster.login.password, cluster.login.tls) == ("ours", True)
        assert str(cluster) == "NATS at a:4222, b:1"


def test_a_cluster_s_devices_have_little_to_replay():
    broker, cluster = describe_brokers("nats://a", "mqtt://b", (None,) * 4, None, None)
    registry, waits_s = DeviceRegistry(ServiceConfig(broker=broker, cluster=cluster), Metrics()), []
    for number in range(200):
        queue = registry.add_stored(DeviceSummary(device=f"bed-{number}"))
        queue.applied = [QueuedEntry(1, 1, arrived=1000.0)]
        waits_s.append(queue.checkpoint_due_at - 1000)
    assert 12 <= min(waits_s) < 13 and 39 < max(waits_s) <= 40


def test_after_a_takeover_live_devices_go_first_and_then_whoever_is_furthest_behind():
    scheduler, queues = Scheduler(), {}
    for name, seq in {"third": 30, "first": 10, "live": 900, "second": 20}.items():
        summary = DeviceSummary(device=name, status="{}", done=100)
        queue = queues[name] = DeviceQueue(summary, is_taken_over=True)
        queue.waiting.append(QueuedEntry.of(seq, 1))
        scheduler.add(queue)
    assert [each.queue.device for each in scheduler.next_batch()] == ["live", "first", "second"]
    assert [each.queue.device for each in scheduler.next_batch()] == ["third"]
    assert not (scheduler.has_work.is_set() or queues["live"].is_taken_over)
