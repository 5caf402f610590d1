import json
import shutil

import numpy as np
import pytest

from streamer import ModelError, Monitor, Settings
from streamer.features.leiden import LEIDEN
from tests.brokers import ROOT
from tests.changing import FS, episode, states, steady, watch, watcher
from tests.support import only
from tests.writers import run, write_edf, write_wfdb

KIND = "serial_change"


def compare(*arguments):
    return json.loads(run("compare", *arguments, "--json").stdout)


def test_a_change_must_last():
    results, alerts = watch(episode(100, 220, 320, 250), kind=KIND)
    assert states(alerts) == ["raised", "cleared"]
    assert (alerts[0].severity, tuple(alerts[0].evidence["differences"])) == ("warning", LEIDEN)
    assert 150 <= alerts[0].at_s <= 170
    assert "simulated" in alerts[0].message
    assert results[0].serial_score is None
    assert results[15].serial_score < alerts[0].evidence["threshold"] < results[25].serial_score
    assert watch(episode(100, 135, 220, 250), kind=KIND)[1] == []


def test_it_does_not_judge_other_leads_or_a_very_different_rate():
    assert watch(steady(80), ("I", "II"))[0][-1].serial_score is None
    assert watch(np.vstack([steady(80), steady(20, 110)]))[0][-1].serial_score is None
    assert watch(steady(80), monitor=watcher(serial_model=None))[0][-1].serial_score is None


def test_compare(tmp_path):
    old = write_wfdb(tmp_path / "old", steady(10), fs=FS)
    same = write_edf(tmp_path / "same.edf", steady(30, 70), fs=FS)
    new = write_wfdb(tmp_path / "new", episode(0, 19, 20, 250, "anterior"), fs=FS)
    assert compare(old, same)["changed"] is False
    assert set(compare(old, old)["differences"].values()) == {0}
    outcome = compare(old, new)
    assert (outcome["changed"], outcome["old"], outcome["new"]) == (True, "old", "new")
    assert outcome["st_change_uv"]["V2"] == pytest.approx(250, abs=20)
    assert outcome["differences"]["j_uv"] > 100
    words = run("compare", old, new).stdout
    assert "new against old: changed" in words
    assert "simulated" in words
    limbs = compare(old, new, "--leads", "I,II")
    assert (limbs["score"], limbs["reason"]) == (None, "no_vectorcardiogram")
    assert "aVF" in limbs["st_change_uv"]
    assert compare(old, write_wfdb(tmp_path / "fast", steady(10, 110), fs=FS))["score"] is None


def test_compare_names_what_it_cannot_use(tmp_path):
    good = write_wfdb(tmp_path / "good", steady(10), fs=FS)
    flat = write_wfdb(tmp_path / "flat", 0 * steady(10), fs=FS)
    other = write_wfdb(tmp_path / "other", only(steady(10), "V5"), ("CM5",), FS)
    for path, cause in [
        (tmp_path / "absent", "absent: no such file"),
        (flat, "flat.hea: no window of it can be measured (flat)"),
        (other, "no usable lead in common"),
    ]:
        (line,) = run("compare", good, path, status=2).stderr.splitlines()
        assert cause in line


def test_a_folder_may_hold_every_kind_of_model_and_none_passes_for_another(tmp_path):
    for file in (ROOT / "models").iterdir():
        if file.stem in ("serial", "hrv", "default-limb"):
            shutil.copy(file, tmp_path)
    folder = str(tmp_path)
    assert Monitor("bed", Settings(model=folder, serial_model=folder, hrv_model=folder))
    for settings, cause in [
        (Settings(model="serial"), "--serial-model"),
        (Settings(model=f"{folder}/hrv.json"), "its kind is 'hrv'"),
        (Settings(serial_model=f"{folder}/default-limb"), "its kind is 'window'"),
        (Settings(hrv_model=f"{folder}/absent"), "absent.json: No such file"),
    ]:
        with pytest.raises(ModelError, match=cause):
            Monitor("bed", settings)
