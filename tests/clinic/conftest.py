"""A service with users on each backend, which a test can kill."""

import pytest

from tests.brokers import free_port, wait_for
from tests.clinic.staff import TOKEN, write_users
from tests.cluster.servers import owned

ENV = {"STREAMER_TOKEN": TOKEN}


class Site:
    """One machine, or two instances of a cluster. `service` is one that is alive."""

    def __init__(self, request, serve, folder):
        self.kind, self.broker, self.archive = request.param, None, folder / "archive"
        options = ["--users", write_users(folder), "--archive", self.archive, "--silent-after", 600]
        options += ["--webhook", f"http://127.0.0.1:{free_port()}"]  # nothing listens there
        if self.kind == "cluster":
            where = request.getfixturevalue("nats").where
            self.all = [serve(*options, "--partitions", 4, env=ENV, **where) for _ in range(2)]
            wait_for(lambda: owned(self.all) == [2, 2], "even shares", 150)
        else:
            self.broker = (
                request.getfixturevalue(self.kind).start() if self.kind != "embedded" else None
            )
            port = self.broker and self.broker.port
            self.all = [serve(*options, "--state", folder / "state", env=ENV, broker_port=port)]
        self.service = self.all[-1].wait_until_ready()

    def kill(self):
        """Kill the service, and go on with it restarted, or with the other instance."""
        self.service.kill()
        self.service = self.all[0] if self.kind == "cluster" else self.service.start()
        self.service.wait_until_ready()
        if self.kind == "cluster":
            wait_for(lambda: owned([self.service]) == [4], "the failover")


@pytest.fixture(params=["embedded", "mosquitto", "cluster"])
def site(request, tmp_path):
    if request.param != "embedded":  # first, so that it stops last
        request.getfixturevalue("nats" if request.param == "cluster" else request.param)
    yield (site := Site(request, request.getfixturevalue("serve"), tmp_path))
    assert not any("Traceback" in each.log.read_text() for each in site.all)
