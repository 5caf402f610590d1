"""`analyze --report FILE.pdf`, and reports on real recordings."""

import io
import json

import numpy as np
import pytest
import wfdb

from streamer import Monitor, Profile, open_recording
from streamer.cli.analysis.recorded_stay import RecordedStay
from streamer.records.recording import Recording
from streamer.reports.summary import json_report
from tests.reports.reading import pages_of, pulses_and_traces, text_of
from tests.support import SAMPLE_DICOM, only, push_all, simulated
from tests.writers import run, write_wfdb


def test_several_recordings_and_a_failure_go_into_one_pdf(tmp_path):
    signal = only(simulated(60, 250, rhythm="ventricular_tachycardia", rhythm_s=(30, 34)), "II")
    record = write_wfdb(tmp_path / "night", signal, ("II",), 250)
    (profile := tmp_path / "profile.json").write_text(json.dumps({"patient": "Ada"}))
    inputs = record, tmp_path / "absent.hea", SAMPLE_DICOM
    options = "--profile", profile, "--start", "2026-01-05T10:00+01:00"
    (report := tmp_path / "report.PDF").write_text("an earlier report")
    printed = run("analyze", *inputs, *options, "--report", report, status=2).stdout
    assert printed == run("analyze", *inputs, *options, status=2).stdout
    assert report.read_bytes().startswith(b"%PDF") and report.stat().st_mode & 0o077 == 0

    pages = pages_of(report.read_bytes())
    texts = [text_of(page) for page in pages]
    assert all(f"page {n} of {len(texts)}" in text for n, text in enumerate(texts, 1))
    assert "Recording night" in texts[0] and "Ventricular tachycardia 1 episode" in texts[0]
    assert "Longest ventricular tachycardia" in texts[1] and "from 10:00:3" in texts[1]
    assert "V V V V V" in texts[1] and "absent.hea: no such file" in texts[-1]
    assert "Recording waveform_ecg" in texts[-2] and len(pulses_and_traces(pages[-2])[1]) == 13


def test_a_recording_s_ecg_is_read_in_any_order():
    signal = np.arange(5000.0)[:, None]
    recording = Recording(
        name="r", fs_hz=100, leads=("II",), n_samples=5000, read=lambda: iter(np.split(signal, 10))
    )
    stay = RecordedStay(recording, Profile(), io.StringIO())
    for from_s, to_s in (12, 27), (13, 14), (13.5, 31), (45, 60), (0, 1):
        assert np.array_equal(
            stay.ecg("file", from_s, to_s).load(), signal[int(100 * from_s) : 100 * to_s]
        )
    assert stay.ecg("file", 50, 60) is None


def test_the_counts_agree_with_a_record_s_annotations(data):
    recording = open_recording(data("mitdb") / "119")
    stay = RecordedStay(recording, Profile(), io.StringIO())
    for event in push_all(Monitor("119"), recording.frames()):
        stay.add(event)
    report, symbols = json_report(stay), wfdb.rdann(str(data("mitdb") / "119"), "atr").symbol
    assert report["beats"]["V"] == pytest.approx(symbols.count("V"), abs=4)
    assert report["beats"]["N"] == pytest.approx(symbols.count("N"), abs=4)
    assert (report["analysed_s"], report["from"]) == (1805, {"clock_s": 0, "time": None})
