"""How long a cluster's results pause, and what it loses: `python -m benchmarks.failover EVENT`.

It starts its own servers and two instances on loopback, and streams simulated 12-lead devices over
MQTT in real time. `leader` kills the log's leader among three servers with the shipped settings.
"""

import argparse
import json
import signal
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from streamer import encode_frame
from tests.brokers import Nats, Peer, Served, wait_for
from tests.cluster.servers import Servers, owned
from tests.support import frames_of, simulated

EVENTS = ("kill", "pause", "add", "restart", "leader")
PAUSE_S = 20


def disturb(event, instances, start_instance, servers):
    first = instances[0]
    if event == "kill":
        first.kill()
    elif event == "pause":
        first.process.send_signal(signal.SIGSTOP)
        time.sleep(PAUSE_S)
        first.process.send_signal(signal.SIGCONT)
    elif event == "add":
        start_instance()
    elif event == "restart":
        for instance in instances:
            instance.stop()
            instance.start().wait_until_ready()
    else:
        servers.use(servers.kill_leader)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("event", choices=EVENTS)
    parser.add_argument("--devices", type=int, default=8)
    parser.add_argument("--at", type=int, default=40, help="seconds of signal before the event")
    options = parser.parse_args()
    seconds, devices = options.at + 40, [f"bed-{n}" for n in range(options.devices)]
    payloads = [encode_frame(frame, 1.0) for frame in frames_of(simulated(seconds), last=False)]
    with ExitStack() as stack:
        folder, arguments, login = Path(stack.enter_context(TemporaryDirectory())), [], {}
        servers = (Servers if options.event == "leader" else Nats)(folder).start()
        stack.callback(servers.stop)
        if options.event == "leader":
            arguments, login = [*servers.login, *servers.trust], servers.account

        def start_instance():
            instance = Served(folder, *arguments, **servers.where)
            stack.callback(instance.kill)
            return instance.wait_until_ready()

        instances = [start_instance(), start_instance()]
        wait_for(lambda: owned(instances) == [32, 32], "even shares")
        port, delays, whole = instances[0].port, {}, set()
        gateway = Peer(port, "gateway", topics=["none"], **login)
        consumer = Peer(port, "consumer", topics=["ecg/+/results"], **login)
        started = time.monotonic()

        def note(_client, _data, message):
            result = json.loads(message.payload)
            window = result["device"], result["end_s"]
            offset_s = 5 * devices.index(result["device"]) / len(devices)
            delays.setdefault(window, time.monotonic() - started - offset_s - result["end_s"] - 2)
            if result["coverage"] == 1:
                whole.add(window)

        consumer.client.on_message = note
        event = options.event, instances, start_instance, servers
        (timer := threading.Timer(options.at, disturb, event)).start()
        plan = (
            (s + 1 + 5 * n / len(devices), n, s)
            for s in range(seconds)
            for n in range(len(devices))
        )
        for due_s, number, second in sorted(plan):
            time.sleep(max(0, started + due_s - time.monotonic()))
            gateway.post(devices[number], "frames", payloads[second])
        timer.join()
        time.sleep(5)
    expected = len(devices) * ((seconds - 12) // 5 + 1)
    print(
        f"{options.event}, {len(devices)} devices: {len(delays)} of {expected} windows, "
        f"{len(delays) - len(whole)} with a gap; the latest came {max(delays.values()):.1f} s late"
    )


if __name__ == "__main__":
    main()
