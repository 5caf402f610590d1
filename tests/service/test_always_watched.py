"""An admitted patient is being analysed, or has an open alert that says why not.

The real worker and timers run here on a simulated clock, fed by a simulated gateway.
"""

import json
import random
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from streamer import Frame, Settings, encode_frame
from streamer.service.config import ServiceConfig
from streamer.service.messages import Entry
from streamer.service.metrics import Metrics
from streamer.service.scheduling import queue, timers
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.worker.batch import BatchProcessor
from streamer.service.worker.work import WorkItem
from tests.support import only, simulated

FS, NOON_S = 125, 1_767_614_400
SIGNAL = only(simulated(300, FS), "II")
SETTINGS = Settings(model=None, serial_model=None, hrv_model=None)
UNWATCHED_S = 75
"""The longest time without a judged window or an alert. One fault can take up to 30 s to be
noticed, and can then give way to another."""

EXPLANATIONS = {"device_silent", "gateway_fault", "poor_signal"}
FAULTS = [
    *("loss", "heavy loss", "outage", "drift", "short sessions", "no time", "restart"),
    *("second phone", "refused", "other leads", "stuck", "trickle", "lead off", "last"),
    *("discharge", "new patient", "bad profile", "crash"),
]


class Ward:
    """One device's way through the service, without a broker or a disk."""

    def __init__(self):
        self.now, self.seq, self.checkpoint, self.watched_at = 0.0, 0, None, 0.0
        self.registry = DeviceRegistry(ServiceConfig(), Metrics())
        self.worker, self.entries = BatchProcessor(SETTINGS), {}

    def submit(self, device, kind, payload):
        self.seq += 1
        self.entries[self.seq] = Entry(self.seq, device, kind, NOON_S + self.now, payload)
        queued = queue.QueuedEntry.of(self.seq, len(payload))
        self.registry.enqueue(self.registry.reserve(device, queued), queued)
        return self.seq

    def crash(self):
        self.worker = BatchProcessor(SETTINGS)
        self.registry.rewind(self.registry.schedulers[0], [])

    def tick(self):
        self.now += 1
        own = self.registry.queues["bed"]
        timers.run_timers(ServiceConfig(), self.registry, [own], self.submit, 0, self.now)
        while own.waiting:
            assignment = own.next_assignment()
            item = WorkItem(
                device="bed",
                entries=[self.entries[each.seq] for each in assignment.entries],
                done=own.summary.done,
                checkpoint=self.checkpoint,
                wants_checkpoint=assignment.wants_checkpoint,
            )
            result = self.worker.process(item)
            assert "internal" not in {refusal.code for refusal in result.refusals}
            self.checkpoint = result.checkpoint or self.checkpoint
            self.registry.apply_result(assignment, result)
            results = (json.loads(m.payload) for m in result.messages if m.channel == "results")
            if any(each["quality"]["ok"] for each in results):
                self.watched_at = self.now
        if own.summary.patient is None or EXPLANATIONS & set(own.summary.open_kinds):
            self.watched_at = self.now
        return own.summary


class Gateway:
    def __init__(self, ward, seed):
        self.ward, self.rng = ward, random.Random(seed)
        self.session, self.index, self.patient = "0", 0, 0

    def send(self, kind, payload):
        payload = json.dumps(payload).encode() if isinstance(payload, dict) else payload
        self.ward.submit("bed", kind, payload)

    def begin(self, faults):
        if "discharge" in faults:
            self.send("commands", {"command": "discharge"})
        if "new patient" in faults or not self.patient:
            self.patient += 1
            self.send(
                "profile", {"patient": f"P-{self.patient}", "age": self.rng.choice(["54", "?"])}
            )
        if "bad profile" in faults:
            self.send("profile", b"{")
        if "restart" in faults:
            self.index = 0
        if "last" in faults:
            self.send("frames", encode_frame(replace(self.frame(0, faults), last=True)))
        if "crash" in faults:
            self.ward.crash()

    def frame(self, count, faults):
        return Frame(
            session=self.session,
            index=self.index,
            fs_hz=FS,
            leads=("V1" if "other leads" in faults else "ECG",),
            samples_uv=np.take(SIGNAL, int(self.ward.now * FS) + np.arange(count), 0, mode="wrap"),
            time_us=None if "no time" in faults else round((NOON_S + self.ward.now) * 1e6),
            lead_off="lead off" in faults,
        )

    def second(self, faults):
        if "short sessions" in faults and self.index >= 8 * FS:
            self.session, self.index = str(self.ward.now), 0
        frame = self.frame(FS // 10 if "trickle" in faults else FS, faults)
        self.index += ("stuck" not in faults) * len(frame.samples_uv) + ("drift" in faults)
        lost = max(0.1 * ("loss" in faults), 0.6 * ("heavy loss" in faults), "outage" in faults)
        if self.rng.random() >= lost:
            self.send("frames", encode_frame(frame)[: 50 if "refused" in faults else None])
        if "second phone" in faults:
            other = replace(frame, session="other", index=int(self.ward.now * FS))
            self.send("frames", encode_frame(other))


def play(phases, seed):
    ward = Ward()
    gateway, clock = (
        Gateway(ward, seed),
        SimpleNamespace(monotonic=lambda: ward.now, time=lambda: 0),
    )
    with patch.object(timers, "time", clock), patch.object(queue, "time", clock):
        for faults, seconds in phases:
            gateway.begin(faults)
            for _ in range(seconds):
                gateway.second(faults)
                summary = ward.tick()
                assert ward.now - ward.watched_at <= UNWATCHED_S
                assert summary.patient in (None, f"P-{gateway.patient}")
    return summary


PHASE = st.tuples(st.sets(st.sampled_from(FAULTS), max_size=3), st.integers(5, 100))


@settings(max_examples=60)
@given(st.lists(PHASE, min_size=2, max_size=6), st.integers(0, 99))
@example([({"outage"}, 100), ({"new patient", "refused"}, 100)], 0)
def test_under_any_mix_of_faults_a_patient_is_analysed_or_someone_is_told(phases, seed):
    play(phases, seed)


def test_when_the_faults_end_so_do_the_alerts():
    phases = [({fault}, 40) for fault in FAULTS if fault not in ("bad profile", "new patient")]
    summary = play([*phases, ({"short sessions"}, 9), (set(), 60)], seed=1)
    assert set(summary.open_kinds) == set()
