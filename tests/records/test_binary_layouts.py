from datetime import UTC, datetime

import edfio
import numpy as np
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from streamer import RecordError, open_recording
from tests.records.samples import binary
from tests.records.samples.binary import FS, WAVE, dicom_channel, dicom_file, dicom_group

NOISE = np.random.default_rng(0).integers(0, 256, 600_000, np.uint8).tobytes()


def refuses(path, cause, **options):
    with pytest.raises(RecordError, match=cause):
        open_recording(path, **options).load()


@pytest.mark.parametrize("name", binary.SAMPLES)
def test_each_layout_gives_the_signal(tmp_path, name):
    recording = open_recording(binary.SAMPLES[name](tmp_path))
    assert (recording.leads, recording.fs_hz, recording.notes) == (("I", "II"), FS, ())
    assert len(recording.load()) == recording.n_samples
    assert_allclose(recording.load()[:750], WAVE[:750], atol=1e-6)


@pytest.mark.parametrize("storage", [8, 16, 24, 32, 61, 80, 160, 212, 310, 311, "16x3", "212:5+6"])
def test_wfdb_formats_agree_with_the_wfdb_package(tmp_path, storage):
    n_frames = 30_000 if storage == "16x3" else 70_001
    used_bits = 0x3FFFFFFF if storage == 311 else 0xFFFFFFFF
    data = (np.frombuffer(NOISE, "<u4") & used_bits).tobytes()
    header = binary.wfdb_record(tmp_path, storage, data, first_line=f"r 2 {FS} {n_frames}")
    expected = wfdb.rdrecord(str(tmp_path / "r"), smooth_frames=False).e_p_signal
    recording = open_recording(header)
    assert recording.fs_hz == (3 * FS if storage == "16x3" else FS)
    assert_allclose(recording.load()[:-5], 1000 * np.column_stack(expected)[:-5])


def test_wfdb_start_and_limits(tmp_path):
    first_line = "r 2 250 1000 09:30:00 01/03/2024"
    binary.wfdb_record(tmp_path, 16, NOISE, first_line=first_line)
    assert open_recording(tmp_path / "r.dat").start_clock == datetime(2024, 3, 1, 9, 30)
    (tmp_path / "all.hea").write_text(f"all/2 2 250\nr 1000\n~ {10**12}\n")
    refuses(tmp_path / "all.hea", "the limit is 45")
    refuses(binary.wfdb_record(tmp_path, "16x99999999", NOISE), "in a frame")


@pytest.mark.parametrize("width", [2, 3])
def test_edf_pauses_are_missing_signal(tmp_path, width):
    path = binary.edf_file(tmp_path / "r", width, onsets=[0.5, 1.5, 4, 5])
    recording = open_recording(path)
    assert_array_equal(recording.load(), np.insert(WAVE, [500] * 375, np.nan, axis=0))
    assert recording.start_clock == datetime(2024, 3, 1, 9, 30, 0, 500_000)
    assert np.nanmax(open_recording(path, gain_uv=1).load()) == 2 * WAVE.max()
    refuses(binary.edf_file(path, width, onsets=[0, 1, 2, 10**12]), "the limit is 45")
    refuses(binary.edf_file(path, width, onsets=[0, 1, 0, 1]), "record 3 starts before")


def test_bdf_agrees_with_edfio_and_has_no_placeholder_start(tmp_path):
    signal = edfio.BdfSignal(WAVE[:, 0], FS, label="ECG", physical_dimension="uV")
    edfio.Bdf([signal], annotations=[]).write(tmp_path / "r.bdf")
    recording = open_recording(tmp_path / "r.bdf")
    assert_allclose(recording.load()[:, 0], WAVE[:, 0], atol=0.001)
    assert recording.start_clock is None


@pytest.mark.parametrize(
    ("text", "corner_hz"),
    [("HP:0,5Hz LP:40Hz", 0.5), ("HP:0.3s", 0.5305), ("HPF 0.67", 0.67), ("TC=100ms", 1.5915),
     ("0.5-40 Hz", 0.5), ("HP:DC LP:100Hz", None)],
)  # fmt: skip
def test_edf_highpass(tmp_path, text, corner_hz):
    recording = open_recording(binary.edf_file(tmp_path / "r.edf", prefiltering=text))
    assert recording.highpass_hz == pytest.approx(corner_hz, abs=1e-4)


def test_dicom_units_padding_and_pressure(tmp_path):
    channels = [
        dicom_channel("2:62", unit="mV", sensitivity=0.001),
        dicom_channel("5.6.3-9-3", sensitivity=2),
        dicom_channel("5.6.3-9-1", "Aortic pressure waveform", "mm[Hg]"),
    ]
    counts = WAVE[:, [0, 1, 1]]
    counts[:25] = -32768
    group = dicom_group(counts, channels, WaveformPaddingValue=b"\0\x80")
    group["WaveformPaddingValue"].VR = "OW"
    path = dicom_file(tmp_path / "r", [group], AcquisitionDateTime="20240301093000+0100")
    recording = open_recording(path)
    assert recording.leads == ("aVR", "V1")
    assert recording.start_time_us == datetime(2024, 3, 1, 8, 30, tzinfo=UTC).timestamp() * 1e6
    assert np.isnan(recording.load()[:25]).all()
    assert_allclose(recording.load()[25:], WAVE[25:] * [1, 2])
    assert_allclose(open_recording(path, gain_uv=3).load()[25:], 3 * WAVE[25:])


@pytest.mark.parametrize(("kind", "interpretation"), [(">u2", "US"), ("<u2", "US"), ("<i4", "SL")])
def test_dicom_sample_types(tmp_path, kind, interpretation):
    channels = [dicom_channel(code, ChannelBaseline=-40_000) for code in ("2:1", "2:2")]
    group = dicom_group(WAVE + 40_000, channels, kind, interpretation)
    syntax = uid.ExplicitVRBigEndian if kind[0] == ">" else uid.ImplicitVRLittleEndian
    assert_array_equal(open_recording(dicom_file(tmp_path / "r", [group], syntax)).load(), WAVE)


def test_dicom_groups_keep_their_times(tmp_path):
    groups = [
        dicom_group(WAVE[:, 0], [dicom_channel("2:2")]),
        dicom_group(WAVE[:250, 1], [dicom_channel("2:3")], MultiplexGroupTimeOffset=2000),
        dicom_group(WAVE[:, 0], [dicom_channel("2:2")], MultiplexGroupTimeOffset=4000),
        dicom_group(WAVE[:300, 0], [dicom_channel("2:4")], MultiplexGroupLabel="MEDIAN BEAT"),
    ]
    expected = np.column_stack([np.tile(WAVE[:, 0], 2), np.full(2000, np.nan)])
    expected[500:750, 1] = WAVE[:250, 1]
    assert_array_equal(open_recording(dicom_file(tmp_path / "r", groups)).load(), expected)


@pytest.mark.parametrize("array", [WAVE, WAVE.T, WAVE[None].astype(">i2"), np.c_[:1000, WAVE]])
def test_plain_arrays(tmp_path, array):
    np.save(tmp_path / "r.npy", array)
    assert_array_equal(open_recording(tmp_path / "r.npy", fs_hz=FS, unit="uV").load(), WAVE)
    refuses(tmp_path / "r.npy", "give --fs")


def test_arrays_that_are_refused(tmp_path):
    for array, cause in [
        (np.array([{}], object), "pickled"),
        (np.stack([WAVE, WAVE]), "3 dimensions"),
        (np.c_[np.r_[:500, 600:1100] / FS, WAVE], "uneven"),
    ]:
        np.save(tmp_path / "r.npy", array)
        refuses(tmp_path / "r.npy", cause, fs_hz=FS)


def test_matlab_files_that_are_refused(tmp_path):
    refuses(binary.mat_file(tmp_path, {"a": WAVE, "b": WAVE, "fs": FS}), "2 of its arrays")
    path = binary.mat_file(tmp_path, {"val": WAVE.T})
    refuses(path, "r.hea is missing")
    path.write_bytes(path.read_bytes()[:-100])
    refuses(path, "cut short")
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(512))
    refuses(path, "-v7")
