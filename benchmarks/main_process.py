"""What the main process costs and carries: `python -m benchmarks.main_process --data DATA`.

Simulated devices send 12 leads at 500 Hz in 1 s frames, through Mosquitto, to `streamer serve` with
a state folder and an archive. Its workers are stand-ins that analyse nothing, and answer with
output of the real size. So this says nothing of the capacity of the whole service.

The exit status is 1 if a window is lost or late, or the main process takes more than its share.
"""

import argparse
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import msgpack
import psutil
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks import stand_in_worker
from benchmarks.peer_time import peer_chain_s
from benchmarks.stand_in_worker import FIRST_WINDOW_S, FS_HZ, HOP_S, PERIOD_S
from streamer.protocol.addresses import Broker
from streamer.protocol.frames import encode_frame
from streamer.protocol.mqtt_bulk import BulkMqttClient
from tests.brokers import Mosquitto, Served, importing
from tests.support import frames_of, simulated

TARGET_PEER_MS = 145  # the targets are for a host with this peer chain, and scale with it
FEW_DEVICES_MS, MANY_DEVICES_MS, MANY_DEVICES = 0.2, 0.15, 1000
SIGNAL_BYTES = FS_HZ * 12 * 2
STEP_S = 0.02


class Gateways:
    """All devices share one connection. Their starts are spread over one hop."""

    def __init__(self, url, devices, frame):
        self.sent = self.windows = 0
        self._devices, self._frame = devices, frame
        self._client = client = BulkMqttClient(CallbackAPIVersion.VERSION2)
        client.on_confirmed = lambda _: None
        client.connect_to(Broker.parse(url), 60)
        self._began, self._turns = time.monotonic(), 0

    def send_until(self, end_s):
        while self._turns < end_s * self._devices:
            time.sleep(STEP_S)
            due = int(min(end_s, time.monotonic() - self._began) * self._devices)
            for turn in range(self._turns, due):
                second, device = divmod(turn, self._devices)
                self._send(device, second - device % HOP_S)
            self._turns = due
            self._client.loop_write()
            self._client.loop_read()
        while self._client.want_write():
            time.sleep(STEP_S)
            self._client.loop_write()

    def _send(self, device, second):
        if second >= 0:
            payload = msgpack.packb(self._frame | {"index": second * FS_HZ})
            self._client.send(f"ecg/bed-{device}/frames", payload, False)
            self.sent += 1
            since_first_s = second + 1 - FIRST_WINDOW_S
            self.windows += since_first_s >= 0 and since_first_s % HOP_S == 0


def totals(main, gateways):
    wait_s = int(Path(f"/proc/{main.pid}/schedstat").read_text().split()[1]) / 1e9
    return sum(main.cpu_times()[:2]), wait_s, main.io_counters().write_bytes, gateways.sent


def run(options, folder, stack):
    """Print the figures, and return the CPU in ms a device-second and whether all kept up."""
    payloads = [encode_frame(each, 1.0) for each in frames_of(simulated(2 * PERIOD_S), last=False)]
    sizes = stand_in_worker.record(payloads, folder / "recording")
    print("A result has {} bytes, a checkpoint {} and the archive's files {}".format(*sizes))
    env = importing("benchmarks.stand_in_worker", folder)
    env |= {stand_in_worker.VARIABLE: str(folder / "recording"), "STREAMER_WORKERS": "2"}
    stack.callback((broker := Mosquitto(folder).start()).stop)
    service = Served(folder, "--state", folder / "state", broker_port=broker.port, env=env)
    stack.callback(service.kill)
    main = psutil.Process(service.wait_until_ready().process.pid)
    idle_bytes = main.memory_info().rss

    gateways = Gateways(service.url, options.devices, msgpack.unpackb(payloads[0]))
    gateways.send_until(options.warm_up)
    before = totals(main, gateways)
    gateways.send_until(options.warm_up + options.duration)
    after = totals(main, gateways)
    cpu_s, wait_s, written, device_s = (b - a for a, b in zip(before, after, strict=True))
    device_bytes = (main.memory_info().rss - idle_bytes) / options.devices
    time.sleep(2)

    published = service.metric("ecg_result_latency_seconds_count")
    in_time = service.metric('ecg_result_latency_seconds_bucket{le="1.0"}')
    print(f"{options.devices} devices, over {options.duration} s after {options.warm_up} s:")
    print(f"CPU: {1000 * cpu_s / device_s:.3f} ms a device-second, ", end="")
    print(f"{cpu_s / options.duration:.2f} cores")
    print(f"Written: {written / device_s / 1000:.1f} kB a device-second, ", end="")
    print(f"{written / device_s / SIGNAL_BYTES:.2f} times the signal")
    print(f"Memory: {idle_bytes / 1e6:.0f} MB, and {device_bytes / 1000:.0f} kB a device")
    print(f"Published: {published:.0f} of {gateways.windows} results, 2 s after the last frame")
    print(f"Within 1 s of reading their frame: {in_time / max(1, published):.2%}")
    write_s, writes = (
        service.metric(f'ecg_stage_seconds_{part}{{stage="journal"}}') for part in ("sum", "count")
    )
    print(f"A write to the log took {1000 * write_s / writes:.0f} ms on average, and ", end="")
    print(f"the main process waited for a core for {wait_s / options.duration:.0%} of the time")
    return 1000 * cpu_s / device_s, published == gateways.windows and in_time >= 0.99 * published


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=3000)
    parser.add_argument("--warm-up", type=int, default=120, help="seconds")
    parser.add_argument("--duration", type=int, default=2 * PERIOD_S, help="seconds after that")
    peer = parser.add_mutually_exclusive_group(required=True)
    peer.add_argument("--data", type=Path, help="the databases, to time the peer chain on")
    peer.add_argument("--peer-ms", type=float, help="for a trial: do not time the peer chain")
    options = parser.parse_args()
    with ExitStack() as stack:
        cpu_ms, has_kept_up = run(options, Path(stack.enter_context(TemporaryDirectory())), stack)
    peer_ms = options.peer_ms or 1000 * peer_chain_s(options.data)
    target_ms = MANY_DEVICES_MS if options.devices >= MANY_DEVICES else FEW_DEVICES_MS
    target_ms *= peer_ms / TARGET_PEER_MS
    print(f"Peer chain: {peer_ms:.0f} ms{', as given' * bool(options.peer_ms)}")
    print(f"Target, {target_ms:.3f} ms and all in time: ", end="")
    print("met" if (is_met := has_kept_up and cpu_ms <= target_ms) else "MISSED")
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
