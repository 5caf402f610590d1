"""The load test's arithmetic, without a broker or a clock."""

from types import SimpleNamespace

import numpy as np
import pytest

from device_sim.load.delays import DelayHistogram
from device_sim.load.plan import Plan, Sender, schedule
from device_sim.load.ramp import find_capacity
from device_sim.load.receipts import ReceiptTracker
from device_sim.load.report import Limits, Simulator, find_failures
from device_sim.load.scraper import Scrape
from device_sim.load.signals import LoopedSignal
from device_sim.load.tracker import WindowTracker
from device_sim.load.usage import measure_usage
from device_sim.synthetic import Patient
from streamer import Monitor, Result, Settings, decode_frame


def make_plan(fs_hz=250, **more):
    signal = LoopedSignal(Patient().record(7, fs_hz).select(["II"]))
    return Plan(**{"signals": [signal], "devices": 1, "duration_s": 30} | more)


@pytest.mark.parametrize(
    ("fs_hz", "frame_s", "hop_s", "duration_s"),
    [(500, 1, 5, 30), (128.5, 0.33, 1.7, 21), (250, 9, 2, 20), (360, 0.25, 10, 10)],
)
def test_it_expects_the_windows_of_a_monitor_from_the_same_frames(
    fs_hz, frame_s, hop_s, duration_s
):
    plan = make_plan(fs_hz, devices=2, frame_s=frame_s, hop_s=hop_s, duration_s=duration_s)
    sender, monitor, found = Sender(plan, 1), Monitor("a", Settings(hop_s=hop_s, model=None)), []
    for due_s, _ in schedule(plan, [sender]):
        events = monitor.push(decode_frame(sender.next_frame(0)))
        found += [due_s for event in events if isinstance(event, Result)]
        assert sender.count_windows(sender.sent) == len(found)
    assert found and sender.is_finished
    assert [sender.completed_s(number) for number in range(len(found))] == pytest.approx(found)


def test_frames_and_windows_are_spread_evenly():
    plan = make_plan(devices=500)
    senders = [Sender(plan, number) for number in range(500)]
    times_s = [due_s for due_s, _ in schedule(plan, senders)]
    assert times_s == sorted(times_s) and len(times_s) == 500 * 30
    frames = np.histogram(times_s, 50, (10, 15))[0]
    windows = np.histogram([sender.completed_s(0) for sender in senders], 50, (12, 17))[0]
    assert set(frames) <= set(range(45, 56)) and set(windows) <= set(range(8, 13))


@pytest.mark.parametrize(
    ("options", "spread_s"),
    [
        ({"duration_s": 30}, 5),
        ({"duration_s": 600}, 60),
        ({"duration_s": 86_400}, 300),
        ({"stagger_s": 23}, 20),
        ({"stagger_s": 2}, 2),
    ],
)
def test_starts_are_staggered_and_windows_stay_spread_over_the_hop(options, spread_s):
    plan = make_plan(devices=1200, **options)
    starts_s = np.array([plan.offset_s(number) for number in range(1200)])
    assert plan.spread_s == spread_s and starts_s.min() >= 0 and starts_s.max() < spread_s
    for values_s, span_s in ((starts_s, spread_s), (starts_s % 5, min(spread_s, 5))):
        assert np.histogram(values_s, 10, (0, span_s))[0] == pytest.approx(120, abs=4)


def test_without_a_stagger_all_devices_start_at_once():
    plan = make_plan(devices=3, stagger_s=0)
    due_s = [at_s for at_s, _ in schedule(plan, [Sender(plan, number) for number in range(3)])]
    assert due_s == sorted([*range(1, 31)] * 3)


def test_a_hole_in_the_receipts_fails_the_run_and_each_request_is_timed():
    sender = Sender(make_plan(duration_s=12), 0)
    tracker, asking = ReceiptTracker([sender]), []
    while not sender.is_finished:
        if decode_frame(sender.next_frame(0)).receipt:
            asking.append(sender.sent)
            tracker.add_request(sender)
    assert asking == [5, 10, 12]

    def answer(stored, at_s, **more):
        tracker.add_receipt("load-1", {"session": sender.session, "stored": stored} | more, at_s)
        receipts, windows = (
            tracker.receipts(),
            SimpleNamespace(expected=1, received=1, lost=0, unexpected=0),
        )
        simulator = SimpleNamespace(kept_up=True)
        return receipts, find_failures(windows, None, simulator, Limits(), receipts)

    for wrong in ({"session": "of an earlier run"}, {"stored": "all"}):
        _, (failure,) = answer(**{"stored": [[0, 3000]], "at_s": 1} | wrong)
        assert failure.startswith("3000 of 3000 samples have no receipt: let the account")
    answer([[0, 1250]], 5.25)
    receipts, failures = answer([[0, 1250], [1500, 3000]], 12.5)
    assert (receipts.asked, receipts.answered, list(tracker.awaited)) == (3, 3, ["load-1"])
    assert (receipts.latency_s.p50, receipts.latency_s.max) == pytest.approx((0.5, 2.5), rel=0.01)
    assert failures == ["250 of 3000 samples have no receipt"]
    assert answer([], 13, archive=False)[1] == [] and not tracker.awaited
    receipts, failures = answer([[0, 3000]], 14)
    assert (receipts.samples_missing, failures) == (0, [])
    empty = decode_frame(sender.asking_frame(0))
    assert (len(empty.samples_uv), empty.backfill, empty.receipt) == (0, True, True)


def test_a_duplicate_or_another_devices_result_does_not_make_up_for_a_lost_window():
    plan = make_plan(duration_s=20)
    sender = Sender(plan, 0)
    tracker = WindowTracker(plan, [sender])
    while not sender.is_finished:
        sender.next_frame(0)
    own = {"session": sender.session, "score": 0.1}
    for device, result in (
        ("load-1", own | {"start_s": 0}),
        ("load-1", own | {"start_s": 0.0}),
        ("load-1", own | {"start_s": 10.0, "score": None}),
        ("load-1", own | {"start_s": 5.0, "session": "of an earlier run"}),
        ("bed-7", own | {"start_s": 5.0}),
        *(("load-1", own | {"start_s": odd}) for odd in (4.0, 15.0, "5", float("nan"))),
    ):
        tracker.add_result(device, result, at_s=20.5)
    windows = tracker.windows()
    assert (windows.expected, windows.received, windows.lost) == (3, 2, 1)
    assert (windows.duplicates, windows.unexpected, windows.scored) == (1, 4, 1)
    assert windows.first_lost == [{"device": "load-1", "session": sender.session, "start_s": 5}]
    latency_s = tracker.latency.percentiles()
    assert (latency_s.p50, latency_s.max) == pytest.approx((0.5, 8.5), rel=0.01)

    simulator = Simulator(
        frames_planned=20,
        frames_sent=20,
        cpu_cores=0,
        stolen_cores=0,
        lateness_s=None,
        kept_up=True,
    )
    for p99_s, is_too_slow in ((None, False), (9, False), (8, True)):
        failures = find_failures(windows, latency_s, simulator, Limits(p99_s=p99_s))
        assert any("p99" in failure for failure in failures) == is_too_slow


def test_percentiles_are_never_too_low():
    delays, values_s = DelayHistogram(), np.random.default_rng(0).lognormal(-3, 1, 5000)
    for value_s in values_s:
        delays.add(value_s)
    for percent, found_s in zip(
        (50, 90, 99, 100), vars(delays.percentiles()).values(), strict=True
    ):
        assert 1 <= found_s / np.percentile(values_s, percent, method="inverted_cdf") <= 1.01


@pytest.mark.parametrize(("leak_mb_per_s", "is_flat"), [(0, True), (0.5, False)])
def test_usage_is_of_the_steady_part_and_of_every_process(leak_mb_per_s, is_flat):
    def scrape(at_s):
        busy_s = np.clip(at_s, 17, 200) - 17
        worker_mb = 200 + 50 * (at_s > 5) + leak_mb_per_s * at_s
        return Scrape(
            at=at_s,
            frames=at_s,
            cpu_s={"main": 0.1 * busy_s, "worker": 0.3 * busy_s, "broker": 0.2 * busy_s},
            resident_bytes={"main": 70e6, "worker": worker_mb * 1e6, "broker": 20e6},
            written_bytes={"main": 3e6 * busy_s},
        )

    plan = make_plan(devices=100, duration_s=200, stagger_s=5)
    usage = measure_usage(plan, scrape(0), [scrape(at_s) for at_s in range(210)], start=0)
    assert (usage.from_s, usage.to_s, usage.memory.is_flat) == (17, 200, is_flat)
    expected = {"main": 1, "worker": 3, "service": 4, "broker": 2, "total": 6}
    assert usage.cpu_ms_per_device_s == pytest.approx(expected)
    assert usage.written_kb_per_device_s["service"] == pytest.approx(30)
    assert usage.memory.per_device_mb["service"] == pytest.approx(0.5 + 2.09 * leak_mb_per_s)
    with pytest.raises(ValueError, match="restarted"):
        measure_usage(plan, scrape(0), [scrape(100), scrape(20)], start=0)


@pytest.mark.parametrize(
    ("true_capacity", "max_steps", "tried", "capacity"),
    [
        (700, 10, [100, 200, 400, 800, 600, 700, 750], 700),
        (30, 10, [100, 50, 25, 37, 31, 28, 29], 29),
        (0, 10, [100, 50, 25, 12, 6, 3, 1], 0),
        (5000, 10, [100, 200, 400, 800, 1000], 1000),
        (5000, 2, [100, 200], 200),
    ],
)
def test_a_ramp_closes_in_on_the_capacity_within_its_bounds(
    true_capacity, max_steps, tried, capacity
):
    def step(devices):
        return SimpleNamespace(devices=devices, passed=devices <= true_capacity, failures=[]), None

    found = find_capacity(step, 100, 1000, max_steps)
    assert ([each.devices for each in found.steps], found.capacity) == (tried, capacity)
    assert found.passed == (capacity > 0)
