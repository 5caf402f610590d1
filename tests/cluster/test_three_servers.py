"""Three servers with the shipped settings: TLS, accounts, three replicas, and a leader's death."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamer import encode_frame
from tests.archive.gateway import Gateway, read_ecg
from tests.brokers import wait_for
from tests.cluster.servers import Servers, owned, request_until_ok
from tests.service.storage.test_durability import expect_all, post, script
from tests.service.test_security import check_access
from tests.support import frames_of, simulated


@pytest.fixture
def servers(tmp_path):
    servers = Servers(tmp_path)
    try:
        yield servers.start()
    finally:
        servers.stop()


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


def test_a_gateway_that_follows_receipts_has_no_gap_after_the_leader_is_killed(
    servers, serve, connect, tmp_path
):
    options = *servers.login, *servers.trust, "--silent-after", 600, "--archive", tmp_path / "ecg"
    service = serve(*options, **servers.where).wait_until_ready()
    signal, peer = simulated(150, 250), connect(service.port, **servers.account)
    gateways = [Gateway(peer, f"bed-{n}", frames_of(signal, 250, 250)) for n in range(3)]
    with ThreadPoolExecutor(1) as thread:
        for second in range(150):
            if second == 40:
                killing = thread.submit(servers.use, servers.kill_leader)
            if second == 100:
                killing.result()
            for gateway in gateways:
                gateway.send()
            time.sleep(0.04)
    for gateway in gateways:
        gateway.finish()
        found = read_ecg(service, gateway.device, session="s", from_s=0, to_s=150)
        assert np.array_equal(found, signal)


def test_killing_the_log_s_leader_loses_nothing_that_the_log_has_taken(servers, serve, connect):
    """Around the kill, messages are sent as NATS requests, which the log itself acknowledges."""
    (seconds, events), options = script(with_commands=False), [*servers.login, *servers.trust]
    options += "--silent-after", 600
    instances = [serve(*options, **servers.where) for _ in range(2)]
    wait_for(lambda: owned(instances) == [32, 32], "even shares")
    for instance in instances:
        instance.wait_until_ready()
    peer = connect(instances[0].port, session="peer", **servers.account)

    async def scenario(client):
        for number, messages in enumerate(seconds[:150]):
            if number == 110:
                assert (await servers.kill_leader(client))["config"]["num_replicas"] == 3
            for device, channel, frame in messages:
                await request_until_ok(client, f"ecg.{device}.{channel}", encode_frame(frame))

    servers.use(scenario)
    wait_for(lambda: all(peer.got(d, "results")[-1]["end_s"] == 145 for d in events), "results")
    post(peer, seconds[150:])
    expect_all(peer, events)
