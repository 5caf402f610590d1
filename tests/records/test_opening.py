"""What all formats share: packing, high rates, gains and names."""

import gc
import gzip
import tempfile
from pathlib import Path

import numpy as np
import pytest

from streamer import RecordError, open_recording
from streamer.records.decimation import decimate
from streamer.records.folders import distinct_names, find_recordings
from streamer.records.recording import Recording
from streamer.training.data.annotated import find_records
from tests.records.fuzzing import all_samples
from tests.records.samples.packed import SIGNAL_MV, TABLE, write_gzip, write_zip


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("write", [write_gzip, write_zip])
def test_a_packed_file_is_read_and_leaves_nothing_behind(write, tmp_path, scratch):
    recording = open_recording(write(tmp_path))
    assert (recording.name, recording.leads, recording.fs_hz) == ("night", ("II",), 250)
    pieces = recording.read()
    del recording
    gc.collect()
    np.testing.assert_allclose(np.concatenate([*pieces])[:, 0], 1000 * SIGNAL_MV)
    del pieces
    gc.collect()
    assert [*scratch.iterdir()] == []


@pytest.mark.parametrize("name", sorted(all_samples().keys() - {"gzip", "zip"}))
def test_every_format_reads_the_same_packed_or_under_another_name(name, tmp_path):
    (folder := tmp_path / "plain").mkdir()
    path = all_samples()[name](folder)
    expected, files = (
        open_recording(path).load(),
        {f.name: f.read_bytes() for f in folder.iterdir()},
    )
    copies = [write_zip(tmp_path, files)]
    if len(files) == 1:
        other_name = "download.mat" if name == "mat_level_4" else "download"  # it has no mark
        copies += [tmp_path / other_name, tmp_path / f"{path.name}.gz"]
        copies[1].write_bytes(path.read_bytes())
        copies[2].write_bytes(gzip.compress(path.read_bytes()))
    for copy in copies:
        np.testing.assert_array_equal(open_recording(copy).load(), expected)


def test_a_packed_file_that_cannot_be_used_says_why(tmp_path, scratch):
    def cause(path):
        with pytest.raises(RecordError) as refusal:
            open_recording(path)
        return str(refusal.value)

    assert "several recordings" in cause(write_zip(tmp_path, {"a.csv": TABLE, "b.csv": TABLE}))
    assert "--fs" in cause(write_zip(tmp_path, {"a.csv": TABLE.split("\n", 1)[1]}))
    assert "200 times its size" in cause(write_zip(tmp_path, {"a.csv": bytes(70 << 20)}))
    path = tmp_path / "a.gz"
    path.write_bytes(gzip.compress(bytes(1 << 20)) * 100)
    assert "200 times its size" in cause(path)
    path.write_bytes(gzip.compress(TABLE.encode())[:-40])
    assert "cut short" in cause(path)
    path.write_bytes(gzip.compress(gzip.compress(gzip.compress(TABLE.encode()))))
    assert "more than twice" in cause(path)
    gc.collect()
    assert [*scratch.iterdir()] == []


def test_a_zip_cannot_write_outside_its_folder(tmp_path, scratch):
    recording = open_recording(write_zip(tmp_path, {"../../ecg.csv": TABLE}))
    assert [path.parent.parent for path in tmp_path.rglob("ecg.csv")] == [scratch]
    assert recording.n_samples == len(SIGNAL_MV)


@pytest.mark.parametrize(("fs_hz", "n_samples"), [(2048, 70_001), (8000, 140_000), (8192, 7)])
def test_a_high_rate_is_lowered_without_delay_or_aliasing(fs_hz, n_samples):
    def waves(times_s, *hz):
        return np.column_stack([np.cos(2 * np.pi * each * times_s) for each in hz])

    signal = waves(np.arange(n_samples) / fs_hz, 40, 0.49 * fs_hz)
    pieces = np.array_split(signal, 5)
    low = decimate(
        Recording(
            name="", fs_hz=fs_hz, leads=("I", "II"), n_samples=n_samples, read=pieces.__iter__
        )
    )
    found = low.load()
    assert low.fs_hz * low.decimation == fs_hz and 1000 < low.fs_hz <= 2000
    assert len(found) == low.n_samples
    expected = waves(np.arange(len(found)) / low.fs_hz, 40, 0) * [1, 0]
    np.testing.assert_allclose(found[10:-10], expected[10:-10], atol=2e-3)


def test_counts_are_not_taken_for_microvolts_and_a_gain_scales_them(tmp_path):
    counts = np.rint(512 + 150 * SIGNAL_MV)
    np.savetxt(path := tmp_path / "adc.csv", counts, "%d")
    guessed = open_recording(path, fs_hz=250)
    assert not guessed.is_calibrated and "--gain" in guessed.notes[-1]
    scaled = open_recording(path, fs_hz=250, gain_uv=4.5)
    assert scaled.is_calibrated and scaled.notes == ()
    np.testing.assert_allclose(scaled.load()[:, 0], 4.5 * counts)
    for wrong in ({"gain_uv": 0}, {"gain_uv": float("nan")}, {"gain_uv": 1, "unit": "mV"}):
        with pytest.raises(RecordError, match="gain"):
            open_recording(path, fs_hz=250, **wrong)


def test_files_with_one_stem_get_distinct_names():
    paths = [*map(Path, ("a/ecg.csv", "b/ECG.edf", "ecg-2.csv", "ecg.csv.gz", "other.csv"))]
    assert distinct_names(paths) == {paths[1]: "ECG-3", paths[3]: "ecg-4"}


def test_a_folder_lists_a_record_once_and_an_evaluation_leaves_out_the_excerpts(tmp_path):
    (tmp_path / "x_mitdb").mkdir()
    for name in ("100.hea", "100.mat", "100.atr", "x_mitdb/x_100.hea", "x_mitdb/x_100.atr"):
        (tmp_path / name).write_text("x")
    assert [path.name for path in find_recordings(tmp_path)] == ["100.hea", "x_100.hea"]
    assert find_records(tmp_path, ".atr") == [tmp_path / "100.hea"]


def test_a_reversed_lead_is_turned_upright(tmp_path):
    (path := tmp_path / "a.csv").write_text(TABLE.replace("II (mV)", "RA-LA (mV)"))
    recording = open_recording(path)
    assert recording.leads == ("I",)
    np.testing.assert_allclose(recording.load()[:, 0], -1000 * SIGNAL_MV)
