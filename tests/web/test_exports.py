"""Exports of any span, read back by the libraries that others use, and by our own readers."""

import io
import tracemalloc
import zipfile
from dataclasses import replace
from datetime import UTC, datetime

import edfio
import numpy as np
import pytest
import wfdb

from streamer import open_recording
from streamer.protocol.leads import TWELVE_LEADS
from streamer.views.stay import Excerpt
from streamer.web.exports.common import SignalChanged
from streamer.web.exports.edf import edf_chunks
from streamer.web.exports.wfdb import wfdb_chunks

START = datetime(2026, 1, 5, 23, 59, 55, 250_400)


def excerpt_of(signal_uv, fs_hz=250.0, uv_per_lsb=1.0, leads=None, block_rows=777):
    n_samples, n_leads = signal_uv.shape
    return Excerpt(
        fs_hz=fs_hz,
        leads=leads or TWELVE_LEADS[:n_leads],
        n_samples=n_samples,
        start_unix_s=START.replace(tzinfo=UTC).timestamp(),
        peak_uv=float(np.nan_to_num(np.abs(signal_uv)).max(initial=0)),
        uv_per_lsb=uv_per_lsb and tuple(np.broadcast_to(uv_per_lsb, n_leads).tolist()),
        blocks=lambda: (signal_uv[i : i + block_rows] for i in range(0, n_samples, block_rows)),
    )


def counts_between(low, high, shape=(2600, 2)):
    counts = np.random.default_rng(0).integers(low, high + 1, shape).astype(float)
    counts[0], counts[1] = low, high
    return counts


def as_edf(excerpt):
    return edfio.read_edf(b"".join(edf_chunks(excerpt, "bed:7")))


def values_uv(edf):
    units = {"uV": 1, "mV": 1e3}
    return np.column_stack([each.data * units[each.physical_dimension] for each in edf.signals])


def unzipped(excerpt, folder):
    zipfile.ZipFile(io.BytesIO(b"".join(wfdb_chunks(excerpt, "bed:7")))).extractall(folder)
    return folder / "bed_7"


@pytest.mark.parametrize(
    ("uv_per_lsb", "low", "high", "wfdb_format"),
    [
        (1.0, -32767, 32767, "16"),
        ((0.5, -0.5), -32767, 32767, "16"),
        (4.8828125, -2048, 2047, "16"),
        (1000 / 1234, -9000, 9000, "16"),
        (0.25, 1_000_000, 1_060_000, "32"),  # a large electrode offset
        (1000.0, -30000, 30000, "16"),  # too many digits for EDF's header in microvolts
    ],
)
def test_both_formats_keep_every_sample(tmp_path, uv_per_lsb, low, high, wfdb_format):
    signal_uv = counts_between(low, high) * uv_per_lsb
    excerpt = excerpt_of(signal_uv, uv_per_lsb=uv_per_lsb)
    edf, path = as_edf(excerpt), unzipped(excerpt, tmp_path)
    np.testing.assert_allclose(values_uv(edf)[:2600], signal_uv, rtol=1e-12, atol=1e-8)
    assert datetime.combine(edf.startdate, edf.starttime) == START
    assert (edf.local_patient_identification, edf.signals[0].prefiltering) == ("X X X X", "")

    record = wfdb.rdrecord(path, physical=False)
    assert (record.base_datetime, record.fmt[0]) == (START, wfdb_format)
    assert [total % 2**16 for total in record.checksum] == record.calc_checksum()
    assert record.init_value == record.d_signal[0].tolist()
    np.testing.assert_allclose(wfdb.rdrecord(path).p_signal * 1000, signal_uv, rtol=1e-12)
    np.testing.assert_allclose(open_recording(path).load(), signal_uv, rtol=1e-12)


def test_edf_keeps_counts_whose_size_has_too_many_digits_for_its_header():
    counts, size_uv = counts_between(-20000, 20000), 0.28610229834
    edf = as_edf(excerpt_of(counts * size_uv, uv_per_lsb=size_uv))
    np.testing.assert_array_equal(edf.signals[1].digital[:2600], counts[:, 1])
    np.testing.assert_allclose(values_uv(edf)[:2600], counts * size_uv, atol=1e-4)


@pytest.mark.parametrize("uv_per_lsb", [None, 0.01])
def test_what_a_format_cannot_hold_is_rounded_finely_and_says_so(tmp_path, uv_per_lsb):
    signal_uv = counts_between(-500_000, 500_000) * 0.01
    excerpt = excerpt_of(signal_uv, uv_per_lsb=uv_per_lsb)
    edf, record = as_edf(excerpt), wfdb.rdrecord(unzipped(excerpt, tmp_path))
    assert edf.signals[0].prefiltering == "rounded to steps of 0.153 uV"
    np.testing.assert_allclose(values_uv(edf)[:2600], signal_uv, atol=0.153 / 2)
    assert ("Rounded to steps of 3.81e-06 uV" in record.comments[0]) == (uv_per_lsb is None)
    np.testing.assert_allclose(record.p_signal * 1000, signal_uv, atol=2e-6)


def test_gaps_stay_gaps(tmp_path):
    signal_uv = counts_between(-900, 900, (200_100, 3))
    signal_uv[:125] = signal_uv[50_000:180_000] = np.nan  # the second crosses many pieces
    signal_uv[1000:1100:2] = np.nan  # fifty gaps in one record
    signal_uv[2000:2250, 1:] = np.nan
    excerpt = excerpt_of(signal_uv)
    np.testing.assert_allclose(open_recording(unzipped(excerpt, tmp_path)).load(), signal_uv)

    (path := tmp_path / "span.edf").write_bytes(b"".join(edf_chunks(excerpt, "span")))
    padded_uv = np.pad(np.nan_to_num(signal_uv), [(0, 150), (0, 0)])
    np.testing.assert_allclose(open_recording(path).load(), padded_uv, atol=1e-9)
    notes = edfio.read_edf(path).annotations
    assert [(round(250 * at), round(250 * length), text) for at, length, text in notes] == [
        (0, 125, "missing"),
        *[(first, 1, "missing") for first in range(1000, 1100, 2)],
        (2000, 250, "missing"),
        (2000, 250, "only in II, III"),
        (50_000, 130_000, "missing"),
        (200_100, 150, "missing"),
    ]


@pytest.mark.parametrize("fs_hz", [100, 128.5, 130.0321457, 1000 / 3, 499.7, 1999.999, 2000])
@pytest.mark.parametrize("n_leads", [1, 16])
def test_any_rate_and_any_names(tmp_path, fs_hz, n_leads):
    leads = ("a", "a~3", "a", "EDF Annotations", "é #\n", *("x" * 127 + c for c in "abcdefghijk"))
    signal_uv = counts_between(-900, 900, (5003, n_leads))
    excerpt = excerpt_of(signal_uv, fs_hz, leads=leads[:n_leads])
    edf, record = as_edf(excerpt), wfdb.rdrecord(unzipped(excerpt, tmp_path))
    assert edf.signals[0].sampling_frequency == pytest.approx(fs_hz, rel=1e-8)
    assert edf.is_continuous and record.fs == fs_hz
    assert len(set(edf.labels)) == len(set(record.sig_name)) == n_leads
    np.testing.assert_allclose(values_uv(edf)[:5003], signal_uv, atol=1e-9)
    np.testing.assert_allclose(record.p_signal * 1000, signal_uv)


@pytest.mark.parametrize("uv_per_lsb", [None, 1.0])
def test_a_span_without_a_date_or_a_sample_gives_sound_files(tmp_path, uv_per_lsb):
    excerpt = excerpt_of(np.full((500, 1), np.nan), uv_per_lsb=uv_per_lsb)
    excerpt = replace(excerpt, start_unix_s=None)
    edf, record = as_edf(excerpt), wfdb.rdrecord(unzipped(excerpt, tmp_path))
    assert edf.local_recording_identification == "Startdate X X X X bed_7"
    assert [tuple(each) for each in edf.annotations] == [(0, 2, "missing")]
    assert record.base_date is None and np.isnan(record.p_signal).all()


def test_a_signal_that_outgrows_its_header_fails_the_export():
    readings = iter([np.zeros((500, 1)), np.full((500, 1), 1e6), np.full((500, 1), 1e6)])
    excerpt = replace(excerpt_of(np.zeros((500, 1))), blocks=lambda: iter([next(readings)]))
    for chunks in (edf_chunks, wfdb_chunks):
        with pytest.raises(SignalChanged):
            list(chunks(excerpt, "span"))


def test_a_zip_beyond_the_old_size_limit_uses_zip64(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 5000)
    signal_uv = counts_between(-900, 900)
    record = wfdb.rdrecord(unzipped(excerpt_of(signal_uv), tmp_path))
    np.testing.assert_allclose(record.p_signal * 1000, signal_uv)


@pytest.mark.parametrize("chunks", [edf_chunks, wfdb_chunks])
def test_memory_does_not_grow_with_the_span(chunks):
    minute_uv = counts_between(-900, 900, (15_000, 2))

    def peak_bytes(minutes):
        long = replace(
            excerpt_of(minute_uv),
            n_samples=minutes * len(minute_uv),
            blocks=lambda: (minute_uv for _ in range(minutes)),
        )
        tracemalloc.start()
        try:
            assert sum(map(len, chunks(long, "span"))) > minutes * len(minute_uv)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(120) < 1.1 * peak_bytes(30)
