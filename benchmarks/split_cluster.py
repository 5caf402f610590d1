"""Three NATS servers with the shipped settings and three instances, each on a host of its own."""

import asyncio
import os
import subprocess
import threading
from contextlib import ExitStack, suppress

from streamer.cli.service.logins import describe_brokers
from streamer.protocol.addresses import Address, Broker
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.connection import connected
from streamer.service.backends.jetstream.names import Names
from streamer.service.backends.jetstream.streams import ensure_streams
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError
from tests.brokers import BIN, ROOT, Served, fetch, wait_for
from tests.service.test_security import password, trusting

SERVERS = [f"nats-{number}" for number in range(3)]
INSTANCES = [f"instance-{number}" for number in range(3)]


class Cluster(ExitStack):
    """A context manager. Each instance publishes to the server with its own number.

    `log` collects every message of the log by its sequence number, before the log is trimmed.
    """

    def __init__(self, network, folder, devices):
        super().__init__()
        self.instances, self.log = {}, {}
        self._network, self._folder, self._secrets = network, folder, folder / "secrets"
        addresses = [network.addresses[server] for server in SERVERS]
        for arguments in (["init", *addresses], *(["add", device] for device in devices)):
            command = [ROOT / "deploy/secrets.sh", *arguments]
            environment = os.environ | {"SECRETS": str(self._secrets)}
            subprocess.run(command, env=environment, check=True, capture_output=True)
        routes = (self._secrets / "routes.conf").read_text()
        for server, address in zip(SERVERS, addresses, strict=True):
            routes = routes.replace(f"{server}.nats-routes", address)
        (self._secrets / "routes.conf").write_text(routes)

    def start_servers(self):
        """Start the servers, and create the streams."""
        shipped = (ROOT / "deploy/nats/nats.conf").read_text()
        for server in SERVERS:
            text = shipped.replace("/etc/nats", str(self._folder))
            config = self._folder / f"{server}.conf"
            config.write_text(text.replace('"/data"', f'"{self._folder / server}"'))
            command = [BIN / "nats-server", "--config", config, "--log", config.with_suffix(".log")]
            with self._network.inside(server):
                process = self.enter_context(subprocess.Popen(command, env={"SERVER_NAME": server}))
            self.callback(process.kill)
        for server in SERVERS:
            with self._network.inside(server):
                wait_for(lambda: fetch("http://127.0.0.1:8222/healthz")[0] == 200, "a server")
        wait_for(self._create_streams, "the streams")
        for server in SERVERS:
            self._follow_log(server)

    def start_instances(self, first_server):
        """Every instance knows all servers. To make the worst case, all start on the same one."""
        network, secrets = self._network, self._secrets
        options = ["--username", "streamer", "--password-file", secrets / "streamer.password"]
        options += ["--ca-file", secrets / "ca.crt", "--archive", self._folder / "archive"]
        urls = ",".join(f"tls://{network.addresses[server]}" for server in SERVERS)
        network.cut(INSTANCES, set(SERVERS) - {first_server})
        for host, server in zip(INSTANCES, SERVERS, strict=True):
            (folder := self._folder / host).mkdir()
            publish = "--publish", f"mqtts://{network.addresses[server]}"
            with network.inside(host):
                self.instances[host] = Served(folder, *options, *publish, nats=urls)
            self.callback(self.instances[host].kill)
        logs = [instance.log for instance in self.instances.values()]
        wait_for(lambda: all("connected to NATS" in log.read_text() for log in logs), "connections")
        network.heal()
        self.wait_for_even_shares()

    def wait_for_even_shares(self):
        wait_for(lambda: sorted(self.metric("ecg_partitions_owned")) == [21, 21, 22], "even shares")

    def metric(self, name):
        """Return each instance's value."""
        values = []
        for host, instance in self.instances.items():
            with self._network.inside(host):
                values.append(instance.metric(name) or 0)
        return values

    def log_leader(self):
        return self._use(SERVERS[0], lambda js: js.api("STREAM.INFO", "log"))["cluster"]["leader"]

    def broker(self, server, user):
        """Return a server's MQTT port, with this user's login."""
        address, secrets = Address(self._network.addresses[server], 8883), self._secrets
        return Broker(address, True, user, password(secrets, user), trusting(secrets))

    def _create_streams(self):
        """This fails until the servers have heard of each other's storage."""
        with suppress(ClusterError):
            return self._use(
                SERVERS[0], lambda js: ensure_streams(js, ServiceConfig(), self._login())
            )

    def _login(self):
        secrets = self._secrets
        files = "streamer", secrets / "streamer.password", secrets / "ca.crt", None
        return describe_brokers("tls://127.0.0.1", "mqtts://127.0.0.1", files, None, None)[1]

    def _use(self, server, scenario):
        """Run a coroutine function on a server's own host, which no split can cut off from it."""

        async def run():
            async with connected(self._login(), "benchmark") as connection:
                return await scenario(JetStream(connection, Names("ecg")))

        with self._network.inside(server):
            return asyncio.run(run())

    def _follow_log(self, server):
        stop = threading.Event()

        async def read_new(js):
            async for message in js.scan("log", "$ECG.log.>", max(self.log, default=0) + 1):
                self.log[message.seq] = message

        async def follow(js):
            while not stop.is_set():
                with suppress(ClusterError, TimeoutError):
                    await asyncio.wait_for(read_new(js), 1)
                await asyncio.sleep(0.5)

        (thread := threading.Thread(target=self._use, args=(server, follow))).start()
        self.callback(thread.join)
        self.callback(stop.set)
