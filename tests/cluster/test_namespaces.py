"""The simulated network of `benchmarks/split.py`, and a client whose server it cuts off."""

import asyncio
import subprocess
from contextlib import ExitStack

import pytest

from benchmarks.namespaces import Network
from streamer.service.runtime.tasks import until
from tests.brokers import BIN, installed, is_listening, wait_for
from tests.cluster.test_network_faults import WAIT_S, in_order, joined  # noqa: F401


def test_a_client_moves_on_when_its_server_is_cut_off(in_order):  # noqa: F811
    installed("ip")
    with ExitStack() as stack:
        try:
            network = stack.enter_context(Network(["first", "second", "client"], 0.002, 0.01, 0))
        except OSError as error:
            pytest.skip(f"needs network namespaces: {error}")
        for host in ("first", "second"):
            with network.inside(host):
                command = [BIN / "nats-server", "--name", host]
                server = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
                stack.callback(server.kill)
                wait_for(lambda: is_listening(4222), "NATS")

        async def use():
            async with joined(
                *(f"nats://{network.addresses[h]}" for h in ("first", "second"))
            ) as js:
                assert js.client._server_info["server_name"] == "first"
                network.cut(["client"], ["first"])
                await js.client.publish("nobody", bytes(1 << 20))
                assert await until(lambda: js.client.stats["reconnects"], WAIT_S)
                assert js.client._server_info["server_name"] == "second"

        with network.inside("client"):
            asyncio.run(use())
        assert network.heal()["cut"] > 0
