"""What counts as being behind, on a made-up clock."""

import asyncio
import json
import logging
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from streamer.service.lateness.behind import Behind
from streamer.service.lateness.busy import Busy, BusyMeter
from streamer.service.lateness.sharing import SharedLateness
from streamer.service.lateness.watch import LatenessWatch
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import DeviceQueue, QueuedEntry
from streamer.service.summary import DeviceSummary

UNIX, FRAME_BYTES = 1_800_000_000, 12_200
IDLE, STARVED = Busy(0.1, 0.0), Busy(1.0, 0.8)


class Ward:
    """Devices whose frames are queued and analysed when the test says so."""

    def __init__(self, *names, shared=None):
        self.now, self.seq, self.changes, self.metrics = 0, 0, [], Metrics()
        self.queues = {n: DeviceQueue(DeviceSummary(device=n, is_online=True)) for n in names}
        self.watch = LatenessWatch(
            self, self.metrics, lambda: self.changes.append(self.now), shared
        )

    @property
    def summaries(self):
        return {name: queue.summary for name, queue in self.queues.items()}

    def send(self, name, frames=1):
        for self.seq in range(self.seq + 1, self.seq + 1 + frames):  # noqa: B020
            self.queues[name].waiting.append(QueuedEntry(self.seq, FRAME_BYTES, self.now))

    def analyse(self, name, frames=1, lag_s=0, in_log_s=0):
        queue = self.queues[name]
        for _ in range(min(frames, len(queue.waiting))):
            entry = queue.waiting.popleft()
            queue.summary = replace(
                queue.summary,
                done=entry.seq,
                version=entry.seq,
                last_frame=entry.seq,
                last_message_at=UNIX + entry.arrived - in_log_s,
                status=json.dumps({"lag_s": lag_s}),
            )

    def tick(self, main=IDLE, stall_s=0):
        self.now += 1 + stall_s
        self.watch.measure(self.now, UNIX + self.now, stall_s, main, IDLE)
        return self.watch.own.delays_s if self.watch.own else {}

    def second(self, name, **how):
        self.send(name)
        self.analyse(name, **how)

    def metric(self, name):
        lines = self.metrics.render().decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(name + " "))


def test_a_stopped_worker_makes_only_its_own_devices_late_until_it_has_caught_up(caplog):
    caplog.set_level(logging.INFO)
    ward, seen = Ward("stuck", "served"), []
    for _ in range(12):
        ward.send("stuck")
        ward.second("served")
        seen.append((ward.tick(), ward.metric("ecg_delay_seconds")))
    assert seen[8:] == [({}, 9), ({"stuck": 10}, 10), ({"stuck": 11}, 11), ({"stuck": 12}, 12)]
    assert ward.metric("ecg_devices_late") == 1 and ward.watch.own.since == UNIX + 10
    ward.analyse("stuck", 12)
    assert [bool(ward.tick()) for _ in range(5)] == [True] * 4 + [False]
    assert (ward.changes, ward.metric("ecg_delay_seconds")) == ([10, 17], 0)
    behind, caught_up = caplog.messages
    assert "1 device are up to 10 s late" in behind and "caught up, after 7 s" in caught_up


def test_a_worker_that_is_too_slow_is_noticed_although_it_makes_progress():
    ward = Ward("bed")
    for second in range(30):
        ward.send("bed")
        ward.analyse("bed", second % 2)
        late = ward.tick()
    assert late == {"bed": 15}


@pytest.mark.parametrize(("frames_a_second", "late"), [(60, {}), (0, {"upload": 70})])
def test_an_upload_is_no_shortage_as_long_as_it_gets_its_turns(frames_a_second, late):
    ward = Ward("upload", "live")
    ward.send("upload", 3600)
    for _ in range(70):
        ward.send("upload")
        ward.analyse("upload", frames_a_second)
        ward.second("live")
        found = ward.tick()
    assert found == late and bool(ward.changes) == bool(late)


def test_a_replay_after_a_worker_s_death_delays_nothing_by_itself():
    ward = Ward("bed")
    ward.send("bed", 3)
    replayed = list(ward.queues["bed"].waiting)
    ward.analyse("bed", 3)
    assert not any(ward.tick() for _ in range(60))
    ward.queues["bed"].waiting.extend(replayed)
    ward.send("bed")
    assert ward.tick() == {} and ward.metric("ecg_delay_seconds") == 1


def test_a_frame_that_was_held_until_its_window_is_not_late():
    ward = Ward("bed")
    ward.tick()
    ward.second("bed", in_log_s=11)
    ward.queues["bed"].last_held_seq = ward.seq
    assert ward.tick() == {}


def test_a_cluster_s_frames_can_wait_in_the_log_before_they_are_read():
    ward = Ward("bed", shared=SharedLateness(None, "a"))
    ward.tick()
    ward.second("bed", in_log_s=25)
    assert ward.tick() == {"bed": 25}


@pytest.mark.parametrize(
    ("main", "lags_s", "late"),
    [
        (STARVED, lambda s: (s // 2, s // 2), {"a": 17, "b": 17}),  # the broker's queue grows
        (IDLE, lambda s: (s // 2, s // 2), {}),  # the network is slow
        (STARVED, lambda s: (0, s), {}),  # one gateway is late
        (STARVED, lambda s: (300, 300), {}),  # the gateways' clocks are wrong
    ],
)
def test_late_signal_counts_only_if_the_main_process_is_its_cause(main, lags_s, late):
    ward = Ward("a", "b")
    for second in range(40):
        for name, lag_s in zip("ab", lags_s(second), strict=True):
            ward.second(name, lag_s=lag_s)
        found = ward.tick(main)
    assert found == late


def test_a_main_process_that_did_not_run_says_so_afterwards():
    assert Ward("bed").tick(stall_s=20) == {"bed": 20}


def test_busy_is_the_time_on_a_core_and_in_wait_for_one(monkeypatch):
    def process(pid, share):
        return SimpleNamespace(pid=pid, cpu_times=lambda: (share * now, 0.0))

    monkeypatch.setattr("streamer.service.lateness.busy._wait_s", lambda pid: (pid == 2) * now / 2)
    meter = BusyMeter()
    for now in range(10):
        found = meter.busiest([process(1, 0.6), process(2, 0.3)], now)
    assert found == pytest.approx((0.8, 0.5))


class Values(dict):
    async def read(self, _kind):
        return dict(self)

    async def write(self, _kind, key, value):
        self.pop(key) if value is None else self.update({key: json.loads(json.dumps(value))})


def test_instances_share_their_late_devices_and_a_dead_one_s_expire():
    async def scenario():
        values = Values(later={"format": 2})
        a, b, c = (SharedLateness(values, name) for name in "abc")
        await a.exchange(Behind(90, {"bed-1": 12}), 100)
        await b.exchange(Behind(95, {"bed-2": 30}), 100)
        await c.exchange(None, 101)
        assert c.elsewhere == Behind(90, {"bed-1": 12, "bed-2": 30})
        await a.exchange(None, 102)
        assert (a.elsewhere, set(values)) == (Behind(95, {"bed-2": 30}), {"later", "b"})
        await c.exchange(None, 121)
        assert (c.elsewhere, set(values)) == (None, {"later"})

    asyncio.run(scenario())
