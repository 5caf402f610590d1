"""`device-sim load` on a real broker. Runs take real time, so they all run in parallel."""

import json
import signal
import subprocess
import time
from types import SimpleNamespace

import psutil
import pytest
from typer.testing import CliRunner

from device_sim.cli import app
from tests.brokers import BIN, Mosquitto, Peer, Served, free_port, wait_for
from tests.support import SAMPLE_DICOM

GENEROUS_LIMITS = "--wait", 120, "--max-lateness", 120  # so that a busy machine fails no run


class Load:
    def __init__(self, service, name, *arguments):
        where = "--broker", service.url, "--http", f"127.0.0.1:{service.http}", "--name", name
        command = BIN / "device-sim", "load", "--json", "--devices", 3, "--duration", 13, *where
        self.process = subprocess.Popen(
            list(map(str, command + arguments)),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def finish(self):
        """Return the exit status, the JSON and the text."""
        output, text = self.process.communicate(timeout=300)
        assert "Traceback" not in text, text
        return self.process.returncode, json.loads(output), text


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("load")
    served = Served(folder, "--hop", 1, "--state", folder / "state", "--silent-after", 600)
    yield served.wait_until_ready()
    served.stop()


@pytest.fixture(scope="module")
def runs(service, tmp_path_factory):
    """Start every run, and apply to each the fault that its test is about."""
    folder, peer = tmp_path_factory.mktemp("runs"), Peer(service.port)
    other = Mosquitto(folder).start()
    nowhere = "--http", f"127.0.0.1:{free_port()}"
    ramp = "--ramp", "--devices", 1, "--up-to", 2, "--duration", 10, "--max-p99", 120
    options = {
        "whole": (*GENEROUS_LIMITS, "--out", folder / "whole.json"),
        "apart": (*GENEROUS_LIMITS, "--own-connections", "--duration", 10, "--stagger", 18),
        "ramp": (*GENEROUS_LIMITS, *ramp, *nowhere, SAMPLE_DICOM, "--leads", "II"),
        "lossy": ("--wait", 5, "--duration", 15),
        "late": ("--wait", 120, "--max-lateness", 0.5),
        "stopped": (*GENEROUS_LIMITS, "--duration", 3600, "--stagger", 1),
        "unheard": ("--prefix", "elsewhere", "--hop", 1, "--wait", 1, "--duration", 3600),
        "cut": (*GENEROUS_LIMITS, "--broker", f"mqtt://127.0.0.1:{other.port}", "--hop", 1),
    }
    loads = {name: Load(service, name, *more) for name, more in options.items()}
    try:
        peer.wait("lossy-2", "status")
        peer.send("lossy-2", "commands", {"command": "discharge"})  # which drops its signal
        peer.wait("late-1", "status")
        loads["late"].process.send_signal(signal.SIGSTOP)
        peer.wait("stopped-2", "status")  # the last to start
        loads["stopped"].process.send_signal(signal.SIGINT)
        assert "Sending" in loads["cut"].process.stderr.readline()
        other.stop()
        with pytest.raises(subprocess.TimeoutExpired):
            loads["late"].process.wait(3)
        loads["late"].process.send_signal(signal.SIGCONT)
        yield {name: load.finish() for name, load in loads.items()} | {"folder": folder}
    finally:
        peer.close()
        other.stop()
        for load in loads.values():
            load.process.kill()
            load.process.wait()


def test_a_run_without_loss_passes_and_measures_every_process(runs):
    status, report, text = runs["whole"]
    assert (status, report["passed"], report["hop_s"]) == (0, True, 1), text
    assert (report["leads"], report["fs_hz"], report["frame_s"]) == ([12], [500], 1)
    assert [report["windows"][key] for key in ("expected", "received", "scored")] == [12] * 3
    assert report["latency_s"]["p50"] > 0 and "12 expected, 12 received" in text
    receipts = report["receipts"]
    assert [receipts[key] for key in ("asked", "answered", "samples_missing")] == [9, 9, 0]
    assert receipts["samples_sent"] == 3 * 13 * 500 and receipts["latency_s"]["p50"] > 0
    for role in ("main", "worker", "broker"):
        assert report["usage"]["cpu_cores"][role] > 0
        assert report["usage"]["memory"]["base_mb"][role] > 5
    assert json.loads((runs["folder"] / "whole.json").read_text()) == report


def test_devices_on_their_own_connections_come_and_leave_one_by_one(runs):
    status, report, text = runs["apart"]
    assert (status, report["connections"], report["stagger_s"]) == (0, 3, 18), text
    assert (report["windows"]["received"], report["receipts"]["samples_missing"]) == (3, 0)
    assert "has not confirmed" not in text


def test_a_ramp_of_a_record_needs_no_metrics(runs):
    status, found, text = runs["ramp"]
    assert (status, found["capacity"], found["fails_at"]) == (0, 2, None), text
    assert [(step["devices"], step["leads"]) for step in found["steps"]] == [(1, [1]), (2, [1])]
    assert found["steps"][0]["usage"] is None and "CPU and memory are unknown" in text


def test_windows_that_go_missing_fail_the_run_and_are_named(runs):
    status, report, text = runs["lossy"]
    assert (status, report["passed"]) == (1, False)
    assert 0 < report["windows"]["lost"] < report["windows"]["expected"] == 18
    assert ("lossy-2", 0) in [(e["device"], e["start_s"]) for e in report["windows"]["first_lost"]]
    assert "windows were lost" in text


def test_cpu_that_a_hypervisor_withholds_is_reported(service, monkeypatch):
    monkeypatch.setattr(psutil, "cpu_times", lambda: SimpleNamespace(steal=time.monotonic() / 2))
    where = "--broker", service.url, "--http", f"127.0.0.1:{service.http}", "--prefix", "unheard"
    arguments = "load", "--json", "--devices", 1, "--duration", 10, "--wait", 1, *where
    done = CliRunner().invoke(app, list(map(str, arguments)))
    assert json.loads(done.stdout)["simulator"]["stolen_cores"] == pytest.approx(0.5, abs=0.1)
    assert "by this machine's hypervisor" in done.stderr


def test_a_simulator_that_falls_behind_does_not_pass(runs):
    status, report, text = runs["late"]
    assert (status, report["windows"]["lost"], report["simulator"]["kept_up"]) == (1, 0, False)
    assert "not sent on time" in text


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [("stopped", 130, "interrupted"), ("unheard", 1, "no service"), ("cut", 1, "lost the conn")],
)
def test_a_run_that_cannot_go_on_ends_and_says_why(runs, name, status, cause):
    assert runs[name][0] == status
    assert any(cause in failure for failure in runs[name][1]["failures"])


def test_no_device_is_left_behind(runs, service):
    wait_for(lambda: service.metric("ecg_devices_active") == 0, "the discharges")
    devices = service.json("/api/devices")["devices"]
    assert len(devices) == 17
    assert all(each["latest"] is None and not each["alerts"] for each in devices)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("", 1, "no connection"),
        ("--duration 9", 2, "no window can be expected"),
        ("--duration nan", 2, "--duration"),
        ("--devices 0", 2, "from 1 to"),
        ("--frame-ms 0", 2, "--frame-ms"),
        ("--hop 11", 2, "--hop"),
        ("--wait inf", 2, "--wait"),
        ("--fs 5", 2, "--fs"),
        ("--resample 5", 2, "--resample"),
        ("--stagger -1", 2, "--stagger"),
        ("--receipt-every nan", 2, "--receipt-every"),
        ("--noise-uv -1", 2, "--noise-uv"),
        ("--noise absent", 2, "absent: no such file"),
        ("--leads V9", 2, "no lead V9"),
        ("--name a/b", 2, "no device id"),
        ("--http nowhere", 2, "HOST:PORT"),
        ("--ramp --up-to 5", 2, "--up-to"),
        ("--out absent/a.json", 2, "No such file"),
    ],
)
def test_bad_options_are_one_line(arguments, status, cause):
    where = "--broker", f"mqtt://127.0.0.1:{free_port()}", "--http", f"127.0.0.1:{free_port()}"
    result = CliRunner().invoke(app, ["load", SAMPLE_DICOM, *where, *arguments.split()])
    assert (result.exit_code, len(result.stderr.splitlines())) == (status, 1)
    assert cause in result.stderr
