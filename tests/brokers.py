"""Real brokers and real services as processes on loopback, and a client to talk to them."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import psutil
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamer import encode_frame

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, what, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder):
        self.program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        if not self.program:
            pytest.skip("needs mosquitto")
        self.port = free_port()
        self.config = folder / "mosquitto.conf"
        shipped = (ROOT / "deploy" / "mosquitto.conf").read_text()
        self.config.write_text(shipped.replace("1883", str(self.port)))
        self.process = None

    def start(self):
        self.process = subprocess.Popen(
            [self.program, "-c", self.config], stderr=subprocess.DEVNULL
        )
        wait_for(lambda: is_listening(self.port), "mosquitto")

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()


class Served:
    """`streamer serve`, with the embedded broker unless given the port of another."""

    def __init__(self, folder, *arguments, broker_port=None):
        self.port, self.http = broker_port or free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        where = ["--broker", self.url] if broker_port else ["--listen", f"127.0.0.1:{self.port}"]
        self.log = folder / f"serve-{self.http}.log"
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [BIN / "streamer", "serve", *where, "--http", f"127.0.0.1:{self.http}", *arguments],
                stderr=log,
            )

    def get(self, route):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{self.http}{route}", timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, ""
        except OSError:
            assert self.process.poll() is None, self.log.read_text()
            return None, ""

    def wait_until_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the service", 150)
        return self

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return float(next(line for line in lines if line.startswith(name + " ")).split()[-1])

    def children(self, word):
        children = psutil.Process(self.process.pid).children()
        return [child for child in children if word in " ".join(child.cmdline())]

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


class Peer:
    """A gateway and a consumer in one."""

    def __init__(self, port):
        self.messages = []
        subscribed = threading.Event()
        channels = ["results", "alerts", "hrv", "status", "errors"]
        topics = [(f"ecg/+/{channel}", 1) for channel in channels] + [("ecg/_service/+", 1)]
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe(topics)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _c, _d, m: self.messages.append(
            (m.topic, json.loads(m.payload))
        )
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def send(self, device, channel, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.client.publish(f"ecg/{device}/{channel}", payload, 1, retain).wait_for_publish(30)

    def stream(self, device, frames):
        for frame in frames:
            self.send(device, "frames", encode_frame(frame))

    def got(self, device, channel=""):
        start = f"ecg/{device}/{channel}"
        return [message for topic, message in list(self.messages) if topic.startswith(start)]

    def wait(self, device, channel, count=1):
        wait_for(lambda: len(self.got(device, channel)) >= count, f"{count} {channel} of {device}")
        return self.got(device, channel)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


@pytest.fixture
def serve(tmp_path):
    started = []

    def start(*arguments, **where):
        started.append(Served(tmp_path, *arguments, **where))
        return started[-1]

    yield start
    for service in started:
        service.stop()


@pytest.fixture
def connect():
    peers = []
    yield lambda port: peers.append(Peer(port)) or peers[-1]
    for peer in peers:
        peer.close()


@pytest.fixture(scope="module", params=["embedded", "mosquitto"])
def service(request, tmp_path_factory):
    """One service for a module's tests, on each kind of broker."""
    folder = tmp_path_factory.mktemp("service")
    broker = Mosquitto(folder) if request.param == "mosquitto" else None
    if broker:
        broker.start()
    served = Served(folder, "--workers", "2", broker_port=broker and broker.port)
    try:
        yield served.wait_until_ready()
    finally:
        status = served.stop()
        if broker:
            broker.stop()
    assert status == 0
    assert "Traceback" not in served.log.read_text()


@pytest.fixture
def peer(service, connect):
    return connect(service.port)
