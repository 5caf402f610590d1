"""Each way in which a link or a gateway can leave a patient unwatched, on real brokers."""

import time
from dataclasses import replace

import pytest

from streamer import Monitor
from tests.brokers import wait_for
from tests.support import frames_of, only, push_all, simulated, with_asystole

FS = 250
SLOW, FAST = (only(simulated(70, FS, rate_bpm=r, seed=r), "II") for r in (60, 100))


def strap(signal, seconds, session="s", size=FS, **more):
    return frames_of(signal[: seconds * FS], size, FS, ("ECG",), session, last=False, **more)


def raised(peer, device, kind):
    def find():
        return next((a for a in peer.got(device, "alerts") if a["kind"] == kind), None)

    return wait_for(find, f"{kind} of {device}")


def row(service, device):
    return next((r for r in service.json("/api/ward")["rows"] if r["device"] == device), {})


def test_loss_drift_and_a_loose_lead_give_what_a_monitor_gives(peer):
    stopped = strap(with_asystole(SLOW, 30, fs=FS), 70, size=FS // 2)
    streams = {
        "lossy": [frame for n, frame in enumerate(stopped) if n % 10 != 7],
        "drifting": [replace(frame, index=frame.index + n) for n, frame in enumerate(stopped)],
        "shelved": stopped[:60] + [replace(f, lead_off=True, battery_pc=9) for f in stopped[60:]],
    }
    for device, frames in streams.items():
        peer.stream(device, frames)
        peer.expect(device, push_all(Monitor(device), frames))
    assert raised(peer, "lossy", "no_beats") and raised(peer, "drifting", "no_beats")
    assert peer.got("lossy", "results")[0]["coverage"] == 0.9
    assert [a["kind"] for a in peer.got("shelved", "alerts")] == ["low_battery", "poor_signal"]


def test_short_sessions_are_joined_by_their_time_or_else_a_fault(peer):
    start_us = time.time_ns() // 1000
    for n, frame in enumerate(strap(SLOW, 30, size=FS // 2)):
        part = replace(frame, session=f"s{n}", index=0)
        peer.stream("joined", [replace(part, time_us=start_us + n * 500_000)])
        peer.stream("undated", [part] * (n < 5))
    assert [round(r["heart_rate_bpm"], -1) for r in peer.wait("joined", "results", 4)] == [60] * 4
    assert peer.got("joined", "errors") == peer.got("joined", "alerts") == []
    assert raised(peer, "undated", "gateway_fault")["evidence"]["reasons"] == ["short_sessions"]


def test_two_phones_under_one_id(peer):
    old, new = strap(SLOW, 30, "old"), strap(FAST, 15, "new")
    peer.stream("shared", old[:15] + [f for pair in zip(new, old[15:], strict=True) for f in pair])
    assert raised(peer, "shared", "gateway_fault")["evidence"]["reasons"] == ["two_senders"]


@pytest.mark.parametrize(("device", "signal"), [("reused", FAST), ("repeated", SLOW)])
def test_a_session_name_that_is_used_again_after_a_discharge(peer, device, signal):
    peer.stream(device, strap(SLOW, 30))
    peer.send(device, "commands", {"command": "discharge"})
    peer.send(device, "profile", {"patient": "P-2"})
    peer.stream(device, strap(signal, 20))
    assert raised(peer, device, "gateway_fault")["evidence"]["reasons"] == ["reused_positions"]
    if signal is FAST:
        assert round(peer.wait(device, "results", 6)[-1]["heart_rate_bpm"], -1) == 100


def test_a_new_patient_takes_effect_whatever_else_the_profile_holds(service, peer):
    peer.send("bed", "profile", {"patient": "P-1", "muted": ["no_beats"]})
    peer.send("bed", "profile", {"patient": "P-2", "age": "54", "room": 4, "muted": ["noise"]})
    peer.stream("bed", strap(with_asystole(SLOW, 15, fs=FS), 30))
    assert raised(peer, "bed", "no_beats")
    assert service.json("/api/devices/bed/view")["profile"]["age"] == 54
    assert [
        ("noise" in e["message"], "room" in e["message"]) for e in peer.wait("bed", "errors", 2)
    ] == [
        (True, False),
        (False, True),
    ]
    peer.send("bed", "profile", {"patient": "P-3", "age": "old"})
    fault = raised(peer, "bed", "gateway_fault")
    assert (row(service, "bed")["patient"], row(service, "bed")["alerts"]) == ("P-3", [fault])
    peer.send("bed", "profile", {"patient": "P-3", "age": 81})
    wait_for(lambda: not row(service, "bed")["alerts"], "the fault to clear")


def test_the_next_wearer_inherits_nothing(service, peer):
    frames = strap(with_asystole(SLOW, 25, 40, fs=FS), 70)
    peer.send("passed-on", "profile", {"patient": "P-1"})
    peer.stream("passed-on", frames[:5])
    peer.send("passed-on", "commands", {"command": "discharge"})
    peer.stream("passed-on", frames[5:40])
    assert raised(peer, "passed-on", "no_beats")
    peer.send("passed-on", "profile", {"patient": "P-2"})
    wait_for(lambda: row(service, "passed-on")["patient"] == "P-2", "the admission")
    assert (row(service, "passed-on")["latest"], row(service, "passed-on")["alerts"]) == (None, [])
    assert service.json("/api/devices/passed-on/history")["history"] == []
    assert service.json("/api/devices/passed-on/view")["episodes"] == []


def test_an_alert_from_a_gateway_s_buffer_says_how_old_it_is(service, peer):
    frames, start_us = strap(with_asystole(SLOW, 15, fs=FS), 30), time.time_ns() // 1000
    peer.stream("behind", [replace(frames[0], time_us=start_us - 200_000_000), *frames[1:]])
    alert = raised(peer, "behind", "no_beats")
    assert alert["message"].endswith("min old.") and alert["evidence"]["lag_s"] >= 170
    assert row(service, "behind")["lag_s"] >= 170


def test_silence_counts_from_the_admission_and_ends_with_the_discharge(where, serve, connect):
    service = serve("--silent-after", 2, **where).wait_until_ready()
    peer = connect(service.port)
    peer.send("left", "profile", {"patient": "P-0"})
    peer.send("left", "commands", {"command": "discharge"})
    peer.stream("left", strap(SLOW, 20))
    for device in ("mute", "garbled"):
        peer.send(device, "profile", {"patient": device})
    for _ in range(6):
        peer.send("garbled", "frames", b"\xc1")
    assert raised(peer, "mute", "device_silent") and raised(peer, "garbled", "device_silent")
    assert raised(peer, "garbled", "gateway_fault")["evidence"]["reasons"] == ["refused_frames"]
    peer.wait("left", "results")
    wait_for(lambda: not row(service, "left")["online"], "the discharged device's silence")
    assert peer.got("left", "alerts") == []
    peer.send("mute", "profile", {"patient": "next"})
    states = [alert["state"] for alert in peer.wait("mute", "alerts", 3)]
    assert states == ["raised", "cleared", "raised"]
