"""The failover benchmark's load: real 12-lead records in real time, and each result's delay."""

import heapq
import json
import math
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import psutil
from scipy.signal import resample_poly

from streamer import Frame, encode_frame, open_recording
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S
from streamer.protocol.leads import TWELVE_LEADS
from tests.brokers import Peer

FS_HZ, HOP_S = 500, 5
_SHORTEST_RECORD_S = 100


def load_signals(data):
    """Return PTB's long records as (samples, 12) at `FS_HZ`, in microvolts."""
    recordings = map(open_recording, sorted(data.glob("ptbdb/*/*.hea")))
    return [
        resample_poly(each.select(TWELVE_LEADS).load(), FS_HZ, round(each.fs_hz), padtype="line")
        for each in recordings
        if each.duration_s >= _SHORTEST_RECORD_S
    ]


class Window(NamedTuple):
    """`due_at` is when the frame that completes it was to be sent, on the monotonic clock."""

    due_at: float
    delay_s: float
    is_whole: bool


class Load:
    """Sends 1 s frames from a thread, and asks for a receipt every 5 s. The records are looped.

    `windows` has the first result of each window, by the device's number and the window's end.
    """

    def __init__(self, signals, port, login):
        self.windows = {}
        self._signals = signals
        self._started_at, self._sent_s, self._next_frames = [], Counter(), []
        self._versions = defaultdict(set)
        self._lock, self._stop = threading.Lock(), threading.Event()
        self._encode = cache(self._encode)
        self._gateway = Peer(port, "gateway", topics=["none"], **login)
        self._consumer = Peer(port, "consumer", topics=["ecg/+/results"], **login)
        self._consumer.client.on_message = self._note
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    @property
    def devices(self):
        return len(self._next_frames)

    @property
    def expected_windows(self):
        first_s = WINDOW_S + LOOK_AHEAD_S
        return sum(max(0, int((sent_s - first_s) // HOP_S) + 1) for sent_s in self._sent_s.values())

    @property
    def differing_windows(self):
        """How many windows of a record have not given the same result on all of its devices."""
        return sum(len(versions) > 1 for versions in self._versions.values())

    def p99_before(self, at, span_s):
        """Return the latency of the results that were due in this span, and came before `at`."""
        came = [w for w in self.windows.copy().values() if at - span_s < w.due_at < at - w.delay_s]
        return np.percentile([each.delay_s for each in came], 99) if came else math.inf

    def resize(self, devices):
        """Stop the newest devices, or start more, spread over one hop."""
        with self._lock:
            self._next_frames = sorted(sorted(self._next_frames, key=lambda f: f[1])[:devices])
            first, now = len(self._started_at), time.monotonic()
            new = range(first, first + devices - self.devices)
            for position, number in enumerate(new):
                self._started_at.append(now + HOP_S * position / len(new))
                heapq.heappush(self._next_frames, (self._started_at[number] + 1, number))

    def stop_sending(self):
        self._stop.set()
        self._thread.join()

    def close(self):
        self.stop_sending()
        self._gateway.close()
        self._consumer.close()

    def _send(self):
        while not self._stop.wait(0.005):
            with self._lock:
                while self._next_frames and self._next_frames[0][0] <= time.monotonic():
                    due_at, number = self._next_frames[0]
                    heapq.heapreplace(self._next_frames, (due_at + 1, number))
                    payload = self._encode(number % len(self._signals), self._sent_s[number])
                    self._gateway.post(f"bed-{number}", "frames", payload)
                    self._sent_s[number] += 1

    def _encode(self, record, second):
        signal, index = self._signals[record], second * FS_HZ
        samples = signal.take(range(index, index + FS_HZ), axis=0, mode="wrap")
        layout = {"session": "s", "index": index, "fs_hz": FS_HZ, "leads": TWELVE_LEADS}
        return encode_frame(Frame(samples_uv=samples, receipt=second % 5 == 0, **layout), 1.0)

    def _note(self, _client, _data, message):
        result = json.loads(message.payload)
        number, end_s = int(result["device"].removeprefix("bed-")), result["end_s"]
        due_at = self._started_at[number] + end_s + LOOK_AHEAD_S
        window = Window(due_at, time.monotonic() - due_at, result["coverage"] == 1)
        self.windows.setdefault((number, end_s), window)
        nameless = message.payload.replace(result["device"].encode(), b"")
        self._versions[number % len(self._signals), end_s].add(hash(nameless))


def busy_cores(instances, span_s):
    """Wait, and return the cores that each process of the benchmark has kept busy, by role."""
    mains = {instance.process.pid for instance in instances}

    def role_of(process):
        if process.pid in mains:
            return "main"
        return "worker" if process.ppid() in mains else "NATS" if process != own else "load"

    def used_s():
        found = {}
        for process in (own, *own.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                found[role_of(process), process.pid] = sum(process.cpu_times()[:2])
        return found

    own, busy = psutil.Process(), defaultdict(list)
    before = used_s()
    time.sleep(span_s)
    for (role, pid), seconds in used_s().items():
        busy[role].append((seconds - before.get((role, pid), 0)) / span_s)
    return busy
