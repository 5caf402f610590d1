"""The faults of a split network, each made on loopback: dead links, and servers that lag or are
cut off from the others. `benchmarks/split.py` has the real thing."""

import asyncio
import json
import math
import signal
import subprocess
from contextlib import asynccontextmanager

import pytest

from streamer.cli.service.logins import describe_brokers
from streamer.service.backends.jetstream import connection, log, members, probing
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.fencing import FencingToken
from streamer.service.backends.jetstream.history import JetStreamHistory
from streamer.service.backends.jetstream.names import Names
from streamer.service.messages import Outbound
from streamer.service.runtime.tasks import cancel_all, until
from streamer.service.worker.work import WorkResult
from tests.brokers import BIN, free_port, is_listening, wait_for
from tests.cluster.test_state import commit_of, no_damage, take_over

WAIT_S = 20


@pytest.fixture
def other_server():
    """A second server. It has no JetStream, so it answers as one that is cut off from the rest."""
    port = free_port()
    command = [BIN / "nats-server", "--addr", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: is_listening(port), "the second server")
        process.url = f"nats://127.0.0.1:{port}"
        yield process
        process.kill()


@pytest.fixture
def in_order(monkeypatch):
    """Clients try their servers in the order given."""
    monkeypatch.setattr(connection.random, "sample", lambda addresses, _: list(addresses))


@asynccontextmanager
async def joined(*urls):
    _, cluster = describe_brokers(",".join(urls), "mqtt://unused", (None,) * 4, None, None)
    async with connection.connected(cluster, "test") as opened:
        yield JetStream(opened, Names("ecg"))


@asynccontextmanager
async def running(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        await cancel_all([task])


async def clog(js, server):
    """Stop the server, and leave more unsent than the socket takes."""
    server.send_signal(signal.SIGSTOP)
    for _ in range(12):
        await js.client.publish("nobody", bytes(1 << 20))
    await asyncio.sleep(0.05)


def lag(js, monkeypatch, last_seq):
    """From now on, direct reads go to a replica that has nothing after `last_seq`."""
    read_batch = js._read_batch

    async def read_old(stream, request):
        batch, _ = await read_batch(stream, request)
        return [message for message in batch if message.seq <= last_seq], False

    monkeypatch.setattr(js, "_read_batch", read_old)


def test_a_dead_link_with_unsent_data_is_left_for_another_server(nats, other_server, in_order):
    async def use(_):
        async with joined(other_server.url, nats.url) as js:
            await clog(js, other_server)
            await js.client.force_reconnect()  # as unanswered pings do
            assert await until(lambda: js.connection.connected_since < math.inf, WAIT_S)
            assert await js.publish("$ECG.members.me", b"") == 1

    nats.use(use)


def test_closing_a_dead_link_does_not_cancel_the_service(other_server, monkeypatch):
    monkeypatch.setattr(connection, "_CLOSE_S", 0.1)

    async def use():
        async with joined(other_server.url) as js:
            await clog(js, other_server)
            await js.client.force_reconnect()
            await asyncio.sleep(0.05)
        return js.client.is_closed

    assert asyncio.run(use())


def test_a_server_without_jetstream_is_left_for_another(nats, other_server, in_order, monkeypatch):
    monkeypatch.setattr(connection, "_MOVE_AFTER_S", 0.2)

    async def use(_):
        async with joined(other_server.url, nats.url) as js:
            assert await js.publish("$ECG.members.me", b"") == 1

    nats.use(use)


def test_a_consumer_that_sees_nothing_is_replaced_and_is_no_sign_of_silence(nats, monkeypatch):
    monkeypatch.setattr(log, "_PULL_S", 0.1)

    async def use(js):
        read = []
        reader = log.PartitionReader(js, 0, 0, read.append, lambda: True)
        async with running(reader.run()):
            await js.publish("ecg.a.frames", b"first")
            assert await until(lambda: read, WAIT_S)
            (name,) = (await js.api("CONSUMER.NAMES", "log"))["consumers"]
            pause = json.dumps({"pause_until": "2200-01-01T00:00:00Z"}).encode()
            await js.client.request(f"$JS.API.CONSUMER.PAUSE.ECG_LOG.{name}", pause, WAIT_S)
            await js.publish("ecg.a.frames", b"second")
            stored_at, caught_up_at = asyncio.get_running_loop().time(), []
            assert await until(
                lambda: len(read) == 2 or caught_up_at.append(reader.caught_up_at), WAIT_S
            )
        assert [message.payload for message in read] == [b"first", b"second"]
        assert max(caught_up_at) < stored_at

    nats.use(use, partitions=1)


def test_a_lagging_replica_hides_no_alert(nats, monkeypatch):
    texts = [json.dumps({"id": "one", "n": number}) for number in range(5)]

    async def use(js):
        history = JetStreamHistory(js, no_damage)
        for text in texts:
            message = Outbound("a", "alerts", text)
            await history.write([WorkResult(device="a", done=1, messages=[message])])
        lag(js, monkeypatch, 2)
        assert [row.message for row in await history.read("alerts", 99, 9, "a", 0)] == texts[::-1]
        assert [row.message for row in (await history.find_alert("one"))[0]] == texts

    nats.use(use)


def test_a_lagging_replica_cannot_give_an_old_checkpoint(nats, monkeypatch):
    async def use(js):
        state = await take_over(js, "me", 0)
        await state.commit(commit_of(1, b"new"))
        assert await js.get_unchecked("state", "$ECG.state.0.checkpoint.a.0.0") == b"new"
        monkeypatch.setattr(js, "get_unchecked", lambda *_: asyncio.sleep(0, b"old"))
        assert await state.read_checkpoint("a") == b"new"

    nats.use(use)


def test_after_a_break_the_lease_waits_for_the_leader_to_name_the_owners(nats, monkeypatch):
    monkeypatch.setattr(members, "_HEARTBEAT_S", 0.05)

    async def refresh_until_leased(me):
        while not me.has_lease():
            await me.refresh()

    async def use(js):
        me, token = members.Members(js, "me", 1), await FencingToken.acquire(js, 0, "me", 0)
        async with running(me.run()), asyncio.timeout(WAIT_S):
            await refresh_until_leased(me)
            assert me.owners == [(token.seq, "me")]
            lag(js, monkeypatch, token.seq)
            newer = await FencingToken.acquire(js, 0, "other", token.seq)
            await js.client.force_reconnect()
            assert not me.has_lease()
            await refresh_until_leased(me)
            assert me.owners == [(newer.seq, "other")]

    nats.use(use, partitions=1)


@pytest.mark.parametrize(
    ("heartbeat", "has_connection", "goes_on", "is_removed"),
    [
        pytest.param(probing.ANSWERS_PROBES, False, False, True, id="killed"),
        pytest.param(probing.ANSWERS_PROBES, True, False, False, id="paused"),
        pytest.param(probing.ANSWERS_PROBES, False, True, False, id="behind a broken route"),
        pytest.param(b"", False, False, False, id="version 0.1.0"),
    ],
)
def test_only_an_instance_without_connection_and_heartbeats_is_removed_early(
    nats, monkeypatch, heartbeat, has_connection, goes_on, is_removed
):
    monkeypatch.setattr(probing, "_ABSENT_S", 0)

    async def use(js):
        async def get_then_beat(*arguments, get=js.get, **which):
            found = await get(*arguments, **which)
            await js.publish("$ECG.members.other", heartbeat)
            return found

        if goes_on:
            monkeypatch.setattr(js, "get", get_then_beat)
        if has_connection:
            await js.client.subscribe("$ECG.probe.other")
        for name in ("first", "other"):
            await js.publish(f"$ECG.members.{name}", heartbeat)
        await probing.remove_if_gone(js, "other")
        alive = sorted(await js.subjects("members", "$ECG.members.*"))
        assert alive == ["$ECG.members.first", "$ECG.members.other"][: 2 - is_removed]

    nats.use(use)
