"""Each kind of bad input, on each kind of broker, beside a neighbour that must lose nothing."""

import json
from dataclasses import replace

import msgpack
import psutil
import pytest

from streamer import Monitor
from tests.brokers import Neighbour, wait_for
from tests.support import frames_of, push_all, simulated

GOOD = {"v": 1, "session": "a", "index": 0, "fs": 250, "leads": ["I", "II"], "uv_per_lsb": 1}
GOOD["samples"] = [[1, 2], [3, 4]]
NAN = float("nan")

# The channel, the payload, the error's code, and a word that its message must hold.
CASES = {
    "too many bytes": ("frames", bytes((1 << 20) + 1), "too_large", "1048576"),
    "too many seconds": ("frames", GOOD | {"samples": [[0, 0]] * 15_001}, "too_large", "60 s"),
    "another version": ("frames", GOOD | {"v": 2}, "unsupported_version", "'v'"),
    "a long session": ("frames", GOOD | {"session": "s" * 65}, "invalid_field", "'session'"),
    "a negative index": ("frames", GOOD | {"index": -1}, "invalid_field", "'index'"),
    "an endless index": ("frames", GOOD | {"index": 10**400}, "invalid_field", "'index'"),
    "a low rate": ("frames", GOOD | {"fs": 99.9}, "invalid_field", "'fs'"),
    "a high rate": ("frames", GOOD | {"fs": 2000.1}, "invalid_field", "'fs'"),
    "a NaN rate": ("frames", GOOD | {"fs": NAN}, "invalid_field", "'fs'"),
    "a packed NaN rate": ("frames", msgpack.packb(GOOD | {"fs": NAN}), "invalid_field", "'fs'"),
    "no leads": ("frames", GOOD | {"leads": []}, "invalid_field", "'leads'"),
    "17 leads": ("frames", GOOD | {"leads": list("abcdefghjklmnopqr")}, "invalid_field", "1 to 16"),
    "a lead twice": ("frames", GOOD | {"leads": ["V1", "v1"]}, "invalid_field", "distinct"),
    "no gain": ("frames", GOOD | {"uv_per_lsb": 0}, "invalid_field", "'uv_per_lsb'"),
    "text for a list": ("frames", GOOD | {"leads": "II"}, "invalid_field", "'leads'"),
    "text for a number": ("frames", GOOD | {"index": "0"}, "invalid_field", "'index'"),
    "ragged rows": ("frames", GOOD | {"samples": [[1, 2], [3]]}, "invalid_field", "samples[1]"),
    "ragged bytes": ("frames", msgpack.packb(GOOD | {"samples": b"123"}), "invalid_field", "rows"),
    "deep JSON": ("frames", b"[" * 500_000, "malformed", "nested"),
    "deep MessagePack": ("frames", b"\x91" * 500_000, "malformed", "MessagePack"),
    "a promise of 4 GB": ("frames", b"\xdd\xff\xff\xff\xff", "malformed", "MessagePack"),
    "nothing": ("frames", b"", "malformed", "empty"),
    "a profile's type": ("profile", {"age": "old"}, "invalid_field", "'age'"),
    "a deep profile": ("profile", b'{"a":' * 100_000, "malformed", "nested"),
    "a large profile": ("profile", {"patient": "x" * (1 << 20)}, "too_large", "bytes"),
    "an unknown command": ("commands", {"command": "explode"}, "invalid_field", "'command'"),
    "a list for a command": ("commands", b"[]", "malformed", "object"),
}


def memory_mb(service):
    processes = [psutil.Process(service.process.pid), *service.workers()]
    return sum(process.memory_info().rss for process in processes) / 2**20


def test_each_bad_message_is_answered_with_its_cause(service, peer):
    """From a device that is new, and from one in mid-stream, which then carries on unharmed."""
    frames = frames_of(simulated(10, 250), 250, 250)
    with Neighbour(peer, "beside-bad"):
        for number, (name, (channel, payload, code, word)) in enumerate(CASES.items()):
            peer.stream(f"known-{number}", frames[:1])
            for device in (f"new-{number}", f"known-{number}"):
                peer.send(device, channel, payload)
                (error,) = peer.wait(device, "errors")
                assert (error["v"], error["type"], error["device"]) == (1, "error", device)
                assert error["code"] == code and word in error["message"], name
            for frame in frames[1:]:
                peer.post(f"known-{number}", "frames", frame)
        for number, (channel, _, code, _) in enumerate(CASES.values()):
            monitor = Monitor(f"known-{number}")
            events = push_all(monitor, frames[:1])
            if channel == "profile" and code != "too_large":
                events += monitor.report_gateway_fault("refused_profile")
            peer.expect(f"known-{number}", events + push_all(monitor, frames[1:]))
    assert service.metric('ecg_errors_total{code="internal"}') == 0


@pytest.mark.parametrize("device", ["-dash", "x" * 65, "é"])
def test_a_bad_device_id_is_answered(peer, device):
    with Neighbour(peer, f"beside-id-{len(device)}", seconds=15):
        peer.send(device, "frames", GOOD)
        assert peer.wait(device, "errors")[0]["code"] == "invalid_device"


def test_messages_that_do_not_fit_the_stream_are_answered(peer):
    frames = frames_of(simulated(20, 250), 250, 250)
    with Neighbour(peer, "beside-misfit"):
        peer.send("misfit", "commands", {"command": "discharge"})
        peer.stream("misfit", [frames[0], *frames[2:8], frames[1], replace(frames[8], fs_hz=500)])
        peer.send("misfit", "commands", {"command": "acknowledge", "alert": "none"})
        peer.stream("misfit", [replace(frames[0], session="next"), frames[9]])
        assert [error["code"] for error in peer.wait("misfit", "errors", 5)] == [
            "unknown_device",
            "late",
            "session_mismatch",
            "unknown_alert",
            "finished_session",
        ]


def test_text_that_is_not_unicode_stays_text(service, peer):
    """JSON can spell half a character, which UTF-8 cannot hold."""
    half, signal = "\ud83d", simulated(40, 250, episode_s=(0, 99))
    frame = GOOD | {"session": half, "leads": ["I", "II", half], "last": True}
    with Neighbour(peer, "beside-half"):
        peer.send("half", "profile", {"patient": half, "sex": half, "muted": [half]})
        peer.send("half", "frames", frame | {"samples": signal[:, :3].tolist()})
        assert peer.wait("half", "results", 7)[0]["session"] == half
        peer.send("half", "commands", {"command": "acknowledge", "alert": half, "by": half})
        assert [e["code"] for e in peer.wait("half", "errors", 2)] == [
            "invalid_field",
            "unknown_alert",
        ]
        peer.send("half", "profile", {"patient": half * 2})  # which makes a checkpoint
        wait_for(lambda: peer.got("half", "status")[-1]["latest"] is None, "the discharge")
    assert service.metric("ecg_worker_restarts_total") == 0


def test_an_index_that_leaps_is_only_a_gap(service, peer):
    frames = frames_of(simulated(40, 250), 250, 250, time_us=10**15)
    frames[20:] = [replace(frame, index=frame.index + 10**15) for frame in frames[20:]]
    with Neighbour(peer, "beside-leap"):
        peer.stream("leap", frames)
        peer.expect("leap", push_all(Monitor("leap"), frames))
    results = peer.got("leap", "results")
    assert len(results) < 10 and results[-1]["start_s"] > 4e12
    assert results[-1]["score"] is not None
    assert peer.got("leap", "errors") == []


def test_a_flood_of_sessions_or_of_junk_is_counted_and_seldom_answered(service, peer):
    names = [f'ecg_errors_total{{code="{code}"}}' for code in ("too_many_sessions", "malformed")]
    before, memory = [service.metric(name) for name in names], memory_mb(service)
    with Neighbour(peer, "beside-flood") as neighbour:
        for number in range(2000):
            peer.post("sessions", "frames", GOOD | {"session": str(number)})
            peer.post("junk", "frames", b"junk")
            neighbour.send(int(number % 200 == 0))
        wait_for(lambda: service.metric(names[1]) == before[1] + 2000, "the count of junk")
        wait_for(lambda: service.metric("ecg_backlog_bytes") == 0, "the backlog to end")
    assert service.metric(names[0]) - before[0] > 1800
    assert peer.got("sessions", "errors")[0]["code"] == "too_many_sessions"
    assert 20 <= len(peer.got("junk", "errors")) < 200
    assert memory_mb(service) - memory < 100


def test_a_flood_of_devices_takes_no_place_that_is_in_use(where, serve, connect):
    service = serve("--max-devices", 50, **where).wait_until_ready()
    peer, refused = connect(service.port), 'ecg_frames_total{outcome="refused"}'
    with Neighbour(peer) as neighbour:
        peer.send("new-0", "frames", GOOD)
        for device in ("neighbour", "new-0"):  # a cluster keeps no order between devices
            peer.wait(device, "status")
        memory = memory_mb(service)
        for number in range(5000):
            peer.post(f"new-{number}", "frames", json.dumps(GOOD))
            neighbour.send(int(number % 500 == 0))
        wait_for(lambda: service.metric(refused) == 5000 - 49, "the refusals")
        peer.send("new-5000", "frames", GOOD)
        assert peer.wait("new-5000", "errors")[0]["code"] == "too_many_devices"
        assert service.metric("ecg_devices_known") == 50
        assert memory_mb(service) - memory < 100

        peer.send("new-0", "commands", {"command": "discharge"})
        wait_for(lambda: service.metric("ecg_devices_active") == 49, "the discharge")
        peer.send("latecomer", "frames", GOOD)
        assert peer.wait("latecomer", "status")[0]["online"]
        wait_for(lambda: service.get("/api/devices/new-0")[0] == 404, "its place to be given up")
