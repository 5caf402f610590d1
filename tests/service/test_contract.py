"""The running service, from outside, on each kind of broker."""

import json
import re
import subprocess
import sys

import pytest

from streamer import Monitor
from tests.brokers import BIN, ROOT, wait_for
from tests.support import frames_of, push_all, simulated


def replay(service, *arguments):
    command = [BIN / "device-sim", "replay", "--broker", service.url, "--speed", "0", *arguments]
    subprocess.run(command, check=True, timeout=120)


def test_it_publishes_what_the_monitor_gives(service, peer):
    frames = frames_of(simulated(42, episode_s=(0, 99)), time_us=10**15)
    expected = [event.to_dict() for event in push_all(Monitor("a:1"), frames)]
    peer.stream("a:1", frames[:5] + frames[6:4:-1] + frames[6:])
    assert peer.wait("a:1", "results", 7) == [m for m in expected if m["type"] == "result"]
    assert peer.wait("a:1", "alerts") == [m for m in expected if m["type"] == "alert"]
    assert service.metric('ecg_frames_total{outcome="duplicate"}') >= 1
    assert 'ecg_result_latency_seconds_bucket{le="1.0"}' in service.get("/metrics")[1]
    assert service.metric("ecg_result_latency_seconds_count") >= 7
    assert service.metric('ecg_stage_seconds_count{stage="cdg"}') >= 7
    assert service.metric('ecg_alerts_open{kind="ischemia_pattern"}') >= 1
    assert service.metric("ecg_broker_connected") == 1
    assert "a:1" not in service.get("/metrics")[1]


def test_change_alerts_and_variability_reach_their_topics(service, peer):
    frames = frames_of(simulated(300, 250, episode_s=(100, 200)), 2500, 250)
    expected = [event.to_dict() for event in push_all(Monitor("c"), frames)]
    peer.stream("c", frames)
    assert peer.wait("c", "hrv") == [m for m in expected if m["type"] == "hrv"]
    alerts = [m for m in expected if m["type"] == "alert"]
    assert peer.wait("c", "alerts", len(alerts)) == alerts
    assert service.metric('ecg_alerts_total{kind="st_episode"}') >= 1
    assert service.metric('ecg_alerts_total{kind="serial_change"}') >= 1


def test_infarction_alerts_once_and_health_never(service, peer, data):
    records = [data("ptbdb") / name for name in ("patient001/s0014lre", "patient105/s0303lre")]
    replay(service, *records, "--name", "ptb")
    for device in ("ptb-1", "ptb-2"):
        assert all(result["score"] is not None for result in peer.wait(device, "results", 22))
    assert [(a["kind"], a["state"]) for a in peer.got("ptb-1", "alerts")] == [
        ("ischemia_pattern", "raised")
    ]
    assert peer.got("ptb-2", "alerts") == []


def test_a_burst_from_many_devices_with_network_faults_loses_no_window(service, peer):
    faults = ["--duplicates", "0.1", "--reorder", "0.2", "--frame-ms", "200"]
    replay(service, "--devices", "10", "--duration", "60", "--name", "burst", *faults)
    for number in range(1, 11):
        results = peer.wait(f"burst-{number}", "results", 11)
        assert [(r["start_s"], r["positive"]) for r in results] == [
            (5 * n, False) for n in range(11)
        ]


def test_status_acknowledgement_and_discharge(service, peer, connect):
    peer.send("b", "profile", {"patient": "<b>Zoë</b>"}, retain=True)
    peer.stream("b", frames_of(simulated(40, episode_s=(0, 99))))
    (raised,) = peer.wait("b", "alerts")
    peer.send("b", "commands", {"command": "acknowledge", "alert": raised["id"], "by": "Ada"})
    wait_for(lambda: "acknowledged" in json.dumps(peer.got("b", "status")), "the status")
    status = connect(service.port).wait("b", "status")[-1]
    assert (status["type"], status["online"], status["latest"]["end_s"]) == ("status", True, 40)
    assert [alert["id"] for alert in status["alerts"]] == [raised["id"]]

    peer.send("b", "commands", {"command": "discharge"})
    assert [a["state"] for a in peer.wait("b", "alerts", 3)] == [
        "raised",
        "acknowledged",
        "cleared",
    ]
    wait_for(lambda: peer.got("b", "status")[-1]["latest"] is None, "an empty status")


def test_the_documented_gateway_works(service, peer):
    (example,) = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/reference/protocol.md").read_text(), re.S
    )
    code = example.replace("1883", str(service.port))
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
    assert peer.wait("bed-7", "results", 3)[-1]["heart_rate_bpm"] == pytest.approx(60, abs=1)
