"""What differs between brokers: persistence, limits on queues, WebSocket and client ids."""

import json
import re
import signal
import subprocess
from contextlib import nullcontext

import pytest
from paho.mqtt.client import _WebsocketWrapper
from typer.testing import CliRunner

from device_sim.cli import app as simulator
from device_sim.load.connection import open_connection
from streamer.config.credentials import describe_login
from streamer.protocol.addresses import Broker
from streamer.protocol.websocket import masked_frame
from streamer.service.config import ServiceConfig
from streamer.service.ingest.queue_limit import INFO, limit_queues
from streamer.service.runtime.folder import open_state_folder
from tests.brokers import BIN, ROOT, Nats, Neighbour, free_port, is_listening, wait_for
from tests.rabbitmq import rabbitmq
from tests.service.test_security import make_secrets

MB = 1 << 20


def test_a_clean_restart_of_mosquitto_keeps_the_frames_of_a_stopped_service(
    mosquitto, serve, connect, tmp_path
):
    options = "--state", tmp_path / "state", "--client-id", "ward3"
    service = serve(*options, broker_port=mosquitto.start().port).wait_until_ready()
    with Neighbour(peer := connect(mosquitto.port, session="peer")) as neighbour:
        service.stop()
        neighbour.send(15)
        mosquitto.stop()
        assert b"ward3" in mosquitto.config.with_name("mosquitto.db").read_bytes()
        mosquitto.start()
        service.start()
        wait_for(peer.client.is_connected, "the gateway")


def fill(peer, numbers):
    for number in numbers:
        peer.send("filler", "results", {"n": number, "text": "x" * 50_000})


def kept_for(connect, port, newest):
    """Return the numbers of the filler's messages that the abandoned session still has."""
    peer = connect(port, session="gone")
    wait_for(lambda: any(m["n"] == newest for m in peer.got("filler")), "the newest message")
    return sorted({message["n"] for message in peer.got("filler")})


def test_the_embedded_broker_limits_an_old_abandoned_session_and_keeps_frames(
    serve, connect, tmp_path
):
    service = serve("--state", tmp_path / "state").wait_until_ready()
    connect(service.port, session="gone").close()
    fill(connect(service.port, topics=["none"]), range(60))
    service.stop()
    service.command += ["--max-broker-queue-mb", "1"]
    service.start().wait_until_ready()
    wait_for(lambda: "at most 1 MB" in service.log.read_text(), "the limit")
    with Neighbour(peer := connect(service.port, session="peer")) as neighbour:
        service.process.send_signal(signal.SIGSTOP)  # so the next frames are only in the stream
        try:
            neighbour.send(15)
        finally:
            service.kill()
        service.start().wait_until_ready()
        wait_for(peer.client.is_connected, "the gateway")
    assert 10 < len(kept_for(connect, service.port, 59)) <= MB // 50_000


def test_a_cluster_limits_an_abandoned_session_but_keeps_a_limit_that_exists(nats, serve, connect):
    async def stream(js, *limit):
        if limit:
            await limit_queues(lambda: nullcontext(js.client), *limit)
        return json.loads((await js.client.request(INFO, timeout=30)).data)

    connect(nats.port, session="gone").close()
    fill(peer := connect(nats.port, topics=["none"]), range(60))
    assert nats.use(stream)["state"]["bytes"] > 2 * MB
    service = serve("--max-broker-queue-mb", 1, **nats.where)
    wait_for(lambda: "at most 1 MB" in service.log.read_text(), "the limit")
    fill(peer, range(60, 120))
    assert nats.use(stream)["state"]["bytes"] <= MB
    assert kept_for(connect, nats.port, 119) == list(range(100, 120))

    assert nats.use(lambda js: stream(js, 8 * MB, False))["config"]["max_bytes"] == MB
    beyond_the_disk = 1 << 60
    reduced = nats.use(lambda js: stream(js, beyond_the_disk, True))["config"]["max_bytes"]
    assert MB < reduced < beyond_the_disk


def test_kubernetes_starts_lame_duck_mode_and_sigterm_does_not_cut_it_short(nats, connect):
    manifest = (ROOT / "deploy/kubernetes/nats.yaml").read_text()
    (hook,) = re.findall(r"preStop: \{exec: \{command: \[/(.*?)\]", manifest)
    program, *arguments = hook.replace("=1", f"={nats.process.pid}").split(", ")
    peer = connect(nats.port)
    subprocess.run([BIN / program, *arguments], check=True)
    wait_for(
        lambda: not is_listening(int(nats.url.rpartition(":")[2])), "new clients to be refused"
    )
    nats.process.terminate()
    peer.post("a", "errors", {}, qos=0)
    assert peer.wait("a", "errors") and nats.process.poll() is None
    nats.process.kill()


def test_the_service_and_the_load_test_s_connection_work_over_wss(serve, connect, tmp_path):
    secrets, port, server = make_secrets(tmp_path / "secrets"), free_port(), Nats(tmp_path)
    tls = f'tls {{cert_file: "{secrets}/broker.crt", key_file: "{secrets}/broker.key"}}'
    with server.config.open("a") as config:
        config.write(f"websocket {{listen: 127.0.0.1:{port}, {tls}}}\n")
    url, ca_file = f"wss://127.0.0.1:{port}/mqtt", secrets / "ca.crt"
    login = "--broker", url, "--ca-file", ca_file
    try:
        service = serve(*login, broker_port=server.start().port).wait_until_ready()
        with Neighbour(peer := connect(server.port)):
            assert f"subscribed at {url}" in service.log.read_text()
        with open_connection(describe_login(url, None, None, ca_file, None)) as load:
            load.publish("ecg/large/frames", bytes(2 * MB))
            assert load.wait_until(lambda: not load.unconfirmed, 30)
        assert peer.wait("large", "errors")[0]["code"] == "too_large"
        service.stop()
    finally:
        server.stop()


def test_rabbitmq_keeps_a_session_and_speaks_websocket(serve, connect, tmp_path):
    with rabbitmq(tmp_path) as node:
        url = f"ws://127.0.0.1:{node.websocket_port}"
        options = "--state", tmp_path / "state", "--broker", f"{url}/ws"
        service = serve(*options, broker_port=node.port).wait_until_ready()
        with Neighbour(peer := connect(node.port)) as neighbour:
            service.stop()
            neighbour.send(15)
            service.start().wait_until_ready()
        replay = ["replay", "--speed", "0", "--duration", "10", "--broker"]
        assert CliRunner().invoke(simulator, [*replay, f"{url}/ws"]).exit_code == 0
        assert peer.wait("sim-1", "results")[0]["end_s"] == 10
        assert "check the port and the path" in CliRunner().invoke(simulator, [*replay, url]).stderr
        service.stop()


@pytest.mark.parametrize("size", [0, 5, 125, 126, 65_535, 65_536])
def test_a_websocket_frame_has_paho_s_header_and_unmasks_to_its_data(size):
    data = bytes(n % 251 for n in range(size))
    frame = masked_frame(_WebsocketWrapper.OPCODE_BINARY, data)
    theirs = _WebsocketWrapper._create_frame(None, _WebsocketWrapper.OPCODE_BINARY, bytearray(data))
    start = len(frame) - size
    assert (len(frame), frame[: start - 4]) == (len(theirs), theirs[: start - 4])
    assert bytes(b ^ frame[start - 4 + n % 4] for n, b in enumerate(frame[start:])) == data


def test_a_new_folder_has_a_client_id_that_every_broker_must_accept(tmp_path):
    with open_state_folder(tmp_path) as folder:
        assert re.fullmatch(r"[0-9a-zA-Z]{1,23}", folder.identity.client_id)
    with open_state_folder(tmp_path) as again:
        assert again.identity == folder.identity


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"client_id": "a"}, "needs --broker"),
        ({"client_id": "a b", "broker": Broker.parse("mqtt://localhost")}, "without spaces"),
        ({"client_id": "", "broker": Broker.parse("mqtt://localhost")}, "1 to 128"),
        ({"max_broker_queue_mb": 0.5}, "at least 1"),
    ],
)
def test_unusable_settings_name_their_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        ServiceConfig(**settings)
