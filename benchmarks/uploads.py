"""Live latency while gateways upload: `python -m benchmarks.uploads [--unpaced] [--mosquitto]`.

Simulated 12-lead devices stream at 500 Hz in real time. After a while, others each upload an hour
of backfill in frames of 10 s. An uploader sends its next frame when the last has its receipt, or
with `--unpaced` as fast as the broker takes them. Latency runs from when the frame that completes a
window was due until its result arrives. The broker and this program share the service's cores.
"""

import argparse
import json
import multiprocessing
import os
import threading
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamer import encode_frame
from tests.brokers import Mosquitto, Peer, Served, wait_for
from tests.support import FS, frames_of, simulated

QUIET_S, UPLOAD_FRAME_S, UPLOADED_S = 75, 10, 3600


class LiveDevices:
    """`latencies` has the time at which each result was due, and how late it came."""

    def __init__(self, port, count):
        self.latencies, self.is_stopped = [], False
        self._count, self._started = count, time.monotonic()
        self._peer = Peer(port, topics=[f"ecg/live-{n}/results" for n in range(count)])
        self._peer.client.on_message = self._on_result
        threading.Thread(target=self._send, daemon=True).start()

    def _due(self, number, second):
        return self._started + 5 * number / self._count + second

    def _send(self):
        frames = frames_of(simulated(60), last=False)
        order = [(self._due(n, s + 1), n, s) for n in range(self._count) for s in range(3600)]
        for due, number, second in sorted(order):
            if self.is_stopped:
                return
            payload = encode_frame(replace(frames[second % 60], index=second * FS), 1.0)
            time.sleep(max(0, due - time.monotonic()))
            self._peer.post(f"live-{number}", "frames", payload)

    def _on_result(self, _client, _data, message):
        result = json.loads(message.payload)
        due = self._due(int(result["device"][5:]), result["end_s"] + 2)
        self.latencies.append((due, time.monotonic() - due))

    def describe(self, name, start, end):
        late_s = [late for due, late in self.latencies if start <= due < end]
        p50, p95, p99 = np.percentile(late_s, [50, 95, 99])
        print(
            f"{name}, {end - start:.0f} s: {len(late_s)} results, mean {np.mean(late_s):.3f} s, "
            f"p50 {p50:.3f} s, p95 {p95:.3f} s, p99 {p99:.3f} s"
        )


def upload(port, count, is_paced):
    """Run in a process of its own, as gateways would on other machines."""
    os.nice(19)
    frames = frames_of(simulated(60, seed=1), UPLOAD_FRAME_S * FS, last=False)
    peer, stored = Peer(port, topics=["ecg/+/receipts"]), dict.fromkeys(range(count), 0)

    def send(number, index):
        frame = frames[index // (UPLOAD_FRAME_S * FS) % len(frames)]
        frame = replace(frame, index=index, backfill=True, receipt=True)
        return peer.post(f"late-{number}", "frames", encode_frame(frame, 1.0))

    def on_receipt(_client, _data, message):
        receipt = json.loads(message.payload)
        number, end = int(receipt["device"][5:]), receipt["stored"][0][1]
        stored[number], is_new = end, end > stored[number]
        if is_paced and is_new and end < UPLOADED_S * FS:
            send(number, end)

    peer.client.on_message = on_receipt
    for index in range(0, 1 if is_paced else UPLOADED_S * FS, UPLOAD_FRAME_S * FS):
        [send(number, index) for number in stored][-1].wait_for_publish(600)
    wait_for(lambda: min(stored.values()) == UPLOADED_S * FS, "the receipts", 1800)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--live", type=int, default=100)
    parser.add_argument("--uploaders", type=int, default=50)
    parser.add_argument("--unpaced", action="store_true")
    parser.add_argument("--mosquitto", action="store_true")
    options = parser.parse_args()
    with TemporaryDirectory() as name, ExitStack() as stack:
        folder, port = Path(name), None
        if options.mosquitto:
            stack.callback((broker := Mosquitto(folder).start()).stop)
            port = broker.port
        service = Served(folder, "--state", folder / "state", "--workers", 2, broker_port=port)
        stack.callback(service.stop)
        live, started = LiveDevices(service.wait_until_ready().port, options.live), time.monotonic()
        time.sleep(QUIET_S)
        began = time.monotonic()
        live.describe("before", started + 20, began - 1)
        arguments = service.port, options.uploaders, not options.unpaced
        uploader = multiprocessing.get_context("spawn").Process(target=upload, args=arguments)
        uploader.start()
        uploader.join()
        uploaded = time.monotonic()
        while service.metric("ecg_backfill_waiting_seconds"):
            time.sleep(2)
        analysed, live.is_stopped = time.monotonic(), True
        time.sleep(2)
        live.describe("during the upload", began, uploaded)
        if analysed - uploaded > 20:
            live.describe("while the rest is analysed", uploaded, analysed)
        late = sum(
            service.metric(f'ecg_late_windows_total{{quality="{q}"}}') for q in ("ok", "poor")
        )
        print(f"{late:.0f} late windows")


if __name__ == "__main__":
    main()
