import threading

import pytest

from tests.service.stored import StoredCluster, StoredFolder
from tests.service.webhook_receiver import Receiver


@pytest.fixture
def stored_folder(mosquitto, tmp_path):
    return StoredFolder(mosquitto, tmp_path)


@pytest.fixture
def stored_cluster(nats, monkeypatch):
    return StoredCluster(nats, monkeypatch)


@pytest.fixture(params=["folder", "cluster"])
def stored(request):
    """The state of a killed service, on each backend."""
    return request.getfixturevalue(f"stored_{request.param}")


@pytest.fixture
def receiver():
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
