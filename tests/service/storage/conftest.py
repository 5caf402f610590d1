import pytest

from tests.service.storage.stored import StoredCluster, StoredFolder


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
