"""A RabbitMQ node with its files in one folder, which listens only on loopback."""

import os
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.brokers import free_port, installed, is_listening, wait_for

# Debian's script on the PATH would switch to the system's user and folders.
PROGRAM = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")


@contextmanager
def rabbitmq(folder, prefetch=10):
    """Yield the node's `port` for MQTT, and its `websocket_port`."""
    if not PROGRAM.exists():
        pytest.skip("needs rabbitmq-server")
    node = SimpleNamespace(port=free_port(), websocket_port=free_port())
    (folder / "plugins").write_text("[rabbitmq_mqtt, rabbitmq_web_mqtt].")
    (folder / "rabbitmq.conf").write_text(
        "listeners.tcp = none\n"
        "distribution.listener.interface = 127.0.0.1\n"
        f"mqtt.listeners.tcp.1 = 127.0.0.1:{node.port}\n"
        f"mqtt.prefetch = {prefetch}\n"
        "web_mqtt.tcp.ip = 127.0.0.1\n"
        f"web_mqtt.tcp.port = {node.websocket_port}\n"
    )
    names_port = free_port()
    environment = os.environ | {
        "HOME": str(folder),
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(names_port),
        "RABBITMQ_NODENAME": "test@localhost",
        "RABBITMQ_DIST_PORT": str(free_port()),
        "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(folder / "data"),
        "RABBITMQ_LOG_BASE": str(folder / "log"),
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "+S 1 -kernel inet_dist_use_interface {127,0,0,1}",
    }
    # The node would otherwise start Erlang's name server as a daemon, which outlives it.
    with _running(installed("epmd"), environment):
        wait_for(lambda: is_listening(names_port), "epmd")
        with _running(PROGRAM, environment):
            wait_for(lambda: all(map(is_listening, vars(node).values())), "RabbitMQ")
            yield node


@contextmanager
def _running(program, environment):
    process = subprocess.Popen([program], env=environment, start_new_session=True)
    try:
        yield
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
