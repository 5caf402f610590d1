"""Simulated patients, network faults and `device-sim replay`."""

import asyncio
import types

import numpy as np
import pytest
from typer.testing import CliRunner

from device_sim import gateway
from device_sim.cli import app
from device_sim.faults import Faults
from device_sim.rhythms import Rhythm
from device_sim.synthetic import Patient
from streamer import decode_frame
from tests.brokers import free_port
from tests.support import SAMPLE_DICOM, frames_of, simulated
from tests.writers import run


def test_a_patient_is_seeded_and_obeys_einthoven():
    signal = Patient(seed=4).record(12).load()
    np.testing.assert_array_equal(signal, Patient(seed=4).record(12).load())
    assert not np.allclose(signal, Patient(seed=5).record(12).load())
    np.testing.assert_allclose(signal[:, 0] + signal[:, 2], signal[:, 1], atol=1e-9)


def test_rate_variability_and_noise_are_as_asked():
    intervals = np.diff(Patient(rate_bpm=90, variability=0.08).beat_times_s(0, 600))
    assert 60 / intervals.mean() == pytest.approx(90, abs=0.1)
    assert intervals.std() / intervals.mean() == pytest.approx(0.08, abs=0.005)
    assert (simulated(10, noise_uv=40) - simulated(10, noise_uv=0))[:, 0].std() == pytest.approx(
        40, 0.05
    )


def test_faults_are_seeded_and_as_frequent_as_asked():
    frames = frames_of(simulated(20), 10)

    def arrivals(seed=1, **faults):
        return [frame.index for frame in Faults(**faults).apply(frames, seed)]

    assert arrivals() == [frame.index for frame in frames]
    assert len(arrivals(loss=0.2)) == pytest.approx(800, abs=40)
    assert len(arrivals(duplicates=0.2)) == pytest.approx(1200, abs=40)
    assert sorted(arrivals(reorder=0.2)) == arrivals() != arrivals(reorder=0.2)
    assert arrivals(loss=0.2) == arrivals(loss=0.2) != arrivals(2, loss=0.2)


def test_a_slow_broker_causes_no_drift(monkeypatch):
    clock, sent = [0.0], []

    async def sleep(seconds):
        clock[0] += max(0, seconds) + 0.01

    async def publish(topic, payload, **_):
        if topic.endswith("frames"):
            sent.append((clock[0], decode_frame(payload)))
            clock[0] += 0.2

    monkeypatch.setattr(gateway.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(gateway.asyncio, "sleep", sleep)
    device = gateway.Device("a", gateway.looped(Patient().record(7), 100), "simulated")
    client = types.SimpleNamespace(publish=publish)
    asyncio.run(gateway.replay(client, [device], gateway.Playback(speed=2)))
    assert [time for time, _ in sent] == pytest.approx(0.5 * np.arange(1, 101) + 0.01)
    np.testing.assert_array_equal(sent[98][1].samples_uv, sent[0][1].samples_uv)
    assert [frame.last for _, frame in sent] == [False] * 99 + [True]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [([], 1, "no connection"), (["absent"], 2, "no such file"), (["--loss", "2"], 2, "0 to 1")],
)
def test_failures_are_one_line(arguments, status, cause):
    broker = f"mqtt://127.0.0.1:{free_port()}"
    result = CliRunner().invoke(app, ["replay", "--broker", broker, *arguments])
    assert (result.exit_code, len(result.stderr.splitlines())) == (status, 1)
    assert cause in result.stderr


def test_it_shares_the_settings_file_with_the_service(tmp_path):
    config, port = tmp_path / "settings.toml", free_port()
    config.write_text(f'broker = "mqtt://127.0.0.1:{port}"\nhop = 2\n[replay]\ndevices = 2\n')
    assert str(port) in CliRunner().invoke(app, ["replay", "--config", str(config)]).stderr
    assert run("analyze", SAMPLE_DICOM, "--config", config).stderr == ""


@pytest.mark.parametrize("rhythm", list(Rhythm)[1:])
def test_a_rhythm_changes_only_its_own_time_and_is_the_same_in_any_piece(rhythm):
    patient = Patient(rhythm=rhythm, rhythm_s=(12, 24), noise_uv=0)
    difference = abs(patient.record(36).load() - Patient(noise_uv=0).record(36).load()).max(axis=1)
    assert difference[: 11 * 500].max() == difference[25 * 500 :].max() == 0 < difference.max()
    pieces = [beat for start_s in range(0, 36, 3) for beat in patient.beats(start_s, start_s + 3)]
    assert pieces == patient.beats(0, 36)


def test_replay_plays_a_rhythm(serve, connect):
    service = serve("--silent-after", 600).wait_until_ready()
    peer = connect(service.port)
    arguments = ["replay", "--broker", f"mqtt://127.0.0.1:{service.port}", "--speed", "0"]
    arguments += ["--duration", "30", "--rhythm", "ventricular_fibrillation", "--rhythm-at", "15"]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert peer.wait("sim-1", "alerts")[0]["kind"] == "ventricular_fibrillation"
    refused = CliRunner().invoke(app, [*arguments, SAMPLE_DICOM])
    assert refused.exit_code == 2 and "simulated patients" in refused.stderr
