"""Shortcuts for several instances, and three servers with the shipped settings."""

import asyncio
import json
import subprocess
from contextlib import suppress

import nats

from tests.brokers import BIN, ROOT, fetch, free_port, wait_for
from tests.service.test_security import make_secrets, password, trusting

PORTS = 4222, 8883, 6222, 8222


def owned(instances):
    return [instance.metric("ecg_partitions_owned") for instance in instances]


def start_instances(serve, nats, count, *arguments):
    """Start instances, and return them once they have even shares."""
    instances = [serve(*arguments, **nats.where) for _ in range(count)]
    for instance in instances:
        instance.wait_until_ready()
    wait_for(lambda: owned(instances) == [64 // count] * count, "even shares")
    return instances


async def request_until_ok(client, subject, payload=b""):
    """Repeat a request until JetStream answers without an error."""
    for _ in range(300):
        with suppress(nats.errors.Error):
            answer = json.loads((await client.request(subject, payload, 1)).data)
            if "error" not in answer:
                return answer
        await asyncio.sleep(0.1)
    raise AssertionError(f"no answer on {subject}")


class Servers:
    """MQTT clients use the first, which is never killed."""

    def __init__(self, folder):
        self.secrets = make_secrets(folder / "secrets", "bed-1", "bed-2")
        self.ports = [{shipped: free_port() for shipped in PORTS} for _ in range(3)]
        self.processes, self.commands = [], []
        routes = (self.secrets / "routes.conf").read_text()
        for number, ports in enumerate(self.ports):
            routes = routes.replace(f"nats-{number}.nats-routes:6222", f"localhost:{ports[6222]}")
        (self.secrets / "routes.conf").write_text(routes)
        for number, ports in enumerate(self.ports):
            text = (ROOT / "deploy/nats/nats.conf").read_text().replace("/etc/nats", str(folder))
            text = text.replace('"/data"', f'"{folder}/data-{number}"')
            for shipped, port in ports.items():
                text = text.replace(f"0.0.0.0:{shipped}", f"127.0.0.1:{port}")
            (config := folder / f"nats-{number}.conf").write_text(text)
            log = folder / f"nats-{number}.log"
            self.commands.append([BIN / "nats-server", "--config", config, "--log", log])
        self.urls = [f"tls://127.0.0.1:{ports[4222]}" for ports in self.ports]
        self.where = {"nats": ",".join(self.urls), "broker_port": self.ports[0][8883]}
        self.where["scheme"] = "mqtts"
        self.login = "--username", "streamer", "--password-file", self.secrets / "streamer.password"
        self.trust = "--ca-file", self.secrets / "ca.crt"
        self.account = {"login": ("streamer", password(self.secrets, "streamer"))}
        self.account["context"] = trusting(self.secrets)

    def start(self):
        for number, command in enumerate(self.commands):
            self.processes.append(subprocess.Popen(command, env={"SERVER_NAME": f"nats-{number}"}))
        probes = [f"http://127.0.0.1:{ports[8222]}/healthz" for ports in self.ports]
        wait_for(lambda: all(fetch(probe)[0] == 200 for probe in probes), "the servers")
        return self

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()

    async def kill_leader(self, client):
        """Kill the server that leads the log, and return the log's last stream info."""
        for _ in range(30):
            log = await request_until_ok(client, "$JS.API.STREAM.INFO.ECG_LOG")
            if (leader := log["cluster"].get("leader")) in ("nats-1", "nats-2"):
                self.processes[int(leader[-1])].kill()
                return log
            if leader:
                await request_until_ok(client, "$JS.API.STREAM.LEADER.STEPDOWN.ECG_LOG")
            await asyncio.sleep(1)
        raise AssertionError("the first server stays the log's leader")

    def use(self, scenario):
        async def run():
            login = {"user": "streamer", "password": password(self.secrets, "streamer")}
            client = await nats.connect(self.urls[0], tls=trusting(self.secrets), **login)
            try:
                return await scenario(client)
            finally:
                await client.close()

        return asyncio.run(run())
