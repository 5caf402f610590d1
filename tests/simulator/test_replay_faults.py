"""The faults of `device-sim replay`, and its link to the broker."""

import json
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from typer.testing import CliRunner

from device_sim import gateway
from device_sim.cli import app
from device_sim.fault_option import FAULTS, keys_of, parse_faults
from device_sim.synthetic import Patient
from streamer import Frame, decode_frame
from streamer.protocol.errors import ProtocolError
from tests.brokers import BIN, ROOT, free_port, wait_for

FS = 500


def messages(*faults, seconds=12, frame_s=1.0):
    device = gateway.Device("a", Patient().record(seconds), "Ada")
    playback = gateway.Playback(frame_s=frame_s, named_faults=parse_faults(faults))
    return list(gateway.messages_of(device, playback, "s", seed=1))


def frames(*faults, **more):
    sent = [each for each in messages(*faults, **more) if each.channel == "frames"]
    return [decode_frame(each.encode(start_us=0)) for each in sent]


def places(*faults):
    """Return each frame's session, and its index and time in seconds."""
    return [(f.session, f.index / FS, f.time_us and f.time_us / 1e6) for f in frames(*faults)]


def test_bursts_lose_whole_spans():
    starts = [f.index / FS for f in frames("bursts:every=8,for=2", seconds=200, frame_s=0.5)]
    holes = [b - a - 0.5 for a, b in pairwise(starts[:-1]) if b - a > 0.5]
    assert min(holes) == np.median(holes) == 2
    assert sum(holes) == pytest.approx(40, abs=15)


@pytest.mark.parametrize("samples", [1, -1])
def test_drift_leaves_holes_or_overlaps_of_one_sample(samples):
    sent = frames(f"drift:every=4,samples={samples}")
    assert [b.index - a.end_index for a, b in pairwise(sent)] == ([0, 0, 0, samples] * 3)[:-1]


def test_new_sessions_have_continuous_time_or_a_break_or_no_time():
    assert places("new-sessions:every=4")[3:5] == [("s-0", 3, 3), ("s-1", 0, 4)]
    assert places("new-sessions:every=4,break=2")[3:5] == [("s-0", 3, 3), ("s-1", 0, 6)]
    assert places("no-time", "new-sessions:every=4")[3:5] == [("s-0", 3, None), ("s-1", 0, None)]


def test_a_reused_session_counts_from_zero_again():
    assert places("reused-session:at=5")[4:7] == [("s", 4, 4), ("s", 0, 5), ("s", 1, 6)]


def test_an_old_index_comes_again_with_other_samples():
    sent = frames("old-index:at=5,for=1")
    assert [frame.index / FS for frame in sent[4:8]] == [4, 5, 4, 6]
    assert not np.allclose(sent[4].samples_uv, sent[6].samples_uv)


def test_a_second_sender_alternates_with_the_first():
    expected = [("s", 5, 5), ("s-second", 0, 5), ("s", 6, 6), ("s-second", 1, 6), ("s", 7, 7)]
    assert places("second-sender:at=5,for=2")[5:10] == expected


def test_refused_frames_name_their_sampling_rate():
    sent = messages("refused:at=2,for=3")[1:]
    assert [n for n, each in enumerate(sent) if not isinstance(each.body, Frame)] == [2, 3, 4]
    with pytest.raises(ProtocolError, match="'fs'"):
        decode_frame(sent[2].encode(0))


def test_a_profile_can_be_followed_by_no_frame():
    assert [each.channel for each in messages("no-frames")] == ["profile"]
    assert [frame.last for frame in frames("no-frames:at=2")] == [False, False]


def test_leads_come_off_and_the_battery_falls():
    sent = frames("lead-off:at=2,for=2,lead=v1", "lead-off:at=3,for=1", "battery:for=4")
    assert [frame.lead_off for frame in sent[1:5]] == [(), ("V1",), sent[0].leads, ()]
    assert [int(frame.samples_uv.any(axis=0).sum()) for frame in sent[1:5]] == [12, 11, 0, 12]
    assert [frame.battery_pc for frame in sent[:6]] == [100, 75, 50, 25, 0, 0]


def test_a_discharge_and_a_new_patient_come_between_frames():
    sent = messages("new-patient:at=6,age=54", "discharge:at=3")
    others = [(n, json.loads(m.encode(0))) for n, m in enumerate(sent) if m.channel != "frames"]
    assert others == [
        (0, {"patient": "Ada [s]"}),
        (4, {"command": "discharge"}),
        (8, {"patient": "Ada [s] (next)", "age": "54"}),
    ]
    assert not np.allclose(sent[-1].body.samples_uv, frames()[-1].samples_uv)


def test_after_an_outage_the_buffer_is_sent_late_until_the_gateway_has_caught_up():
    due_s = [each.due_s for each in messages("outage:at=2,for=3")[1:]]
    assert due_s == [1, 2, 5.5, 6, 6.5, 7, 7.5, 8, 9, 10, 11, 12]


def test_all_faults_can_be_combined_and_the_guide_has_every_setting():
    sent = messages(*(name for name in FAULTS if name != "no-frames"), seconds=45)
    assert len([each.encode(0) for each in sent]) > 45
    guide = (ROOT / "docs/guides/simulator.md").read_text().splitlines()
    for name in FAULTS:
        (row,) = (line for line in guide if line.startswith(f"| `{name}` "))
        assert [key for key in keys_of(name) if f"`{key}" not in row] == []


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("outgae:at=3", "outgae"),
        ("outage:length=3", "it takes at, for, upload-speed"),
        ("bursts:every=0", "'every' must be a number from 0.001"),
        ("drift:samples=half", "must be a whole number"),
    ],
)
def test_a_bad_fault_names_its_cause_also_in_a_settings_file(fault, cause, tmp_path):
    (config := tmp_path / "settings.toml").write_text(f'[replay]\nfault = ["no-time", "{fault}"]')
    for arguments in (["--fault", fault], ["--config", str(config)]):
        broker = f"mqtt://127.0.0.1:{free_port()}"
        result = CliRunner().invoke(app, ["replay", "--broker", broker, *arguments])
        assert result.exit_code == 2 and cause in result.stderr


def test_replay_outlasts_a_restart_of_the_broker_and_sends_its_backlog_in_order(mosquitto, connect):
    peer, indices = connect(mosquitto.start().port, session="peer", topics=["ecg/+/frames"]), []
    peer.client.on_message = lambda _c, _d, sent: indices.append(decode_frame(sent.payload).index)
    command = [BIN / "device-sim", "replay", "--broker", f"mqtt://127.0.0.1:{mosquitto.port}"]
    command += ["--duration", "60", "--speed", "20"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as replay:
        try:
            wait_for(lambda: indices, "a frame")
            mosquitto.stop()
            assert any("lost the connection" in line for line in replay.stderr)
            mosquitto.start()
            assert replay.wait(60) == 0
        finally:
            replay.kill()
    wait_for(lambda: 59 * FS in indices, "the last frame")
    assert list(dict.fromkeys(indices)) == list(range(0, 60 * FS, FS))
