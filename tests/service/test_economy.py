"""What keeps a frame cheap, and the metrics of what the processes use."""

import select
import socket
import subprocess
import sys

from paho.mqtt.enums import CallbackAPIVersion
from prometheus_client import Histogram

from streamer.protocol.mqtt_client import MqttClient
from streamer.service.messages import Entry
from streamer.service.runtime.histograms import observe_all
from streamer.service.runtime.usage import ProcessUsage
from streamer.service.scheduling.entry_cache import EntryCache
from streamer.service.scheduling.queue import QueuedEntry
from streamer.service.worker.work import WorkResult
from tests.service.test_queues import make_intake


def test_a_device_that_sends_during_its_work_item_stays_live_but_a_backlog_does_not():
    known = {"is_online": True, "status": "{}"}
    registry, _ = make_intake(backlog=known, live=known)
    (scheduler,), queues = registry.schedulers, registry.queues
    for seq, device in enumerate(["backlog"] * 4 + ["live"]):
        registry.enqueue(queues[device], QueuedEntry.of(seq, 100_000))
    batch = scheduler.next_batch()
    registry.enqueue(queues["live"], QueuedEntry.of(5, 100_000))
    for each in batch:
        registry.apply_result(each, WorkResult(device=each.queue.device, done=each.entries[-1].seq))
    assert [each.queue.device for each in scheduler.next_batch()] == ["live", "backlog"]


def test_only_the_newest_entries_stay_in_memory_and_only_until_taken():
    cache = EntryCache(limit_bytes=35_000)
    for first in (0, 10):
        for seq in range(first, first + 10):
            cache.add(Entry(seq, "a", "frames", 0.0, bytes(10_000)))
        assert list(cache.take(range(20))) == [first + 7, first + 8, first + 9]
        assert cache.take(range(20)) == {}


def test_paho_takes_many_messages_from_one_read():
    client, payloads = MqttClient(CallbackAPIVersion.VERSION2), []
    client.on_message = lambda _c, _d, message: payloads.append(message.payload)
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as broker, client.socket() as near:
            broker.sendall(b"".join(b"\x30\x04\x00\x01t" + bytes([n]) for n in range(50)))
            while not payloads:
                client.loop_read()
            assert select.select([near], [], [], 0)[0] == []
            client.is_drained = False
            while not client.is_drained:
                client.loop_read()
    assert payloads == [bytes([n]) for n in range(50)]


def test_a_confirmation_is_reported_once_and_leaves_nothing_behind():
    client, confirmed = MqttClient(CallbackAPIVersion.VERSION2), []
    client.on_publish = lambda _c, _d, mid, *_: confirmed.append(mid)
    with socket.create_server(("127.0.0.1", 0)) as server:
        client.connect(*server.getsockname())
        with server.accept()[0] as broker, client.socket():
            sent = [client.publish("t", qos=1) for _ in range(2)]
            mids = [sent[0].mid, sent[0].mid, 999, sent[1].mid]
            broker.sendall(b"".join(b"\x40\x02" + mid.to_bytes(2) for mid in mids))
            while not sent[1].is_published():
                assert not client.loop_read()
    assert confirmed == [each.mid for each in sent]
    assert not client._out_messages
    assert {"_handle_pubackcomp", "_sock_recv"} <= vars(MqttClient.__base__).keys()


def test_many_values_at_once_fill_a_histogram_as_one_at_a_time_would():
    values = [4.0, 0.25, 1.0, 0.5, 2.0, 1.0]
    at_once, singly = (Histogram("h", "", buckets=(0.1, 1, 2), registry=None) for _ in range(2))
    observe_all(at_once, values)
    for value in values:
        singly.observe(value)
    assert at_once.collect()[0].samples[:-1] == singly.collect()[0].samples[:-1]


def test_a_child_counts_for_its_role_also_after_its_end():
    def figures():
        samples = (sample for family in usage.collect() for sample in family.samples)
        return {each.name: each.value for each in samples if each.labels["role"] == "worker"}

    usage, pipe = ProcessUsage(), subprocess.PIPE
    script = "import time\nx = b'x' * 10**8\nwhile time.process_time() < 0.2: pass\ninput('.')"
    with subprocess.Popen([sys.executable, "-c", script], stdin=pipe, stdout=pipe) as child:
        usage.watch("worker", child.pid)
        child.stdout.read(1)
        during = figures()
        child.communicate(b"\n")
    assert during["ecg_process_resident_bytes"] > 10**8
    assert during["ecg_process_cpu_seconds_total"] > 0.15
    assert figures() == during | {"ecg_process_resident_bytes": 0}
