"""A strip's files, read back by the libraries that others use, and by our own readers."""

import io
import zipfile
from datetime import datetime

import edfio
import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import open_recording
from streamer.protocol.leads import TWELVE_LEADS
from streamer.views.encoding import MISSING
from streamer.web.downloads import as_edf, as_wfdb

START = datetime(2026, 1, 5, 9, 59, 55, 250_000)


def make_strip(leads, time="2026-01-05T10:00:05.250Z"):
    counts = np.random.default_rng(0).integers(-32767, 32768, (len(leads), 2500)).astype("<i2")
    counts[-1, 500:750] = MISSING
    times = {"time": time, "start_s": 5.0, "end_s": 15.0}
    return {"leads": leads, "fs_hz": 250, "samples": counts.tobytes(), **times}, counts.T


def unzip(strip, folder):
    zipfile.ZipFile(io.BytesIO(as_wfdb(strip, "alert-1-onset"))).extractall(folder)
    return folder / "alert-1-onset"


def test_wfdb_holds_every_sample_and_what_is_missing(tmp_path):
    strip, counts = make_strip(TWELVE_LEADS)
    path, expected = unzip(strip, tmp_path), np.where(counts == MISSING, np.nan, counts)
    record = wfdb.rdrecord(path, physical=False)
    assert (record.base_datetime, tuple(record.sig_name)) == (START, TWELVE_LEADS)
    assert [total % 2**16 for total in record.checksum] == record.calc_checksum()
    np.testing.assert_allclose(wfdb.rdrecord(path).p_signal * 1000, expected)
    np.testing.assert_allclose(open_recording(path).load(), expected)


def test_edf_holds_every_sample_and_marks_what_is_missing(tmp_path):
    strip, counts = make_strip(TWELVE_LEADS)
    (path := tmp_path / "strip.edf").write_bytes(as_edf(strip, "alert-1-onset"))
    edf, recording = edfio.read_edf(path), open_recording(path)
    assert datetime.combine(edf.startdate, edf.starttime) == START
    assert [tuple(each) for each in edf.annotations] == [(2, 1, "missing")]
    assert (recording.leads, recording.fs_hz) == (TWELVE_LEADS, 250)
    np.testing.assert_allclose(recording.load(), np.where(counts == MISSING, 0, counts))


@settings(max_examples=20)
@given(st.lists(st.text("a~é \n#2\ud800", min_size=1, max_size=128), min_size=1, max_size=4))
@pytest.mark.parametrize("time", [None, "0001-01-01T00:00:01Z", "9999-12-31T23:59:59Z"])
def test_any_names_and_times_give_sound_files(tmp_path, time, leads):
    strip, counts = make_strip(leads, time)
    assert wfdb.rdrecord(unzip(strip, tmp_path)).p_signal.shape == counts.shape
    assert len(edfio.read_edf(as_edf(strip, "alert-1-onset")).signals) == len(leads)
