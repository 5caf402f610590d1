"""Devices' text exports: their layouts, their timestamps, and the limits on their size."""

import numpy as np
import pytest

from streamer import RecordError, open_recording
from tests.records.samples.tables import SAMPLES, SIGNAL_UV, TEXTS, write_workbook

PACKET = 73
VALUES = np.tile(SIGNAL_UV, 8)[: 60 * PACKET]
N = np.arange(len(VALUES))
LATE_MS = np.random.default_rng(1).uniform(0, 60, 60)[N // PACKET]
STAMPS_MS = {
    "exact": N / 0.13,
    "whole milliseconds": np.floor(N / 0.13),
    "repeated": np.round(N // PACKET * PACKET / 0.13),
    "sparse": np.where(N % PACKET, np.nan, np.round(N / 0.13)),
    "on arrival": np.round(N // PACKET * PACKET / 0.13 + LATE_MS),
    "counted back from arrival": N / 0.13 + LATE_MS,
}


def read(tmp_path, text, **hints):
    (tmp_path / "ecg.csv").write_text(text, encoding="utf-8")
    return open_recording(tmp_path / "ecg.csv", **hints)


def stamped(stamps_ms, rows):
    body = "".join(f"{stamps_ms[n]:.4f},{VALUES[n]}\n" for n in rows)
    return "time_ms,ecg_uV\n" + body.replace("nan", "")


@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_gives_the_same_signal(tmp_path, name):
    recording = open_recording(SAMPLES[name](tmp_path))
    assert recording.fs_hz == 250
    np.testing.assert_allclose(recording.load(), SIGNAL_UV[:, None], atol=1.5)


@pytest.mark.parametrize("stamps", STAMPS_MS)
def test_lost_packets_stay_gaps(tmp_path, stamps):
    is_lost = np.isin(N // PACKET, [10, 30, 31])
    recording = read(tmp_path, stamped(STAMPS_MS[stamps], N[~is_lost]))
    assert recording.fs_hz == pytest.approx(130, abs=0.3)
    signal = recording.load()[:, 0]
    np.testing.assert_array_equal(signal[np.isfinite(signal)], VALUES[~is_lost])
    assert np.isnan(signal).sum() == pytest.approx(3 * PACKET, abs=10 * ("back" in stamps))


@pytest.mark.parametrize("stamps", list(STAMPS_MS)[:5])
def test_swapped_and_repeated_packets_are_put_right(tmp_path, stamps):
    packets = [*range(5), 6, 5, *range(7, 21), 20, *range(21, 60)]
    rows = N.reshape(-1, PACKET)[packets].ravel()
    np.testing.assert_array_equal(
        read(tmp_path, stamped(STAMPS_MS[stamps], rows)).load()[:, 0], VALUES
    )


@pytest.mark.parametrize("fs_hz", [360, 800, 976.5625, 1024, 2000])
def test_rounded_milliseconds_are_no_gaps(tmp_path, fs_hz):
    recording = read(tmp_path, stamped(np.floor(N * 1000 / fs_hz), N))
    assert (recording.fs_hz, recording.n_samples) == (pytest.approx(fs_hz, rel=3e-4), len(N))


def test_marked_rows_keep_their_time(tmp_path):
    text = "II (uV)\nNaN\nNaN\nNaN\n" + "\n".join(map(str, [*SIGNAL_UV, "!", *SIGNAL_UV]))
    recording = read(tmp_path, text, fs_hz=250)
    assert recording.leads == ("II",)
    assert np.flatnonzero(np.isnan(recording.load())).tolist() == [0, 1, 2, 603]


def test_a_skipping_counter_is_a_gap(tmp_path):
    lines = TEXTS["opensignals.txt"].splitlines(keepends=True)
    signal = read(tmp_path, "".join(lines[:103] + lines[106:])).load()
    assert np.flatnonzero(np.isnan(signal)).tolist() == [100, 101, 102]


def test_a_watch_gives_its_lead_and_start(tmp_path):
    recording = read(tmp_path, TEXTS["watch.csv"])
    assert (recording.leads, recording.start_time_us) == (("I",), 1_709_276_400_000_000)


REFUSED = {
    "5000 channels or columns": lambda: ("1," * 4999 + "1\n") * 30,
    "line 1 is longer": lambda: "1" * (5 << 20),
    "with its pauses it lasts": lambda: stamped(4.0 * N + 1e12 * (N > 999), N),
    "runs backwards": lambda: stamped(4.0 * (N % 3000), N[::-1][:9].tolist() + N.tolist()),
    "column 2 is not a number": lambda: "t,II\n" + "".join(f"{n / 250},${n}\n" for n in N),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, cause):
    with pytest.raises(RecordError, match=cause):
        read(tmp_path, REFUSED[cause]())


def test_a_far_cell_is_refused_before_the_sheet_is_allocated(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", [(1, 2)], '<c r="ZZ1000000"><v>1</v></c>')
    with pytest.raises(RecordError, match="sheets span"):
        open_recording(path)


def test_a_boards_milliseconds_and_counts_are_not_one_decimal_number(tmp_path):
    rows = "".join(f"{300 + 5 * n},{400 + uv // 4}\n" for n, uv in enumerate(VALUES))
    recording = read(tmp_path, "Starting...\n" + rows, gain_uv=1)
    assert recording.fs_hz == 200
    np.testing.assert_array_equal(recording.load()[:, 0], 400 + VALUES // 4)


def test_an_opensignals_channel_of_unknown_kind_is_read_with_a_warning(tmp_path):
    recording = read(tmp_path, TEXTS["opensignals.txt"].replace('"ECG"', '"RAW"'))
    assert any("names no ECG sensor" in note for note in recording.notes)


def test_an_array_of_times_alone_is_refused_without_advising_a_rate(tmp_path):
    np.save(tmp_path / "timer.npy", N * 8.5)
    with pytest.raises(RecordError, match="only rise"):
        open_recording(tmp_path / "timer.npy")
