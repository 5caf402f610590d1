"""Real brokers and real services as processes on loopback, and a client to talk to them."""

import asyncio
import getpass
import http.client
import json
import os
import queue
import random
import shutil
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import closing, suppress
from itertools import cycle, islice
from pathlib import Path

import psutil
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from streamer import Alert, Frame, Monitor, Result, encode_frame
from streamer.cli.service.logins import describe_brokers
from streamer.protocol.events import to_json
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.connection import connected
from streamer.service.backends.jetstream.names import Names
from streamer.service.backends.jetstream.streams import ensure_streams
from streamer.service.config import ServiceConfig
from tests.comparing import as_released, is_released, without_lag
from tests.support import frames_of, push_all, simulated

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parent.parent
OUTPUT = [f"ecg/+/{channel}" for channel in ("results", "alerts", "hrv", "status", "errors")]
OUTPUT += ["ecg/+/receipts", "ecg/+/late_results", "ecg/_service/+"]


def _own_ports():
    """Yield this test process's ports. They lie below those that the kernel hands out, and no
    other test process uses them, so none can be taken between `free_port` and its use."""
    number = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    ports = range(12_000 + number, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)))
    yield from islice(cycle(ports), random.SystemRandom().randrange(len(ports)), None)


_PORTS = _own_ports()


def free_port():
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_for(condition, what, timeout_s=90):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def installed(name):
    program = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    return program or pytest.skip(f"needs {name}")


def fetch(url, headers=None, context=None):
    """Return the status and the text, or None and nothing if nobody answers."""
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    request = urllib.request.Request(url, headers=headers or {})
    try:
        with urllib.request.build_opener(*handlers).open(request, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Mosquitto:
    def __init__(self, folder):
        self.program = installed("mosquitto")
        self.port = free_port()
        self.config = folder / "mosquitto.conf"
        shipped = (ROOT / "deploy" / "mosquitto.conf").read_text()
        self.configure(shipped.replace("1883", "PORT").replace("/var/lib/mosquitto", str(folder)))
        self.process = None

    def configure(self, text):
        user = getpass.getuser()  # as root it would become one who cannot read the test's files
        self.config.write_text(f"user {user}\n" + text.replace("PORT", str(self.port)))

    def forget(self):
        """Delete the sessions and retained messages that it saved when it stopped."""
        self.config.with_name("mosquitto.db").unlink()

    def start(self):
        self.process = subprocess.Popen(
            [self.program, "-c", self.config], stderr=subprocess.DEVNULL
        )
        wait_for(lambda: is_listening(self.port), "mosquitto")
        return self

    def stop(self):
        if self.process:
            self.process.terminate()
            self.process.wait()


class Nats:
    """One nats-server with JetStream, and MQTT on `port`. Pass `**where` to `Served` to use it."""

    def __init__(self, folder):
        self.port, self.url = free_port(), f"nats://127.0.0.1:{free_port()}"
        self.where = {"nats": self.url, "broker_port": self.port}
        self.config = folder / "nats.conf"
        self.config.write_text(
            f"server_name: only\nlisten: {self.url[7:]}\nmax_payload: 8MB\n"
            f'jetstream {{store_dir: "{folder}/jetstream"}}\n'
            f"mqtt {{listen: 127.0.0.1:{self.port}, ack_wait: 2s}}\n"
        )

    def start(self):
        command = [BIN / "nats-server", "--config", self.config]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_for(lambda: is_listening(self.port) and is_listening(int(self.url[17:])), "NATS")
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def use(self, scenario, prefix="ecg", partitions=None):
        """Run a coroutine function on the cluster's streams, which are created if absent."""
        _, cluster = describe_brokers(self.url, "mqtt://unused", (None,) * 4, partitions, None)

        async def run():
            async with connected(cluster, "test") as connection:
                js = JetStream(connection, Names(prefix))
                await ensure_streams(js, ServiceConfig(), cluster)
                return await scenario(js)

        return asyncio.run(run())

    def state(self, stream):
        return self.use(lambda js: js.api("STREAM.INFO", stream))["state"]


class Served:
    """A `streamer serve` process. It uses the embedded broker unless given a `broker_port`. With
    the URL of `nats` as well, it is an instance of a cluster."""

    def __init__(self, folder, *arguments, broker_port=None, scheme="mqtt", nats=None, env=None):
        self.port, self.http = broker_port or free_port(), free_port()
        self.url = f"{scheme}://127.0.0.1:{self.port}"
        where = ["--broker", self.url] if broker_port else ["--listen", f"127.0.0.1:{self.port}"]
        where = ["--broker", nats, "--publish", self.url] if nats else where
        self.command = [BIN / "streamer", "serve", *where, "--http", f"127.0.0.1:{self.http}"]
        self.command += map(str, arguments)
        self.env = os.environ | {"STREAMER_WORKERS": "1"} | (env or {})
        self.log = folder / f"serve-{self.http}.log"
        self.context = None
        self.start()

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, env=self.env)
        return self

    def get(self, route, **headers):
        url = f"{'https' if self.context else 'http'}://127.0.0.1:{self.http}{route}"
        status, text = fetch(url, headers, self.context)
        assert status or self.process.poll() is None, self.log.read_text()
        return status, text

    def ask(self, method, route, body=None, headers=None, source="127.0.0.1"):
        """Return the response, with its `body` read. Nothing is followed or added."""
        connection = http.client.HTTPConnection("127.0.0.1", self.http, 30, (source, 0))
        with closing(connection):
            connection.request(method, route, body, headers or {})
            response = connection.getresponse()
            response.body = response.read()
            return response

    def json(self, route):
        status, text = self.get(route)
        assert status == 200, text
        return json.loads(text)

    def wait_until_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the service", 150)
        return self

    def wait_for_problem(self, cause):
        """Wait until both `/readyz` and the log name the cause."""
        wait_for(lambda: cause in self.get("/readyz")[1], f"/readyz to say {cause!r}")
        wait_for(lambda: cause in self.log.read_text(), f"the log to say {cause!r}")
        assert self.get("/readyz")[0] == 503

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next(
            (float(line.split()[-1]) for line in lines if line.startswith(name + " ")), None
        )

    def children(self, word):
        children = psutil.Process(self.process.pid).children()
        return [child for child in children if word in " ".join(child.cmdline())]

    def workers(self):
        return self.children("streamer.service.")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)


class Peer:
    """A gateway and a consumer in one. With a `session` name, the broker keeps its messages."""

    def __init__(self, port, session="", login=None, context=None, topics=OUTPUT):
        self.messages = []
        answers = queue.SimpleQueue()
        self.client = Client(CallbackAPIVersion.VERSION2, session, clean_session=not session)
        self.client.on_connect = lambda client, _d, _f, reason, _: (
            answers.put(reason) if reason.is_failure else client.subscribe([(t, 1) for t in topics])
        )
        self.client.on_subscribe = lambda *_: answers.put(None)
        self.client.on_message = lambda _c, _d, m: self.messages.append(
            (m.topic, json.loads(m.payload))
        )
        self.client.reconnect_delay_set(0.1, 0.2)
        if login:
            self.client.username_pw_set(*login)
        if context:
            self.client.tls_set_context(context)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        if (refusal := answers.get(timeout=30)) is not None:
            self.close()
            raise ConnectionRefusedError(str(refusal))

    def post(self, device, channel, payload, retain=False, qos=1):
        """Publish without waiting, now or after reconnecting."""
        payload = encode_frame(payload) if isinstance(payload, Frame) else payload
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        return self.client.publish(f"ecg/{device}/{channel}", payload, qos, retain)

    def send(self, device, channel, payload, retain=False):
        self.post(device, channel, payload, retain).wait_for_publish(30)

    def stream(self, device, frames):
        for frame in frames:
            self.send(device, "frames", frame)

    def got(self, device, channel=""):
        start = f"ecg/{device}/{channel}"
        return [message for topic, message in list(self.messages) if topic.startswith(start)]

    def wait(self, device, channel, count=1):
        wait_for(lambda: len(self.got(device, channel)) >= count, f"{count} {channel} of {device}")
        return self.got(device, channel)

    def expect(self, device, events):
        """Wait for these events. They must come in order, perhaps repeated, and no others.

        If some were stored by the first release, only its keys are compared.
        """
        for channel, kind in (("results", Result), ("alerts", Alert)):
            wanted = [event.to_dict() for event in events if isinstance(event, kind)]

            def compared(channel=channel, wanted=wanted):
                got = [without_lag(message) for message in self.got(device, channel)]
                text = as_released if any(map(is_released, got)) else to_json
                return list(dict.fromkeys(map(text, got))), list(map(text, wanted))

            with suppress(AssertionError):
                wait_for(lambda wanted=wanted: len(compared()[0]) >= len(wanted), "all of them")
            got, expected = compared()
            assert got == expected, f"the {channel} of {device}"

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


class Neighbour:
    """A healthy device that streams before, during and after whatever a test does."""

    def __init__(self, peer, name="neighbour", seconds=30, gateway=None):
        self.peer, self.name, self.gateway = peer, name, gateway or peer
        self.frames = frames_of(simulated(seconds, 250), 250, 250)
        self.unsent = list(self.frames)

    def send(self, seconds=10):
        self.gateway.stream(self.name, self.unsent[:seconds])
        del self.unsent[:seconds]

    def __enter__(self):
        self.send()
        return self

    def __exit__(self, failure, *_):
        if not failure:
            self.send(len(self.unsent))
            self.peer.expect(self.name, push_all(Monitor(self.name), self.frames))
            assert self.peer.got(self.name, "errors") == []


def importing(module, folder):
    """Return the environment in which a service and its workers import a module as they start."""
    (folder / "sitecustomize.py").write_text(f"import {module}\n")
    path = [str(folder), str(ROOT), os.environ.get("PYTHONPATH")]
    return {"PYTHONPATH": os.pathsep.join(filter(None, path))}


@pytest.fixture
def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()


@pytest.fixture
def nats(tmp_path):
    yield (server := Nats(tmp_path).start())
    server.stop()


@pytest.fixture(params=["mosquitto", "cluster"])
def where(request):
    """The arguments for `serve` that give each transport and storage."""
    if request.param == "cluster":
        return request.getfixturevalue("nats").where
    return {"broker_port": request.getfixturevalue("mosquitto").start().port}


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
    yield lambda port, **more: peers.append(Peer(port, **more)) or peers[-1]
    for peer in peers:
        peer.close()


@pytest.fixture(scope="module", params=["embedded", "mosquitto", "cluster"])
def service(request, tmp_path_factory):
    """One service for a module's tests, on each kind of broker."""
    folder = tmp_path_factory.mktemp("service")
    kind = {"mosquitto": Mosquitto, "cluster": Nats}.get(request.param)
    broker = kind and kind(folder).start()
    place = broker.where if kind is Nats else {"broker_port": broker and broker.port}
    served = Served(folder, "--workers", 2, "--silent-after", 600, **place)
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
