"""What the gateway sends, keeps and says, with a broker and a stand-in for the service."""

import json
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

from ecg_gateway import Gateway, GatewayError, sender
from ecg_gateway.framing import Sensor, Session, as_backfill
from ecg_gateway.spool import Spool
from streamer import decode_frame
from tests.brokers import ROOT, Peer, free_port, wait_for


def open_gateway(folder, port, device="bed"):
    broker = f"mqtt://127.0.0.1:{port}"
    return Gateway(device, fs_hz=100, leads=["I", "II"], spool=folder / "spool", broker=broker)


def spooled(folder):
    with closing(Spool(folder / "spool", "bed")) as spool:
        return [decode_frame(each.payload) for each in spool.read(0, 1000)]


@pytest.mark.parametrize(
    ("channel", "answer", "cause"),
    [
        (None, None, "no receipts come: the broker is reached, but no service answers"),
        ("errors", {"code": "overload", "message": "full"}, "come: the service reports overload"),
        ("receipts", {"stored": [], "archive": False}, "the service has no archive"),
        ("receipts", {"stored": [[0, "all"]]}, "a receipt cannot be read"),
        ("receipts", {"stored": [[0, 99]]}, ""),
    ],
)
def test_it_keeps_what_has_no_receipt_and_says_why(
    mosquitto, tmp_path, caplog, monkeypatch, channel, answer, cause
):
    monkeypatch.setattr(sender, "RECEIPT_WAIT_S", 0.5)
    frames = []

    def respond(client, _, message):
        frames.append(frame := decode_frame(message.payload))
        if channel:
            client.publish(f"ecg/bed/{channel}", json.dumps(answer | {"session": frame.session}))

    with closing(Peer(mosquitto.start().port, topics=["ecg/bed/frames"])) as peer:
        peer.client.on_message = respond
        gateway = open_gateway(tmp_path, mosquitto.port)
        gateway.push(np.ones((100, 2)))
        wait_for(lambda: cause in caplog.text if cause else len(frames) > 1, "the cause", 20)
        assert not gateway.close(0)
    assert not frames[0].backfill and all(frame.backfill for frame in frames[1:] if not frame.last)
    assert spooled(tmp_path)[0].end_index == 100


def test_a_refused_login_is_named(mosquitto, tmp_path, caplog):
    mosquitto.configure("listener PORT 127.0.0.1\nallow_anonymous false\n")
    gateway = open_gateway(tmp_path, mosquitto.start().port)
    wait_for(lambda: "refused the login" in caplog.text, "the cause", 20)
    gateway.close(0)


def test_a_few_samples_reach_the_disk_without_more_input(tmp_path):
    gateway = open_gateway(tmp_path, free_port())
    gateway.push([[1, 2]])
    wait_for(gateway._spool.newest_id, "the sample", 20)
    gateway.skip(9)
    gateway.push(np.tile([np.nan, 0.5], (50, 1)))
    gateway.push(np.tile([70_000, 3], (50, 1)), lead_off=True)
    gateway.close(0)
    frames = spooled(tmp_path)
    assert [(each.index, each.lead_off, each.last) for each in frames] == [
        (0, (), False),
        (10, ("I",), False),
        (60, ("I", "II"), False),
        (110, (), True),
    ]
    assert frames[1].samples_uv[0, 1] == 0.5 and frames[2].samples_uv[0, 0] == 70_000
    assert frames[1].time_us - frames[0].time_us == 100_000
    assert frames[0].time_us / 1e6 == pytest.approx(time.time(), abs=60)


def test_backfill_joins_only_frames_that_follow_on_and_are_alike():
    session, frames = Session(Sensor(100, ("I",), 1.0, None), 0), []
    for value, gap in ((1, 0), (2, 0), (2.5, 0), (3.5, 5)):
        session.index += gap
        frames += session.cut(np.full((25, 1), value, float), (), 50)
    joined = [decode_frame(payload) for _, payload in as_backfill(frames)]
    assert [(each.index, each.samples_uv[-1, 0]) for each in joined] == [
        (0, 2),
        (50, 2.5),
        (80, 3.5),
    ]
    assert all(each.backfill and each.battery_pc is None for each in joined)


def test_a_spool_serves_one_gateway_one_device_and_one_format(tmp_path):
    gateway = open_gateway(tmp_path, port := free_port())
    gateway.push([[1, 2]])
    with pytest.raises(GatewayError, match="in use by another gateway"):
        open_gateway(tmp_path, port)
    gateway.close(0)
    with pytest.raises(GatewayError, match="holds signal of the device bed"):
        open_gateway(tmp_path, port, "other")
    with closing(sqlite3.connect(tmp_path / "spool/spool.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(GatewayError, match="format 2, from a newer"):
        open_gateway(tmp_path, port)
    (tmp_path / "spool/spool.sqlite").write_bytes(b"no database" * 100)
    with pytest.raises(GatewayError, match="is damaged"):
        open_gateway(tmp_path, port)


def test_it_imports_no_analysis_and_no_extra():
    code = "import sys, ecg_gateway.cli; print(*sys.modules)"
    names = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split()
    packages = {name.split(".")[1] for name in names if name.startswith("streamer.")}
    assert packages == {"protocol", "config"}
    assert not {"numba", "scipy", "onnxruntime", "pandas", "bleak", "serial"} & set(names)
