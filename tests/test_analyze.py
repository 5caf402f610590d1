"""`streamer.analyze`, and the examples that use it."""

import csv
import io
import runpy
import sys

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

import streamer
from streamer import Profile, Settings
from streamer.dsp.leads import KORS
from streamer.protocol.leads import TWELVE_LEADS
from streamer.research import analysis
from tests.brokers import ROOT
from tests.support import FS, analyse, only, real_ecg, simulated
from tests.writers import run, write_wfdb


def analyze(signal_uv, leads=TWELVE_LEADS, **more):
    return streamer.analyze(signal_uv, fs_hz=FS, leads=leads, unit="uV", **more)


def test_it_gives_what_a_monitor_gives():
    signal = simulated(130, episode_s=(80, 999))
    found, (results, alerts) = analyze(signal), analyse(signal)
    names = {"device": "", "session": "", "id": ""}
    assert "st_episode" in [alert.kind for alert in alerts]
    for own, theirs in zip(found.results + found.alerts, results + alerts, strict=True):
        assert own.to_dict() | names == theirs.to_dict() | names


def test_a_window_has_the_series_that_its_features_were_measured_on():
    found = analyze(real_ecg(), settings=Settings(features=True))
    window, features = found.window(0), found.results[0].features
    assert window.vcg_uv.shape == (2500, 3) and window.signal_uv.shape == (2500, 12)
    sources = only(window.signal_uv, *KORS.sources)
    np.testing.assert_allclose(window.vcg_uv, sources @ np.transpose(KORS.to_vcg), atol=0.01)
    assert window.st_t_uv.shape == window.cdg.shape and window.cdg.shape[1] == 3
    assert {*map(tuple, window.st_t_uv.round(1))} <= {*map(tuple, window.vcg_uv.round(1))}
    sizes = {"cdg-stt": 22, "cdg": 11, "stt": 11, "entropy": 45, "cdg-lz": 3, "morphology": 710}
    for group, size in sizes.items():
        own = window.features(group)
        assert len(own) == size and own == {name: features[name] for name in own}
    assert window.features("serial")["qrs_ms"] == pytest.approx(95, abs=25)
    assert isinstance(figure := window.plot(), Figure) and len(figure.axes) == 3
    with pytest.raises(ValueError, match="use cdg-stt, "):
        window.features("zhao")


def test_any_window_of_a_long_array_can_be_had_in_any_order(monkeypatch):
    signal = only(simulated(100, variability=0.1), "I", "II")
    whole = analyze(signal, ("I", "II"))
    monkeypatch.setattr(analysis, "_FRAMES_A_STRETCH", 1)
    found = analyze(signal, ("I", "II"))
    for number in (-1, 0, 11, 4, 3, 18):
        assert found.window(number).result == whole.results[number]
        np.testing.assert_array_equal(found.window(number).cdg, whole.window(number).cdg)
    with pytest.raises(IndexError, match="from 0 to 18"):
        found.window(19)


def test_the_table_has_the_columns_of_the_csv(tmp_path):
    signal = simulated(80)
    printed = run("analyze", write_wfdb(tmp_path / "r", signal), "--csv").stdout
    table = analyze(signal).to_frame()
    assert list(table) == next(csv.reader(io.StringIO(printed))) and len(table) == 15
    assert table.paper_score_entropy.count() == 3
    assert analyze(np.zeros((5000, 12))).to_frame().score.dtype == float


def test_lists_data_frames_and_single_leads_will_do_and_stay_unchanged():
    millivolts = only(real_ecg(), "I", "II") / 1000
    given = millivolts.copy()
    expected = streamer.analyze(given, FS, ["I", "II"]).results
    assert np.array_equal(given, millivolts) and expected[0].model == "default-limb"
    assert streamer.analyze(given.tolist(), np.int64(FS), np.array(["i", "ii"])).results == expected
    assert streamer.analyze(pandas.DataFrame(given, columns=["I", "II"]), FS).results == expected
    window = streamer.analyze(given[:, 1], FS, profile=Profile(sex="f")).window(0)
    assert window.leads == ("ECG",) and not window.has_vcg and len(window.plot().axes) == 1
    assert list(window.features("entropy")) == ["ECG_sampen", "ECG_apen", "ECG_ci"]
    with pytest.raises(ValueError, match="ECG gives no vectorcardiogram"):
        _ = window.cdg


def test_a_window_that_cannot_be_measured_says_why_and_is_still_drawn():
    window = analyze(np.full((5000, 12), np.nan)).window(0)
    assert len(window.plot().axes) == 1
    with pytest.raises(ValueError, match="from 0 to 10 s cannot be measured: "):
        window.features("cdg-stt")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros(4999), 500), r"too short: its 4999 samples last 9\.99 s"),
        (([], 500), "too short"),
        ((np.zeros((12, 5000)), 500, TWELVE_LEADS), "transpose it"),
        ((np.zeros((5000, 2)), 500), "name them"),
        ((np.zeros((5000, 2)), 500, ["I"]), "2 columns, but leads names 1"),
        ((np.zeros((5000, 2)), 500, ["I", "i"]), "lead"),
        ((np.zeros((1, 5000, 2)), 500), "not of shape"),
        ((["a"] * 5000, 500), "not an array of numbers"),
        ((np.zeros(5000), 5), "resample"),
        ((np.zeros(5000), 500, "II", "bpm"), "not a unit"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        streamer.analyze(*arguments)


def test_microvolts_that_are_given_as_millivolts_get_a_warning():
    with pytest.warns(UserWarning, match="size of an ECG in uV"):
        streamer.analyze(real_ecg(), FS, TWELVE_LEADS)


@pytest.mark.parametrize(
    ("name", "printed", "files"),
    [
        ("one_window", "vcg_z_ci", ["window.png"]),
        ("episode_table", "st_episode cleared", ["windows.csv"]),
        ("chest_strap", "inverted: 70 bpm, default-any-lead", []),
    ],
)
def test_the_examples_run(name, printed, files, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(ROOT / "examples" / f"{name}.py")
    assert printed in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == files
