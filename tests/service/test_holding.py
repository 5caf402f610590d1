"""Frames that are held back for a later work item, with a real worker and a simulated clock."""

import json
import random
from dataclasses import replace
from types import SimpleNamespace

import msgpack
import pytest

from streamer import Settings, encode_frame
from streamer.service.config import ServiceConfig
from streamer.service.messages import Entry
from streamer.service.metrics import Metrics
from streamer.service.scheduling import queue, registry, timers
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.work import WorkItem
from tests.support import frames_of, only, simulated

SIGNAL = only(simulated(120, 250), "II")


class Service:
    """`output` has all that the worker has answered but receipts, with the time at which it did."""

    def __init__(self, monkeypatch, holds=True, hop_s=5.0, silent_s=30.0):
        self.now, self.seq, self.holds = 1000.0, 0, holds
        self.entries, self.output, self.items, self.checkpoints = {}, [], [], []
        self.receipts_at = []
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now)
        for module in (queue, registry, timers):
            monkeypatch.setattr(module, "time", clock)
        self.config = ServiceConfig(monitor=Settings(hop_s=hop_s), silent_s=silent_s)
        self.registry = registry.DeviceRegistry(self.config, Metrics())
        self.worker = BatchProcessor(self.config.monitor)

    def submit(self, device, kind, payload):
        self.seq += 1
        entry = self.entries[self.seq] = Entry(self.seq, device, kind, self.now, payload)
        own = self.registry.reserve(device, queued := queue.QueuedEntry.of(self.seq, len(payload)))
        if self.holds:
            self.registry.offer(own, queued, entry)
        else:
            self.registry.enqueue(own, queued)
        return self.seq

    def work(self):
        for assignment in self.registry.schedulers[0].next_batch():
            entries = [self.entries[each.seq] for each in assignment.entries]
            item = WorkItem("bed", entries, wants_checkpoint=assignment.wants_checkpoint)
            self.registry.apply_result(assignment, result := self.worker.process(item))
            self.items.append(len(entries))
            self.checkpoints += [self.now] * bool(result.checkpoint)
            said = [each.payload for each in result.messages] + result.refusals
            self.receipts_at += [self.now] * len(result.receipts)
            self.output += [(self.now, each) for each in said]

    def wait(self, seconds):
        for _ in range(round(seconds * 4)):
            self.now += 0.25
            queues = self.registry.queues.values()
            timers.run_timers(self.config, self.registry, queues, self.submit, 0, self.now)
            self.work()

    def play(self, steps):
        for wait_s, kind, payload in steps:
            self.wait(wait_s)
            self.submit("bed", kind, payload)
            self.work()
        return self


def plain(seconds, size=250):
    frames = frames_of(SIGNAL[: seconds * 250], size, 250, ("II",), last=False)
    return [(size / 250, "frames", encode_frame(each, 1.0)) for each in frames]


def troubled(rng):
    """Yield a stream with every kind of thing that needs an answer, at random places."""
    size, battery_pc = rng.choice([125, 250, 375]), 50
    for frame in frames_of(SIGNAL, size, 250, ("II",)):
        battery_pc = rng.choice([10, 50]) if rng.random() < 0.04 else battery_pc
        frame = replace(frame, battery_pc=battery_pc)
        fields, wait_s = msgpack.unpackb(encode_frame(frame, 1.0)), size / 250
        match rng.randrange(90):
            case 0:
                continue
            case 1:
                wait_s = rng.choice([4, 9, 35])
            case 2:
                yield 0, "frames", msgpack.packb(fields)
            case 3:
                yield 0, "frames", rng.choice([b"", b"\xc1", b"\x91" * 5000, b"\x81\xa1\xff\x01"])
            case 4:
                yield 0, "events", b'{"event": "symptom"}'
            case 5:
                yield 0, "commands", b'{"command": "discharge"}'
            case 6 | 7 | 8 | 9 | 10 | 11:
                odd = [{"receipt": True}, {"backfill": True}, {"fs": 500}, {"lead_off": ["V9"]}]
                odd += [{"samples": b"odd"}, {"time_us": 2**63}, {"v": 2}, {"session": "other"}]
                fields |= rng.choice(odd)
        yield wait_s, "frames", msgpack.packb(fields)


@pytest.mark.parametrize("seed", range(12))
def test_holding_changes_nothing_and_delays_only_receipts(monkeypatch, seed):
    rng = random.Random(seed)
    steps, options = list(troubled(rng)), (rng.choice([2.5, 5.0, 10.0]), rng.choice([8.0, 30.0]))
    prompt = Service(monkeypatch, False, *options).play(steps)
    holding = Service(monkeypatch, True, *options).play(steps)
    last_s = holding.now - 2.5
    assert holding.output == prompt.output
    for at in prompt.receipts_at:
        assert any(at <= held_at <= at + 2.5 for held_at in holding.receipts_at) or at > last_s
    assert len(holding.items) < len(prompt.items)


def test_a_steady_device_takes_one_work_item_a_window_checkpoints_included(monkeypatch):
    service = Service(monkeypatch).play(plain(117))
    assert service.items == [1] * 12 + [5] * 21
    assert service.checkpoints


@pytest.mark.parametrize(
    ("asking_s", "answered_s", "items"),
    [([15], [17], [5]), ([13], [15.5], [3, 2]), ([11, 14], [11, 14], [2, 3])],
)
def test_a_receipt_waits_briefly_for_the_window_unless_the_gateway_asks_often(
    monkeypatch, asking_s, answered_s, items
):
    steps = plain(17)
    for second in asking_s:
        fields = msgpack.unpackb(steps[second - 1][2]) | {"receipt": True}
        steps[second - 1] = (1, "frames", msgpack.packb(fields))
    service = Service(monkeypatch).play(steps)
    assert service.items[12:] == items
    assert [at - 1000 for at in service.receipts_at] == answered_s


def test_a_held_frame_is_no_backlog_and_goes_on_when_its_device_stops(monkeypatch):
    service = Service(monkeypatch).play(plain(15))
    own = service.registry.queues["bed"]
    assert (own.summary.done, len(own.waiting), service.registry.backlog_bytes) == (12, 0, 0)
    service.wait(3)
    assert (own.summary.done, service.registry.backlog_bytes) == (15, 0)
    service.wait(30)
    at, alert = service.output[-1]
    assert (at, json.loads(alert)["kind"]) == (1045, "device_silent")


def test_a_request_for_the_device_takes_its_held_frames_along(monkeypatch):
    service = Service(monkeypatch).play((steps := plain(17))[:14])
    service.registry.schedule(service.registry.queues["bed"])
    service.work()
    assert service.play(steps[14:]).items[12:] == [2, 3]
