"""SCP-ECG and ISHNE files."""

import struct
from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamer.records.opening import open_recording
from streamer.records.recording import PIECE_SAMPLES, RecordError
from tests.records.samples.carts import counts, ishne, scp, scp_sections, write

START = datetime(2024, 3, 1, 9, 5, 7)
LEADS = counts(3)
ISHNE_UV = np.array([2.5, 5, 1])


@pytest.fixture
def opened(tmp_path):
    return lambda content: open_recording(write(tmp_path / "ecg", content))


@pytest.mark.parametrize("subtract", [False, True])
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("huffman", [None, "default", "custom"])
def test_lossless_scp(opened, huffman, order, subtract):
    recording = opened(scp(scp_sections(LEADS, huffman, order, subtract)))
    assert (recording.leads, recording.fs_hz) == (("I", "II", "aVR"), 500)
    assert (recording.start_clock, recording.highpass_hz, recording.notes) == (START, 0.5, ())
    assert_array_equal(recording.load(), 2.5 * LEADS.T)


def test_the_default_huffman_table_on_the_standards_example(opened):
    """The example of prEN 1064, as the SCP-ECG reader of PixelMed corrects it."""
    block = bytes.fromhex("ff837fe0e6f1536559b65b964b9600")
    expected = [13, 14, 15, 14, 16, 18, 19, 20, 22, 22, 23, 23, 23, 22]
    expected += [22, 20, 17, 15, 12, 8, 6, 3, 1, 0, -2, -2, -3, -3]
    sections = {
        2: struct.pack("<H", 19999),
        3: struct.pack("<BBIIB", 1, 0, 1, 28, 1),
        6: struct.pack("<HHBBH", 1000, 2000, 2, 0, len(block)) + block,
    }
    assert opened(scp(sections)).load()[:, 0].tolist() == expected


@pytest.mark.parametrize("subtract", [False, True])
def test_bimodal_scp_keeps_the_qrs_exactly(opened, subtract):
    recording = opened(scp(scp_sections(LEADS, "default", 2, subtract, bimodal=True)))
    assert recording.fs_hz == 500
    assert "with loss" in recording.notes[0]
    assert_array_equal(recording.load()[280:320], 2.5 * LEADS.T[280:320])
    assert_allclose(recording.load(), 2.5 * LEADS.T, atol=25)


def test_scp_leads_recorded_in_turn_keep_their_times(opened):
    signal = opened(scp(scp_sections(LEADS, firsts=(1, 1, 401)))).load()
    assert np.isnan(signal[400:, :2]).all() and np.isnan(signal[:400, 2]).all()
    assert_array_equal(signal[400:, 2], 2.5 * LEADS[2])


def test_scp_time_zone(opened):
    sections = scp_sections(LEADS)
    sections[1] = struct.pack("<BHh4x", 34, 6, -60) + sections[1]
    assert (
        opened(scp(sections)).start_time_us == START.replace(hour=10, tzinfo=UTC).timestamp() * 1e6
    )


def test_old_scp_without_its_mark(opened):
    content = scp(scp_sections(LEADS)).replace(b"SCPECG", bytes(6))
    assert_array_equal(opened(content).load(), 2.5 * LEADS.T)


def test_a_wrong_scp_checksum_is_reported(opened):
    assert "checksum" in opened(scp(scp_sections(LEADS))[:-1] + b"\x55").notes[0]


@pytest.mark.parametrize("size", [400, 1200, 0], ids=["of one lead", "of all leads", "absent"])
def test_ishne_however_its_size_is_given(opened, size):
    recording = opened(ishne(LEADS, size))
    assert (recording.leads, recording.fs_hz) == (("II", "V5", "ECG3"), 200)
    assert (recording.start_clock, recording.notes) == (START, ())
    assert_array_equal(recording.load(), LEADS.T * ISHNE_UV)


def test_ishne_is_read_in_pieces_with_lead_faults_as_gaps(opened):
    leads = counts(3, PIECE_SAMPLES + 10)
    leads[1, -3] = -32768
    pieces = list(opened(ishne(leads)).read())
    assert [len(piece) for piece in pieces] == [PIECE_SAMPLES, 10]
    assert_array_equal(np.vstack(pieces), np.where(leads == -32768, np.nan, leads).T * ISHNE_UV)


def test_ishne_of_another_length_than_declared(opened):
    short, long = opened(ishne(LEADS)[:-601]), opened(ishne(LEADS, size=100))
    assert short.n_samples == 299 and "shorter than declared" in short.notes[0]
    assert long.n_samples == 400 and "declares 100" in long.notes[0]


@pytest.mark.parametrize("date", [(1, 1, 1970), (-9, -9, -9), (0, 0, 0)])
def test_a_placeholder_date_is_no_start(opened, date):
    assert opened(ishne(LEADS, date=date)).start_clock is None


def _changed(number, offset, data, **options):
    sections = scp_sections(LEADS, **options)
    sections[number] = sections[number][:offset] + data + sections[number][offset + len(data) :]
    return scp(sections)


def _without(number, **options):
    return scp({n: body for n, body in scp_sections(LEADS, **options).items() if n != number})


REFUSED = {
    "cut off within its section 6": scp(scp_sections(LEADS))[:-50],
    "no rhythm strip": _without(6),
    "lacks the reference beat": _without(5, subtract=True),
    "values; the limit": _changed(3, 6, b"\xff" * 4),
    "400 of the 900 samples": _changed(3, 6, struct.pack("<I", 900)),
    "order 3": _changed(6, 4, b"\3"),
    "does not fit the QRS zones": _changed(4, 34, b"\x52", bimodal=True),
    "does not fit the zones": _changed(4, 2, b"\1", subtract=True),
    "table that it lacks": _changed(2, 16, b"\7", huffman="custom"),
    "ISHNE annotations": b"ANN  1.0" + bytes(600),
    "cut off within its ISHNE header": ishne(LEADS)[:300],
    "0 leads": b"ISHNE1.0" + bytes(600),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(opened, cause):
    with pytest.raises(RecordError, match=cause):
        opened(REFUSED[cause])
