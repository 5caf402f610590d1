"""What is kept beside a monitor: strips, onsets, baselines, and their saved form."""

import base64
import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Alert, Command, Monitor, Profile, Settings, StateError
from streamer.features.heterogeneity import temporal_heterogeneity
from streamer.protocol.leads import TWELVE_LEADS
from streamer.views import display_state as albums
from streamer.views.display_state import DisplayState
from streamer.views.encoding import MISSING, as_json, pack, unpack
from streamer.views.watched import WatchedMonitor
from tests.monitor.test_snapshot import FIXTURES, apply, layout, story, undisturbed
from tests.support import frames_of, only, real_ecg, simulated, with_asystole


def watch(frames, monitor=None, **settings):
    """Return the monitor, and the exhibit of each kind's first alert."""
    monitor, exhibits = monitor or WatchedMonitor("bed", Settings(**settings)), {}
    for frame in frames:
        for exhibit in monitor.file(monitor.push(frame)).values():
            exhibits.setdefault(exhibit["alert"]["kind"], exhibit)
    return monitor, exhibits


def rows(view, key="samples"):
    counts = np.frombuffer(view[key], "<i2").reshape(len(view["leads"]), -1)
    return dict(zip(view["leads"], counts, strict=True))


def drawn_st_uv(strip, lead):
    """Read the ST level off a strip as from paper: at J + 80 ms, above the zero line."""
    places = [round((j + 0.08 - strip["start_s"]) * 250) for j in strip["beats"]["j_s"] if j]
    return np.median([rows(strip)[lead][place] for place in places if 0 <= place < 2500])


def test_watching_changes_no_event_and_restoring_at_every_step_changes_no_view():
    steady, restored = (WatchedMonitor("bed", Settings(hop_s=4)) for _ in range(2))
    kinds = set()
    for step, (_, expected) in zip(story(), undisturbed(), strict=True):
        restored.album = DisplayState.restore(restored.album.save())
        assert apply(steady, step) == apply(restored, step) == expected
        exhibits = steady.file(expected)
        assert pack(restored.file(expected)) == pack(exhibits)
        raised = [e for e in expected if isinstance(e, Alert) and e.state == "raised"]
        assert list(exhibits) == [alert.id for alert in raised]
        kinds |= {alert.kind for alert in raised}
        if expected:
            assert as_json(restored.view()) == as_json(steady.view())
    assert len(kinds) >= 5


@pytest.mark.parametrize(("hop_s", "frame_s"), [(5, 1), (5, 60), (2, 7), (10, 3), (3.5, 1)])
def test_each_alert_has_the_strips_before_and_at_its_onset(hop_s, frame_s):
    signal = with_asystole(simulated(290, 250, episode_s=(100, 180)), 203, 212, 250)
    signal[230 * 250 : 280 * 250] = 0
    _, exhibits = watch(frames_of(signal, 250 * frame_s, 250), hop_s=hop_s)
    kinds = {"st_episode", "serial_change", "ischemia_pattern", "no_beats", "poor_signal"}
    assert set(exhibits) >= kinds
    for kind in kinds:
        alert, strips = exhibits[kind]["alert"], exhibits[kind]["strips"]
        before, onset = strips["before"], strips["onset"]
        assert onset["start_s"] <= alert["onset_s"] < onset["end_s"], kind
        assert 0 <= onset["start_s"] - before["end_s"] < 10, kind
        assert strips.get("raised", onset)["end_s"] == alert["at_s"], kind
    strips = exhibits["st_episode"]["strips"]
    assert drawn_st_uv(strips["raised"], "V5") < -200 < 0 < drawn_st_uv(strips["before"], "V5")


@pytest.mark.parametrize("signal", [simulated(30, episode_s=(0, 99))[-5000:], real_ecg()])
def test_the_strip_and_the_median_beat_show_the_st_level_that_is_published(signal):
    wander = 5e4 + 400 * np.sin(2 * np.pi * 0.15 * np.arange(5000) / 500)[:, None]
    view = watch(frames_of(signal + wander))[0].view()
    strip, median = view["strips"]["latest"], view["window"]["median"]
    for lead, level_uv in view["window"]["result"]["st_uv"].items():
        assert drawn_st_uv(strip, lead) == pytest.approx(level_uv, abs=15)
        assert rows(median)[lead][round(median["st_s"] * 250)] == pytest.approx(level_uv, abs=15)


def test_what_never_arrived_is_not_drawn_and_the_verdict_says_why():
    frames = frames_of(simulated(20))
    view = watch(frames[:14] + frames[15:])[0].view()
    is_missing = rows(view["strips"]["latest"])["II"] == MISSING
    assert np.flatnonzero(is_missing).tolist() == list(range(1000, 1250))
    assert view["window"]["verdict"]["summary"].startswith("Not scored: data is being lost")
    assert view["window"]["median"] is view["window"]["loops"] is None


def test_the_baseline_beat_stays_as_learned_until_a_reset():
    frames = frames_of(simulated(150, 250, episode_s=(90, 999)), 250, 250, last=False)
    monitor, _ = watch(frames[:80])
    learned = rows(monitor.view()["window"]["median"], "baseline")["V5"]
    median = watch(frames[80:], monitor)[0].view()["window"]["median"]
    st = round(median["st_s"] * 250)
    assert rows(median, "baseline")["V5"][st] == pytest.approx(learned[st], abs=10)
    assert rows(median)["V5"][st] < learned[st] - 250
    monitor.file(monitor.execute(Command("reset_baseline")))
    assert monitor.view()["window"]["median"]["baseline"] is None
    episodes = {each["kind"]: each["to_s"] for each in monitor.view()["episodes"]}
    assert (episodes["st_episode"], episodes["ischemia_pattern"]) == (150, None)


def test_the_cdg_is_the_one_that_was_measured_and_one_lead_has_none():

    window = watch(frames_of(real_ecg()))[0].view()["window"]
    cdg = np.array(window["loops"]["cdg_uv_per_ms"]).T
    assert len(cdg) % window["loops"]["beats"] == 0
    assert temporal_heterogeneity(cdg) == pytest.approx(window["result"]["cdg"]["thi"], rel=0.02)
    window = watch(frames_of(only(real_ecg(), "II"), leads=("II",)))[0].view()["window"]
    assert window["median"] and window["loops"] is None


def test_a_silent_device_shows_its_last_signal_and_a_new_patient_nothing():
    monitor = WatchedMonitor("bed")
    monitor.set_profile(Profile(patient="first"))
    watch(frames_of(simulated(20), last=False), monitor)
    (exhibit,) = monitor.file(monitor.report_silence(30)).values()
    assert (list(exhibit["strips"]), exhibit["profile"]["patient"]) == (["before"], "first")
    monitor.file(monitor.set_profile(Profile(patient="second")))
    fresh = WatchedMonitor("bed")
    fresh.set_profile(Profile(patient="second"))
    assert monitor.view() == fresh.view()


def test_sessions_lie_on_one_clock_with_the_pause_that_their_times_give():
    first = frames_of(simulated(15, 250), 3750, 250, time_us=10**15)
    later = [replace(first[0], session="t", time_us=10**15 + 100 * 10**6)]
    untimed = [replace(first[0], session="u", time_us=None, index=10**12)]
    view = watch(first + later + untimed)[0].view()
    assert view["trend"]["recent"]["clock_s"] == [10, 15, 110, 115, 125, 130, 135]


def test_an_upgraded_monitor_claims_no_onset_that_it_did_not_see():
    frames, plain = frames_of(simulated(150, 250, episode_s=(90, 999)), 250, 250), Monitor("bed")
    for frame in frames[:115]:
        plain.push(frame)
    _, exhibits = watch(frames[115:], WatchedMonitor.restore(plain.save()))
    assert list(exhibits["st_episode"]["strips"]) == ["raised"]


SESSIONS = st.fixed_dictionaries(
    {
        "fs": st.sampled_from([100, 128.5, 360, 1999]),
        "leads": st.sampled_from([TWELVE_LEADS, ("II",), ("I", "aVF", "\ud800"), ("X", "Y", "Z")]),
        "seconds": st.floats(9.99, 24),
        "gain": st.sampled_from([1, 1, 1, 0, 1e-6, 40, 1e30]),
        "rate_bpm": st.integers(15, 250),
        "index": st.sampled_from([0, 0, 7, 2**62]),
        "time_us": st.sampled_from([None, 10**15, -(2**62), 2**62]),
        "hole": st.integers(0, 3000),
    }
)


@settings(max_examples=40)
@given(st.lists(SESSIONS, min_size=1, max_size=2), st.sampled_from([1.5, 5, 10]))
def test_no_signal_makes_the_views_fail(sessions, hop_s):
    monitor = WatchedMonitor("bed", Settings(hop_s=hop_s, poor_signal_s=5))
    for number, case in enumerate(sessions):
        signal = simulated(case["seconds"], case["fs"], rate_bpm=case["rate_bpm"]) * case["gain"]
        signal[case["hole"] : 2 * case["hole"], 0] = np.nan
        place = case["fs"], case["leads"], str(number)
        (frame,) = frames_of(signal[:, : len(case["leads"])], len(signal), *place)
        frame = replace(frame, index=case["index"], time_us=case["time_us"])
        for view in (*monitor.file(monitor.push(frame)).values(), monitor.view()):
            for strip in json.loads(as_json(unpack(pack(view))))["strips"].values():
                assert len(base64.b64decode(strip["samples"])) == 5000 * len(strip["leads"])
        monitor.album = DisplayState.restore(monitor.album.save())


def fixture_album():
    """`album-format-N.msgpack` is this one's `save()` as format N was written."""
    signal = only(simulated(310, 125, episode_s=(290, 999)), "I", "II")
    return watch(frames_of(signal, 125, 125, ("I", "II"), last=False))[0].album


def test_an_album_of_each_format_opens_and_a_later_one_is_refused():
    saved, new = (FIXTURES / "album-format-1.msgpack").read_bytes(), fixture_album()
    old = DisplayState.restore(saved)
    stored = layout(unpack(old.save()))
    assert stored == layout(unpack(new.save()))
    assert {name for name, _ in stored} == set(albums.CLASSES)
    views = [json.loads(as_json(each.latest() | each.course())) for each in (old, new)]
    assert views[0]["trend"]["recent"]["clock_s"] == views[1]["trend"]["recent"]["clock_s"]
    assert views[0]["window"]["median"]["baseline"] and views[0]["hrv"]["segment"]
    with pytest.raises(StateError, match="format 99"):
        DisplayState.restore(pack({"format": 99}))
