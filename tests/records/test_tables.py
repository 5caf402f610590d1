"""One ECG as devices and spreadsheets write it."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from streamer import RecordError, open_recording
from tests.support import only, simulated

SIGNAL = only(simulated(12, 250), "II", "V4")
ROWS = [(n / 250, ii / 1000, v4 / 1000) for n, (ii, v4) in enumerate(SIGNAL)]
PLAIN = "time (s),II (mV),V4 (mV)\n" + "".join(f"{t:.3f},{a:.3f},{b:.3f}\n" for t, a, b in ROWS)
BODY = PLAIN.split("\n", 1)[1]
COUNTS = "".join(f"{a:.0f},{b:.0f}\n" for a, b in SIGNAL)
NOON = datetime(2026, 1, 5, 23, 59, 55, tzinfo=UTC)


def timed(header, stamp):
    return f"{header},II (mV),V4 (mV)\n" + "".join(f"{stamp(t)},{a},{b}\n" for t, a, b in ROWS)


def read(tmp_path, content, **hints):
    path = tmp_path / "ecg.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return open_recording(path, **hints)


SAME = {
    "plain": PLAIN,
    "byte-order mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "semicolons and decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + PLAIN.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "title, empty rows and a footer": f"ECG of Zebedee Quux,,\n,,\n{PLAIN}\n,,\nEnd of export\n",
    "empty rows between samples": PLAIN.replace("\n", "\n\n"),
    "full-width brackets": PLAIN.replace("(", "\uff08").replace(")", "\uff09"),
    "a row without units": PLAIN.replace("\n", "\ns,-,-\n", 1),
    "an empty time": PLAIN.replace("\n0.400,", "\n,"),
    "true minus signs": PLAIN.replace("-", "\u2212"),
    "a row of units": f"'Elapsed time','II','V4'\n'seconds','mV','mV'\n{BODY}",
    "Windows-1252": f"Sampling rate: 250 Hz\nII [µV],V4 [µV]\n{COUNTS}".encode("cp1252"),
    "Shift JIS": f"Sampling rate: 250 Hz\nII [μV],V4 [μV]\n{COUNTS}".encode("shift_jis"),
    "a gain": f"Sampling Rate (Hz): 250\nGain (digit/millivolt): 1,000\nII,V4\n{COUNTS}",
    "thousands": "fs;250\nII_uV;V4_uV\n" + "".join(f"{a:,.0f};{b:,.0f}\n" for a, b in SIGNAL),
    "no unit": f"t,Lead II,ECG V4\n{BODY}",
    "nanoseconds": timed("time", lambda t: 1714920600_000000000 + round(t * 1e9)),
    "ISO times": timed("timestamp", lambda t: (NOON + timedelta(seconds=t)).isoformat()),
    "a clock past midnight": timed(
        "Zeit", lambda t: f"{NOON + timedelta(seconds=t):%d.%m.%Y %T.%f}"
    ),
    "a row number": "," + timed("ms", lambda t: f"{t * 250:.0f},{t * 1000:.0f}"),
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_samples(tmp_path, form):
    recording = read(tmp_path, SAME[form])
    assert (recording.fs_hz, recording.leads) == (250, ("II", "V4"))
    np.testing.assert_allclose(recording.load(), SIGNAL, atol=1e-6)


@pytest.mark.parametrize(
    ("preamble", "cell"),
    [
        ("Sample Rate,512.5 hertz\n\n\nLead,Lead I\nUnit,µV", "{}.25"),
        ("Messrate,512,5 Hertz\n\nAbleitung,Ableitung I\nEinheit,µV", "{},25"),
        ("Sample Rate;512,5 hertz\n;\nLead;Lead I\nUnit;µV\n;", "{},25;"),
    ],
)
def test_a_watch_export_in_several_locales(tmp_path, preamble, cell):
    values = SIGNAL[:, 0].astype(int)
    body = "\n".join(map(cell.format, values))
    recording = read(tmp_path, f'Name,Zebedee Quux\nDate of Birth,"1 Feb 1961"\n{preamble}\n{body}')
    assert (recording.fs_hz, recording.leads, recording.notes) == (512.5, ("I",), ())
    np.testing.assert_allclose(recording.load()[:, 0], values + np.where(values < 0, -0.25, 0.25))


def test_an_inferred_unit_is_announced(tmp_path):
    assert "reading it as mV" in read(tmp_path, SAME["no unit"]).notes[0]


def test_a_title_never_becomes_a_lead_name(tmp_path):
    assert read(tmp_path, f"Zebedee Quux,ECG Quux 1961\n{COUNTS}", fs_hz=250).leads == ("ECG",)


def test_a_dropout_and_an_empty_cell_stay_missing(tmp_path):
    lines = PLAIN.splitlines(keepends=True)
    lines[11] = "0.040,,0.5\n"
    recording = read(tmp_path, "".join(lines[:1001] + lines[1251:]))
    missing = np.flatnonzero(np.isnan(recording.load()[:, 0]))
    assert (recording.fs_hz, recording.n_samples) == (250, len(SIGNAL))
    assert missing.tolist() == [10, *range(1000, 1250)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"II,V4\n{COUNTS}", "no sampling rate.*--fs"),
        (timed("time", lambda t: round(t * 250)), "samples or milliseconds.*--fs"),
        (timed("time", lambda t: "1.71492E+18"), "does not advance.*--fs"),
        (f"Sample rate,500 Hz\n{PLAIN}", "states 500 Hz.*250 Hz.*--fs"),
        ("fs,250\nII\n" + "\n".join(map(str, SIGNAL[:, 0] * 30.01)), "no unit.*--gain"),
        (PLAIN.replace("\n0.000,", "\n0.000,x"), "line 2, column 2 is not a number"),
        (PLAIN.replace("\n0.024,", "\n0.024,x"), "line 8, column 2 is not a number"),
        (PLAIN.replace("\n9.000,", "\n9.000,x"), "line 2252, column 2 is not a number"),
        ("fs,250\n" + "".join(f"{a:.0f},{abs(b):.0f}\n" for a, b in SIGNAL), "decimal comma"),
        ("Name,Zebedee Quux\nno samples here\n", "no rows of numbers"),
        ("", "empty"),
    ],
    ids=range(11),
)
def test_what_cannot_be_known_is_asked_for(tmp_path, content, cause):
    with pytest.raises(RecordError, match=cause) as refusal:
        read(tmp_path, content)
    assert "Quux" not in str(refusal.value)


def test_flags_supply_the_rate_and_the_unit(tmp_path):
    recording = read(tmp_path, f"II,V4\n{COUNTS}", fs_hz=250, unit="uV")
    np.testing.assert_array_equal(recording.load(), SIGNAL)
