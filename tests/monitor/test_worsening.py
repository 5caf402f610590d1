"""An acknowledged alert must not hide something worse, and an ended one tells its whole episode."""

import numpy as np
import pytest

from device_sim.synthetic import Patient
from streamer import Alert, Command, Monitor, Profile, Settings
from streamer.monitor.state import envelope, saving
from streamer.protocol.events import to_json
from streamer.state import _unpack, encode
from tests.support import FS, frames_of, only, push_all, simulated, split

LEAD = ("ECG",)


def at_rates(*parts):
    return np.vstack([only(simulated(seconds, rate_bpm=bpm), "II") for seconds, bpm in parts])


def with_st(seconds, course):
    """Shift the ST segment by the microvolts that `course` gives for some times."""
    signal, time_s = only(simulated(seconds), "II"), np.arange(seconds * FS) / FS
    for r_s in Patient().beat_times_s(0, seconds):
        shape = np.interp(time_s - r_s, (0.02, 0.05, 0.22, 0.36), (0, 1, 1, 0))
        signal[:, 0] += np.interp(r_s, list(course), list(course.values())) * shape
    return signal


def acknowledging(signal, kind):
    """Acknowledge each alert at once. Return the other changes of one kind."""
    monitor, alerts = Monitor("bed"), []
    for frame in frames_of(signal, leads=LEAD):
        alerts += [e for e in monitor.push(frame) if isinstance(e, Alert) and e.kind == kind]
        for alert in monitor.open_alerts:
            monitor.execute(Command("acknowledge", alert.id))
    return alerts


def assert_superseded(first, second, cleared):
    assert [a.state for a in (first, second, cleared)] == ["raised", "raised", "cleared"]
    assert first.id == cleared.id == second.evidence["supersedes"] != second.id
    assert cleared.evidence["superseded_by"] == second.id
    assert "acknowledged_by" not in second.evidence


@pytest.mark.parametrize(("before", "after"), [(38, 220), (220, 38), (38, 22), (160, 230)])
def test_an_acknowledged_rate_does_not_hide_a_worse_one(before, after):
    signal = at_rates((20, 70), (40, before), (40, after), (40, 70))
    alerts = acknowledging(signal, "extreme_rate")
    assert_superseded(*alerts[:3])
    assert 60 < alerts[1].at_s <= 75
    assert alerts[2].evidence["extreme"] == pytest.approx(before, rel=0.25)
    assert (alerts[-1].state, "superseded_by" in alerts[-1].evidence) == ("cleared", False)
    assert alerts[-1].evidence["extreme"] == pytest.approx(after, rel=0.05)
    assert alerts[-1].evidence["duration_s"] == pytest.approx(80, abs=8)


def test_a_rate_that_is_hardly_worse_raises_nothing_new_but_is_the_extreme():
    signal = at_rates((20, 70), (30, 160), (30, 180), (30, 155), (40, 70))
    raised, cleared = acknowledging(signal, "extreme_rate")
    assert raised.evidence["heart_rate_bpm"] == pytest.approx(160, abs=8)
    assert cleared.evidence["extreme"] == pytest.approx(180, abs=4)


@pytest.mark.parametrize("later_uv", [613, 130, -400])
def test_an_acknowledged_depression_does_not_hide_an_elevation_or_a_far_deeper_one(later_uv):
    course = {90: 0, 95: -108, 170: -108, 175: later_uv, 260: later_uv, 265: 0}
    alerts = acknowledging(with_st(330, course), "st_episode")
    assert_superseded(*alerts[:3])
    assert alerts[0].evidence["direction"] == "depression"
    assert alerts[1].evidence["direction"] == ("elevation" if later_uv > 0 else "depression")
    assert alerts[1].at_s <= 175 + 45
    assert alerts[-1].evidence["extreme"] == pytest.approx(later_uv, abs=25)
    assert alerts[-1].evidence["duration_s"] == pytest.approx(175, abs=15)


def test_an_ended_st_episode_tells_its_true_peak():
    course = {90: 0, 95: -120, 150: -120, 170: -200, 190: -200, 210: -120, 230: -120, 235: 0}
    raised, cleared = acknowledging(with_st(300, course), "st_episode")
    assert raised.evidence["peak_uv"] == cleared.evidence["peak_uv"] == pytest.approx(-120, abs=15)
    assert cleared.evidence["extreme"] == pytest.approx(-200, abs=15)


@pytest.mark.parametrize(("break_s", "duration_s"), [(None, 70), (100, 170)])
def test_an_episode_goes_on_into_the_next_session(break_s, duration_s):
    monitor, events = Monitor("bed"), []
    for number, parts in enumerate([[(20, 70), (40, 170)], [(30, 170), (40, 70)]]):
        time = {} if break_s is None else {"time_us": 10**15 + number * (60 + break_s) * 10**6}
        frames = frames_of(at_rates(*parts), 60 * FS, leads=LEAD, session=str(number), **time)
        events += push_all(monitor, frames)
    assert split(events)[1][-1].evidence["duration_s"] == pytest.approx(duration_s, abs=6)


@pytest.mark.parametrize(
    "end",
    [
        lambda m: m.execute(Command("discharge")),
        lambda m: m.set_profile(Profile(muted=("extreme_rate",))),
    ],
)
def test_an_alert_that_is_ended_by_hand_tells_its_episode_so_far(end):
    monitor = Monitor("bed")
    push_all(monitor, frames_of(at_rates((20, 70), (40, 170)), leads=LEAD, last=False))
    (cleared,) = end(monitor)
    assert cleared.evidence["duration_s"] == pytest.approx(40, abs=3)
    assert cleared.evidence["extreme"] == pytest.approx(170, abs=4)


def test_an_alert_that_was_stored_without_its_episode_can_be_superseded():
    monitor = Monitor("bed", Settings())
    frames = frames_of(at_rates((20, 70), (40, 35), (30, 220)), leads=LEAD)
    (old,) = split(push_all(monitor, frames[:50]))[1]
    stored = _unpack(encode(saving.from_bytes(monitor.save())))
    stored["alerts"]["tag"] = "alert_tracker/1"
    del stored["alerts"]["episodes"]
    monitor = Monitor.restore(envelope.wrap(saving.FORMAT, encode(stored)))
    alerts = split(push_all(monitor, frames[50:]))[1]
    assert_superseded(old, *alerts[:2])
    assert alerts[1].evidence["extreme"] == pytest.approx(35, abs=2)


def test_an_acknowledged_tachycardia_does_not_hide_the_next_sustained_run():
    kind = "ventricular_tachycardia"
    once = only(simulated(33, rhythm=kind, rhythm_s=(4, 29)), "II")
    alerts = acknowledging(np.vstack([at_rates((20, 70)), once, once, at_rates((30, 70))]), kind)
    urgent = [a for a in alerts if (a.state, a.severity) == ("raised", "urgent")]
    assert [a.onset_s for a in urgent] == pytest.approx([24.5, 57.5], abs=1)
    assert urgent[1].evidence["supersedes"] == urgent[0].id


def test_a_moment_of_change_in_another_lead_is_no_worsening():
    depressed = with_st(260, {90: 0, 95: -150})
    blip = with_st(260, {180: 0, 181: 400, 191: 400, 192: 0})
    frames = frames_of(np.hstack([depressed, blip]), leads=("A", "B"))
    alerts = split(push_all(Monitor("bed"), frames))[1]
    assert [(alert.kind, alert.state) for alert in alerts] == [("st_episode", "raised")]


def test_a_monitor_that_is_restored_in_an_episode_sends_the_very_same_text():
    frames = frames_of(simulated(180, 250, episode_s=(85, 135)), 2500, 250)
    monitor, events = Monitor("bed"), []
    for frame in frames:
        events += monitor.push(frame)
        monitor = Monitor.restore(monitor.save())
    unbroken = push_all(Monitor("bed"), frames)
    assert any("extreme" in getattr(event, "evidence", ()) for event in events)
    assert [to_json(e.to_dict()) for e in events] == [to_json(e.to_dict()) for e in unbroken]
