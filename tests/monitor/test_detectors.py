"""The `Detector` extension point, and the alerts about the monitor's own failures."""

import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from streamer import Command, Monitor, Profile, Settings
from streamer.inference.catalog import find_models, find_network
from streamer.inference.graphs import running
from streamer.monitor.detectors.registry import DETECTORS
from streamer.protocol import alert_kinds
from streamer.views.recorder import ViewRecorder
from streamer.web.pages import build_page
from tests.monitor.test_saved_state import fixture_frames, stored_monitor
from tests.support import analyse, changes, frames_of, push_all, simulated, split

TOY_DETECTOR = Path(__file__).with_name("toy_detector.py")


@pytest.fixture
def toy():
    runpy.run_path(str(TOY_DETECTOR))
    yield
    del DETECTORS[-1], alert_kinds._kinds["awake"]


def of_kind(kind, events):
    return [alert for alert in split(events)[1] if alert.kind == kind]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_new_detector_works_on_an_old_checkpoint_and_saves_its_own_state(toy, version):
    monitor, frames = stored_monitor(version), fixture_frames(version)[160:]
    ids = [alert.id for alert in monitor.open_alerts]
    assert of_kind("awake", push_all(monitor, frames[:13])) == []
    monitor = Monitor.restore(monitor.save())
    events = push_all(monitor, frames[13:])
    (alert,) = of_kind("awake", events)
    assert (alert.severity, alert.onset_s, alert.at_s) == ("warning", 155, 175)
    assert of_kind("st_episode", events)[0].id in ids


def test_a_new_detector_gets_strips_muting_discharge_and_a_label(toy):
    monitor, frames = Monitor("bed"), frames_of(simulated(70), last=False)
    recorder = ViewRecorder(monitor)
    (alert,) = of_kind("awake", push_all(monitor, frames[:25]))
    strips = recorder.take_alert_evidence()[alert.id]["strips"]
    assert {name: strip["end_s"] for name, strip in strips.items()} == {"onset": 10, "raised": 20}
    assert changes(monitor.set_profile(Profile(muted=("awake",)))) == [("awake", "cleared")]
    assert of_kind("awake", push_all(monitor, frames[25:50])) == []
    monitor.set_profile(Profile())
    assert changes(of_kind("awake", push_all(monitor, frames[50:]))) == [("awake", "raised")]
    assert changes(monitor.execute(Command("discharge"))) == [("awake", "cleared")]
    page = build_page("", "", "app.js").text
    assert r'"awake": "Awake \u003c/script>"' in page and page.count("</script>") == 1


def test_the_protocol_alone_knows_the_kind_of_every_detector():
    """The service's main process needs them all, and does not import the analysis."""
    code = "from streamer.protocol.alert_kinds import ALERT_KINDS; print(*ALERT_KINDS)"
    known = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    kinds = [detector.kind.name for detector in DETECTORS]
    assert sorted(
        [*kinds, "device_silent", "state_lost", "gateway_fault", "low_battery", "symptom"]
    ) == sorted(known)
    with pytest.raises(ValueError, match="already"):
        alert_kinds.register_kind("no_beats", "warning", "Again")


class BrokenProgram:
    """Stands in for a graph's program."""

    def __init__(self, fault):
        self._fault = fault

    def run(self, rows):
        if self._fault == "raises":
            raise RuntimeError("out of memory")
        return {"probabilities": np.full((len(rows), 2), np.nan)}


@pytest.mark.parametrize("fault", ["raises", "gives NaN"])
@pytest.mark.parametrize("name", ["default-12lead", "serial"])
def test_a_model_that_keeps_failing_raises_an_alert_and_st_is_still_watched(
    monkeypatch, name, fault
):
    monitor, frames = Monitor("bed"), frames_of(simulated(220, episode_s=(110, 999)))
    models = *find_models("default"), find_network("serial", "serial")
    graph, working = next(each.graph for each in models if each.name == name), running._prepare
    broken = BrokenProgram(fault).run
    push_all(monitor, frames[:80])
    with monkeypatch.context() as patch:
        patch.setattr(
            running, "_prepare", lambda g, *more: broken if g == graph else working(g, *more)
        )
        events = push_all(monitor, frames[80:180])
    (alert,) = of_kind("model_failed", events)
    assert (alert.severity, alert.at_s, alert.evidence["models"]) == ("technical", 100, [name])
    assert changes(of_kind("st_episode", events)) == [("st_episode", "raised")]
    assert of_kind("poor_signal", events) == []
    (cleared,) = of_kind("model_failed", push_all(monitor, frames[180:]))
    assert (cleared.id, cleared.state, cleared.at_s) == (alert.id, "cleared", 190)


def test_a_monitor_without_models_has_no_failing_one():
    assert analyse(simulated(100), model=None, serial_model=None)[1] == []


def successor_in_mid_episode():
    """Return a new monitor that was told of the lost one's alerts, and those alerts by kind."""
    lost, monitor = Monitor("bed"), Monitor("bed")
    push_all(lost, frames_of(simulated(180, 250, episode_s=(80, 999)), 250, 250, last=False))
    (alert,) = monitor.report_state_lost(lost.open_alerts, occurrence=7)
    assert (alert.kind, alert.severity) == ("state_lost", "technical")
    assert monitor.open_alerts == (*lost.open_alerts, alert)
    return Monitor.restore(monitor.save()), {each.kind: each for each in monitor.open_alerts}


def test_after_lost_state_a_new_baseline_does_not_clear_the_old_baselines_alerts():
    monitor, alerts = successor_in_mid_episode()
    still_ischemic = simulated(260, 250, episode_s=(0, 999))[60 * 250 :]
    assert split(push_all(monitor, frames_of(still_ischemic, 250, 250, session="t")))[1] == []
    seen = monitor.execute(Command("acknowledge", alerts["state_lost"].id))
    assert changes(seen) == [("state_lost", "acknowledged"), ("state_lost", "cleared")]
    cleared = monitor.execute(Command("reset_baseline"))
    assert [each.id for each in cleared] == [alerts["st_episode"].id, alerts["serial_change"].id]


def test_after_lost_state_an_old_alert_does_not_hide_a_new_episode():
    monitor, alerts = successor_in_mid_episode()
    signal = simulated(260, 250, episode_s=(110, 180))
    events = push_all(monitor, frames_of(signal, 250, 250, session="t"))
    old, raised, cleared = of_kind("st_episode", events)
    assert (old.id, old.state, old.at_s) == (alerts["st_episode"].id, "cleared", raised.at_s)
    assert (raised.state, cleared.state, cleared.id) == ("raised", "cleared", raised.id)
    assert of_kind("ischemia_pattern", events)[0].id == alerts["ischemia_pattern"].id


def test_each_loss_of_state_has_its_own_id_and_a_replay_the_same():
    (first,) = Monitor("bed").report_state_lost(occurrence=5)
    assert Monitor("bed").report_state_lost(occurrence=5) == [first]
    ended, second = Monitor("bed", Settings()).report_state_lost([first], occurrence=9)
    evidence = {**first.evidence, "duration_s": 0, "extreme": None}
    assert ended == replace(first, state="cleared", message=ended.message, evidence=evidence)
    assert second.state == "raised" and second.id != first.id
