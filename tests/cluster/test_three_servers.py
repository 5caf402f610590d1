"""Three servers with the shipped settings: TLS, accounts, three replicas, and a leader's death."""

import asyncio
import json
import subprocess

import nats as nats_py
import pytest

from streamer import Frame, encode_frame
from tests.brokers import BIN, ROOT, fetch, free_port, wait_for
from tests.cluster.fleet import owned
from tests.service.test_durability import expect_all, post, script
from tests.service.test_security import check_access, make_secrets, password, trusting

PORTS = 4222, 8883, 6222, 8222


class Servers:
    def __init__(self, folder):
        self.secrets = make_secrets(folder / "secrets", "bed-1", "bed-2")
        self.ports = [{shipped: free_port() for shipped in PORTS} for _ in range(3)]
        self.processes = []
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
            command = [BIN / "nats-server", "-c", config, "--log", folder / f"nats-{number}.log"]
            self.processes.append(subprocess.Popen(command, env={"SERVER_NAME": f"nats-{number}"}))
        self.urls = [f"tls://127.0.0.1:{ports[4222]}" for ports in self.ports]
        self.where = {"nats": ",".join(self.urls), "broker_port": self.ports[0][8883]}
        self.where["scheme"] = "mqtts"
        self.login = "--username", "streamer", "--password-file", self.secrets / "streamer.password"
        self.trust = "--ca-file", self.secrets / "ca.crt"

    def is_healthy(self):
        return all(fetch(f"http://127.0.0.1:{p[8222]}/healthz")[0] == 200 for p in self.ports)

    def use(self, scenario):
        async def run():
            login = {"user": "streamer", "password": password(self.secrets, "streamer")}
            client = await nats_py.connect(self.urls[0], tls=trusting(self.secrets), **login)
            try:
                return await scenario(client)
            finally:
                await client.close()

        return asyncio.run(run())


@pytest.fixture
def servers(tmp_path):
    servers = Servers(tmp_path)
    try:
        wait_for(servers.is_healthy, "the servers")
        yield servers
    finally:
        for process in servers.processes:
            process.kill()
            process.wait()


def test_the_shipped_accounts_keep_a_gateway_to_its_own_topics(servers, nats, serve, connect):
    strangers = {
        "is not trusted": serve(*servers.login, **servers.where),
        "refused the login": serve("--username", "streamer", *servers.trust, **servers.where),
        "offers no TLS": serve(*servers.login, *servers.trust, **nats.where),
    }
    service = serve(*servers.login, *servers.trust, **servers.where).wait_until_ready()
    check_access(service, connect, servers.secrets)
    for cause, stranger in strangers.items():
        stranger.wait_for_problem(cause)


def test_killing_the_log_s_leader_loses_nothing_that_the_log_has_taken(servers, serve, connect):
    """Around the kill, messages are sent as NATS requests, which the log itself acknowledges."""
    (seconds, events), options = script(with_commands=False), [*servers.login, *servers.trust]
    options += "--silent-after", 600
    instances = [serve(*options, **servers.where) for _ in range(2)]
    wait_for(lambda: owned(instances) == [32, 32], "even shares")
    for instance in instances:
        instance.wait_until_ready()
    account = {"login": ("streamer", password(servers.secrets, "streamer"))}
    peer = connect(instances[0].port, session="peer", context=trusting(servers.secrets), **account)

    async def insist(client, subject, payload=b""):
        for _ in range(300):
            try:
                answer = json.loads((await client.request(subject, payload, 1)).data)
                if "error" not in answer:
                    return answer
            except nats_py.errors.Error:
                pass
            await asyncio.sleep(0.1)
        raise AssertionError(f"no answer on {subject}")

    async def scenario(client):
        info = "$JS.API.STREAM.INFO.ECG_LOG"
        while (log := await insist(client, info))["cluster"].get("leader", "nats-0") == "nats-0":
            await insist(client, "$JS.API.STREAM.LEADER.STEPDOWN.ECG_LOG")
        assert log["config"]["num_replicas"] == 3
        for number, messages in enumerate(seconds[:150]):
            if number == 110:
                servers.processes[int(log["cluster"]["leader"][-1])].kill()
            for device, channel, frame in messages:
                assert isinstance(frame, Frame)
                await insist(client, f"ecg.{device}.{channel}", encode_frame(frame))

    servers.use(scenario)
    wait_for(lambda: all(peer.got(d, "results")[-1]["end_s"] == 145 for d in events), "results")
    post(peer, seconds[150:])
    expect_all(peer, events)
