"""Settings and fixtures for all tests.

`ECG_DATA` names the folder of public databases. With `ECG_NO_SKIPS=1`, a skipped test fails the
run. `ECG_NO_SKIPS=except-recordings` still allows a test to be skipped for lack of recordings.
"""

import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # PyTorch's threads spin while other tests run
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.brokers"]

_NO_RECORDINGS = "recordings under ECG_DATA"
# These files start first, so that no process is left with a long one at the end.
_SLOWEST = [
    *("test_accuracy", "test_failover", "test_recipes", "test_damage", "test_rhythm"),
    *("test_receipts", "test_backfill", "test_erasure", "test_limits"),
    *("test_durability", "test_networks", "test_faults", "test_variability", "test_episodes"),
    *("test_dashboard", "test_evaluation", "test_webhook", "test_contract", "test_brokers"),
    *("test_shift_pages", "test_alarm_pages", "test_fuzzing", "test_service"),
]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """Return a function that gives a database's folder, or skips the test if it is absent."""

    def find(name):
        root = os.environ.get("ECG_DATA")
        if not root or not (Path(root) / name).is_dir():
            pytest.skip(f"needs the {name} {_NO_RECORDINGS}")
        return Path(root) / name

    return find


@pytest.fixture(scope="session", autouse=True)
def own_cache_folder(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def no_options_from_the_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("STREAMER_")]:
        monkeypatch.delenv(name)


def pytest_collection_modifyitems(items):
    ranks = {name: rank for rank, name in enumerate(_SLOWEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if not reporter or not (rule := os.environ.get("ECG_NO_SKIPS")):
        return
    skips = reporter.stats.get("skipped", [])
    if rule == "except-recordings":
        skips = [skip for skip in skips if _NO_RECORDINGS not in str(skip.longrepr)]
    if skips:
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
