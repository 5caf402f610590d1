import edfio
import numpy as np
import pydicom
import pytest
import wfdb

from streamer import RecordError, open_recording
from streamer.protocol.leads import TWELVE_LEADS
from tests.support import SAMPLE_DICOM, only, simulated
from tests.writers import write_edf, write_wfdb

SIGNAL = only(simulated(140), "II", "V5")  # longer than one piece
LEADS = ("MLII", "V5")


@pytest.mark.parametrize("storage", ["16", "212", "24", "516"])
def test_wfdb_formats_are_read_in_pieces(tmp_path, storage):
    common = {"fmt": [storage] * 2, "adc_gain": [200, 0.5], "baseline": [7, -9]}
    physical = SIGNAL / [1000, 1]
    wfdb.wrsamp("r", 500, ["mV", "uV"], list(LEADS), physical, write_dir=str(tmp_path), **common)
    for name in ("r", "r.hea", "r.dat"):
        recording = open_recording(tmp_path / name)
        assert (recording.name, recording.leads, recording.notes) == ("r", LEADS, ())
    assert len(list(recording.read())) == 2
    np.testing.assert_allclose(recording.load(), SIGNAL, atol=2.51)


@pytest.mark.parametrize(
    "first_line",
    [
        "r 2 500 70000 10:00:00 2020-05-12",
        "data/set/r 2 500 70000 12-May-2020 12:33:59",
        "a/1 2 500",
    ],
)
def test_untidy_headers(tmp_path, first_line):
    header = write_wfdb(tmp_path / "r", SIGNAL, LEADS)
    lines = [first_line, *header.read_text().splitlines()[1:], "# Zébédée Quux"]
    header.write_text("\r\n".join(lines).replace("r.dat", "data/set/r.dat"), encoding="cp1252")
    np.testing.assert_allclose(open_recording(header).load(), SIGNAL)


def test_a_short_signal_file_is_read_with_a_warning(tmp_path):
    header = write_wfdb(tmp_path / "r", SIGNAL, LEADS)
    (tmp_path / "r.dat").write_bytes((tmp_path / "r.dat").read_bytes()[:40_003])
    recording = open_recording(header)
    assert "shorter than declared" in recording.notes[0]
    np.testing.assert_allclose(recording.load(), SIGNAL[:10_000])


def test_segments_with_a_pause_and_changing_leads(tmp_path):
    write_wfdb(tmp_path / "a", SIGNAL[:1000], LEADS)
    write_wfdb(tmp_path / "b", SIGNAL[1500:3000, 1:], ["V5"])
    (tmp_path / "all.hea").write_text("all/4 2 500 3000\nall_layout 0\na 1000\n~ 500\nb 1500\n")
    expected = SIGNAL[:3000].copy()
    expected[1000:1500] = expected[1500:, 0] = np.nan
    np.testing.assert_allclose(open_recording(tmp_path / "all").load(), expected)


def test_edf_picks_the_ecg_and_survives_being_cut_short(tmp_path):
    others = [
        edfio.EdfSignal(np.arange(140.0 * 100), 100, label=name) for name in ("EEG V1", "Fp1")
    ]
    path = write_edf(tmp_path / "r.edf", SIGNAL, ["ECG II", "EKG V5"], others=others)
    recording = open_recording(path)
    assert (recording.leads, recording.fs_hz, recording.notes) == (("II", "V5"), 500, ())
    np.testing.assert_allclose(recording.load(), SIGNAL, atol=0.2)
    path.write_bytes(path.read_bytes()[:-3000])
    assert open_recording(path).n_samples == 138 * 500
    assert "reading what is there" in open_recording(path).notes[0]


def test_edf_without_a_unit_or_without_an_ecg(tmp_path):
    recording = open_recording(write_edf(tmp_path / "a.edf", SIGNAL, LEADS, unit=""))
    assert "reading it as mV" in recording.notes[0]
    with pytest.raises(RecordError, match="none of its channels"):
        open_recording(write_edf(tmp_path / "b.edf", SIGNAL, ["EEG Fpz", "Resp"]))


def test_dicom_gives_the_rhythm_strip():
    recording = open_recording(SAMPLE_DICOM)
    assert (recording.leads, recording.fs_hz) == (TWELVE_LEADS, 1000)
    np.testing.assert_array_equal(recording.load(), pydicom.dcmread(SAMPLE_DICOM).waveform_array(0))


@pytest.mark.parametrize("name", ["r.edf", "r.dcm", "r.hea", "r.mat", "r.pdf", "r.csv"])
def test_a_damaged_file_gives_a_cause_and_none_of_its_text(tmp_path, name):
    (tmp_path / name).write_bytes(b"Zebedee Quux \xff\x00\x93 " * 50)
    with pytest.raises(RecordError) as refusal:
        open_recording(tmp_path / name).load()
    assert "Quux" not in str(refusal.value)


def test_missing_frank_leads_leave_the_twelve(data):
    recording = open_recording(data("ptbdb") / "patient002" / "s0015lre")
    assert (recording.leads, recording.load().shape[1]) == (TWELVE_LEADS, 12)
    assert "xyz is missing" in recording.notes[0]
