"""What the load test's devices send: loops without a seam, ectopic beats, and noise."""

from collections import Counter

import numpy as np
import pytest
import wfdb

from device_sim.load.seam import seamless
from device_sim.load.sources import Sources
from device_sim.synthetic import Patient
from streamer import decode_frame
from streamer.records.recording import Hints
from tests.support import analyse, real_ecg

FS = 250


def samples_of(signal, start=0, length=None):
    """Return one whole loop, or a part of it, as the frames have it."""
    stop, size = start + (length or signal.n_samples), int(30 * signal.fs_hz)
    frames = (signal.encode(at, min(size, stop - at)) for at in range(start, stop, size))
    return np.concatenate([decode_frame(frame).samples_uv for frame in frames])


def write_record(folder, name, samples_uv, fs_hz, leads):
    size = len(leads)
    storing = {"fmt": ["16"] * size, "adc_gain": [1000] * size, "baseline": [0] * size}
    wfdb.wrsamp(name, fs_hz, ["mV"] * size, leads, samples_uv / 1000, write_dir=folder, **storing)


@pytest.mark.parametrize("rate_bpm", [35, 52, 77, 140])
def test_a_short_record_that_drifts_loops_without_a_jump_or_an_odd_beat(rate_bpm):
    record = Patient(rate_bpm=rate_bpm, variability=0.01, seed=rate_bpm).record(10, FS).load()
    record += np.linspace(0, 800, len(record))[:, None]
    loop = seamless(record, FS)
    assert len(loop) > 5 * FS and np.abs(loop[0] - loop[-1]).max() < 100
    results, _ = analyse(np.tile(loop, (4, 1))[: 20 * FS], FS, model=None)
    for result in results:
        assert set(result.beats.label) == {"N"}
        assert np.diff(result.beats.r_s) == pytest.approx(60 / rate_bpm, rel=0.05)


def test_a_real_record_keeps_its_intervals_across_the_seam():
    ((whole,), _), loop = analyse(real_ecg(), model=None), seamless(real_ecg(), 500)
    (looped,), _ = analyse(np.concatenate([loop[-2500:], loop[:2500]]), model=None)
    own_s, found_s = np.diff(whole.beats.r_s), np.diff(looped.beats.r_s)
    assert len(found_s) > 7 and all(np.abs(own_s - each_s).min() < 0.01 for each_s in found_s)


@pytest.mark.parametrize("fill", [0.0, np.nan])
@pytest.mark.parametrize("seconds", [1, 10])
def test_a_record_without_beats_is_looped_too(fill, seconds):
    loop = seamless(np.full((seconds * FS, 2), fill), FS)
    assert len(loop) >= FS and np.array_equal(loop, np.full_like(loop, fill), equal_nan=True)


def test_simulated_patients_differ_and_some_have_ectopic_beats():
    signals, found = Sources(hints=Hints(FS), noise_uv=0).make_signals(6), []
    for signal in signals:
        results, _ = analyse(samples_of(signal, length=signal.n_samples + 10 * FS), FS)
        assert all(result.quality.ok for result in results)
        labels = Counter(label for result in results for label in result.beats.label)
        found.append((results[0].positive, "".join(sorted(labels)), results[0].heart_rate_bpm))
    positives, kinds, rates = zip(*found, strict=True)
    assert positives == (False, False, False, True, False, False)
    assert kinds == ("N", "N", "N", "N", "NV", "NS") and len(set(rates)) == 6


def test_a_folder_is_resampled_and_gets_recorded_noise_with_one_burst(tmp_path):
    records, leads = tmp_path / "records", ["I", "II", "III", "V2"]
    records.mkdir()
    for number, fs_hz in enumerate((360, 1000)):
        samples_uv = Patient(seed=number).record(10, fs_hz).select(leads).load()
        write_record(records, f"r{number}", samples_uv, fs_hz, leads)
    (records / "labels.csv").write_text("record,label\nr0,normal\n")
    waves_uv = 900 * np.sin(np.outer(np.arange(36_000) / 360, [50, 70]))
    write_record(tmp_path, "hum", waves_uv, 360, ["noise1", "noise2"])

    options = {"records": [records], "resample_hz": FS}
    clean = Sources(**options).make_signals(9)
    noisy = Sources(**options, noise=[tmp_path / "hum.hea"], noise_uv=200).make_signals(9)
    assert [(each.fs_hz, each.leads) for each in clean] == [(FS, tuple(leads))] * 2
    noise_uv = samples_of(noisy[1]) - samples_of(clean[1], length=noisy[1].n_samples)
    by_second_uv = noise_uv[: len(noise_uv) // FS * FS, 3].reshape(-1, FS).std(axis=1)
    assert np.median(by_second_uv) == pytest.approx(20, rel=0.1) and len(by_second_uv) > 110
    assert by_second_uv.max() == pytest.approx(200, rel=0.1)
    assert 8 <= np.sum(by_second_uv > 100) <= 11
    assert np.abs(noise_uv[:, 1] - noise_uv[:, 0] - noise_uv[:, 2]).max() <= 1  # III = II - I
    (result,), _ = analyse(samples_of(noisy[0], length=10 * FS), FS, leads, model=None)
    assert result.heart_rate_bpm == pytest.approx(70, abs=2)

    write_record(tmp_path, "flat", 0 * waves_uv, 360, ["noise1", "noise2"])
    with pytest.raises(ValueError, match=r"flat\.hea: it is flat"):
        Sources(noise=[tmp_path / "flat.hea"]).make_signals(1)
