"""The gateway against the real service."""

import random
import time
from datetime import UTC, datetime

import numpy as np
import pytest

from ecg_gateway import Gateway, sender
from ecg_gateway.spool import Spool
from tests.archive.gateway import read_ecg
from tests.brokers import Served, free_port, wait_for
from tests.gateway.support import Proxy, said, start_lines
from tests.support import only, simulated

FS = 250
MINUTE = np.rint(only(simulated(60, FS), "II")).astype(int).reshape(-1, 1)


def as_text(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows.tolist()).encode()


@pytest.fixture(scope="module")
def archiving(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    served = Served(folder, "--state", folder / "state", "--archive", folder / "ecg")
    try:
        yield served.wait_until_ready()
    finally:
        served.stop()


@pytest.fixture
def proxy(archiving):
    yield (proxy := Proxy(archiving.port))
    proxy.close()


def archived(service, device, session, n_samples):
    """Read a session in the API's pieces of 10 minutes."""
    spans = [(s, min(s + 600, n_samples / FS)) for s in range(0, -(-n_samples // FS), 600)]
    return np.vstack(
        [read_ecg(service, device, session=session, from_s=a, to_s=b) for a, b in spans]
    )


def sessions_of(peer, device):
    return list(dict.fromkeys(each["session"] for each in peer.got(device, "receipts")))


def test_fast_input_is_analysed_live_and_archived_whole(archiving, connect, tmp_path):
    peer, millivolts = connect(archiving.port), np.vstack([MINUTE / 1000, MINUTE / 1000 + 40])
    text = b"II\nbattery 9\n" + as_text(millivolts[:9000]) + b"symptom dizzy\n"
    text += b"oops\n" + as_text(millivolts[9001:])
    millivolts[9000] = np.nan
    gateway = start_lines(tmp_path, archiving.port, "--gain", "1000", device="fast")
    gateway.communicate(text, 60)
    assert gateway.returncode == 0 and "1 of 30000 lines were unreadable" in said(tmp_path)

    results = peer.wait("fast", "results", 23)
    assert [each["start_s"] for each in results] == list(range(0, 111, 5))
    found = archived(archiving, "fast", results[0]["session"], len(millivolts))
    assert np.array_equal(found, np.rint(millivolts * 1000), equal_nan=True)
    alerts = {alert["kind"]: alert for alert in peer.got("fast", "alerts")}
    assert alerts["symptom"]["at_s"] == pytest.approx(36, abs=0.01)
    assert alerts["symptom"]["evidence"]["text"] == "dizzy"
    assert alerts["low_battery"]["evidence"]["battery_pc"] == 9
    assert peer.got("fast", "errors") == []


def test_an_hour_of_kills_and_cuts_leaves_an_archive_equal_to_the_input(
    archiving, proxy, connect, tmp_path
):
    peer, chance = connect(archiving.port), random.Random(23)
    hour = np.tile(MINUTE, (60, 1)) + np.random.default_rng(23).integers(-5, 6, (3600 * FS, 1))
    parts = np.split(hour, sorted(chance.sample(range(len(hour)), 4)))
    began = time.time()
    for part in parts:
        gateway = start_lines(tmp_path, proxy.port, device="hour")
        try:
            for piece in np.array_split(part, 6):
                gateway.stdin.write(as_text(piece))
                proxy.is_cut = chance.random() < 0.4
                time.sleep(chance.random() / 10)
            # A kill loses what is still in the pipe, so push the signal through with comments.
            gateway.stdin.write(b"#\n" * 100_000)
            gateway.stdin.flush()
            time.sleep(0.6 + chance.random() / 5)
        finally:
            gateway.kill()
            gateway.communicate()
    proxy.is_cut = False
    gateway = start_lines(tmp_path, proxy.port, device="hour")
    gateway.communicate(b"", 120)
    assert gateway.returncode == 0 and proxy.n_swallowed
    assert Spool(tmp_path / "spool", "hour").newest_id() == 0

    def stamp(unix_s):
        return datetime.fromtimestamp(unix_s, UTC).isoformat()

    spans = [(stamp(began + s), stamp(began + s + 500)) for s in range(0, 3700, 500)]
    found = np.vstack([read_ecg(archiving, "hour", **{"from": a, "to": b}) for a, b in spans])
    assert np.array_equal(found[~np.isnan(found)], hour[:, 0])
    assert peer.got("hour", "errors") == [] and "Traceback" not in said(tmp_path)
    assert "gateway_fault" not in {alert["kind"] for alert in peer.got("hour", "alerts")}


def test_after_an_outage_live_signal_goes_before_backfill(
    archiving, proxy, connect, tmp_path, monkeypatch
):
    monkeypatch.setattr(sender, "_STILL_LIVE_S", 0.0)
    sent, publish = [], sender.Sender._publish

    def record(self, connection, frames, payload, is_live):
        sent.append((frames[0].first_index, is_live))
        publish(self, connection, frames, payload, is_live)

    monkeypatch.setattr(sender.Sender, "_publish", record)
    monkeypatch.setattr(sender, "_BACKFILL_FRAMES", 1)
    monkeypatch.setattr(sender, "_READ_FRAMES", 1)
    peer, proxy.is_cut = connect(archiving.port), True
    broker = f"mqtt://127.0.0.1:{proxy.port}"
    with Gateway("cut", fs_hz=FS, leads=["II"], spool=tmp_path, broker=broker) as gateway:
        gateway.push(MINUTE[:-FS])
        proxy.is_cut = False
        wait_for(lambda: sent, "the connection")
        gateway.push(MINUTE[-FS:])
    assert sent[0] == (0, False)
    assert sent.index((59 * FS, True)) < sent.index((55 * FS, False))
    (session,) = sessions_of(peer, "cut")
    assert np.array_equal(archived(archiving, "cut", session, len(MINUTE)), MINUTE)


def test_a_full_disk_is_named_and_a_later_run_sends_the_rest(archiving, connect, tmp_path):
    resource = pytest.importorskip("resource")
    gateway = start_lines(
        tmp_path,
        free_port(),
        device="full",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000)),
    )
    signal = np.tile(MINUTE, (10, 1))
    gateway.communicate(as_text(signal), 60)
    assert gateway.returncode == 1
    assert "the disk is full" in said(tmp_path) and "Traceback" not in said(tmp_path)

    peer, gateway = connect(archiving.port), start_lines(tmp_path, archiving.port, device="full")
    gateway.communicate(b"", 60)
    assert gateway.returncode == 0
    assert np.array_equal(
        archived(archiving, "full", peer.wait("full", "receipts")[0]["session"], 10 * FS),
        signal[: 10 * FS],
    )
