"""The default number of workers, on made-up /proc and /sys."""

import os

import pytest

from streamer.cores import usable_cores
from streamer.service.runtime.cores import default_workers
from tests.brokers import wait_for

V2 = "30 25 0:26 {top} /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
V1 = "31 25 0:27 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"


def v1(folder, quota_us):
    files = {"cpu.cfs_quota_us": quota_us, "cpu.cfs_period_us": 100_000}
    return {f"cpu,cpuacct/{folder}/{name}": value for name, value in files.items()}


@pytest.mark.parametrize(
    ("group", "mount", "top", "files", "cores", "workers"),
    [
        ("0::/", V2, "/", {"cpu.max": "max 100000"}, 16, 4),
        ("0::/", V2, "/", {"cpu.max": "100000 50000"}, 2, 2),
        ("0::/", V2, "/", {"cpu.max": "20000 100000"}, 0.2, 1),
        ("0::/", V2, "/", {"cpu.max": "6400000 100000"}, 16, 4),
        ("0::/", V2, "/", {"cpu.max": "nonsense"}, 16, 4),
        ("0::/a/b", V2, "/", {"a/cpu.max": "150 100", "a/b/cpu.max": "300 100"}, 1.5, 2),
        ("0::/a/b", V2, "/", {"a/b/cpu.max": "120 100", "c/cpu.max": "1 100"}, 1.2, 1),
        ("4:cpuset:/x\n3:cpu,cpuacct:/a", V1, "/", v1(".", -1) | v1("a", 300_000), 3, 3),
        ("3:cpu,cpuacct:/docker/1f", V1, "/docker/1f", v1(".", 100_000), 1, 1),
        ("3:cpu,cpuacct:/", V1, "/docker/1f", v1(".", 200_000), 2, 2),
        ("", "", "", {}, 16, 4),
    ],
)
def test_the_tightest_quota_counts(tmp_path, monkeypatch, group, mount, top, files, cores, workers):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    texts = {"proc/self/cgroup": group, "proc/self/mountinfo": mount.format(top=top)}
    for name, text in (texts | {f"sys/fs/cgroup/{n}": text for n, text in files.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (usable_cores(tmp_path), default_workers(tmp_path)) == (cores, workers)


def test_the_affinity_counts_where_there_is_no_cgroup(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 5, 7}, raising=False)
    assert default_workers(tmp_path) == 3


def test_the_service_starts_that_many_and_says_so(serve):
    service = serve(env={"STREAMER_WORKERS": ""})
    wait_for(lambda: service.metric("ecg_broker_connected"), "the start")
    wait_for(lambda: len(service.workers()) == default_workers(), "the workers")
    assert f"{default_workers()} worker(s) on" in service.log.read_text()
