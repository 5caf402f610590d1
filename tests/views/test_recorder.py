"""What a recorder keeps of a monitor: strips, onsets, baselines, and their saved form."""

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
from streamer.views import display_state
from streamer.views.display_state import DisplayState
from streamer.views.encoding import MISSING, as_json, pack, unpack
from streamer.views.recorder import ViewRecorder
from tests.monitor.test_saved_state import FIXTURES, apply, story, undisturbed
from tests.support import frames_of, only, real_ecg, simulated, with_asystole


def observed(monitor=None, **settings):
    monitor = monitor or Monitor("bed", Settings(**settings))
    return monitor, ViewRecorder(monitor)


def watch(frames, pair=None, **settings):
    """Return the recorder, and the evidence for each kind's first alert."""
    (monitor, recorder), evidence = pair or observed(**settings), {}
    for frame in frames:
        monitor.push(frame)
        for each in recorder.take_alert_evidence().values():
            evidence.setdefault(each["alert"]["kind"], each)
    return recorder, evidence


def rows(view, key="samples"):
    counts = np.frombuffer(view[key], "<i2").reshape(len(view["leads"]), -1)
    return dict(zip(view["leads"], counts, strict=True))


def drawn_st_uv(strip, lead):
    """Read the ST level off a strip as from paper: at J + 80 ms, above the zero line."""
    places = [round((j + 0.08 - strip["start_s"]) * 250) for j in strip["beats"]["j_s"] if j]
    return np.median([rows(strip)[lead][place] for place in places if 0 <= place < 2500])


def test_watching_changes_no_event_and_restoring_at_every_step_changes_no_view():
    (monitor, steady), (twin, restored) = observed(hop_s=4), observed(hop_s=4)
    kinds = set()
    for step, (_, expected) in zip(story(), undisturbed(), strict=True):
        twin = Monitor.restore(twin.save())
        restored = ViewRecorder(twin, restored.save())
        assert apply(monitor, step) == apply(twin, step) == expected
        evidence = steady.take_alert_evidence()
        assert pack(restored.take_alert_evidence()) == pack(evidence)
        raised = [e for e in expected if isinstance(e, Alert) and e.state == "raised"]
        assert list(evidence) == [alert.id for alert in raised]
        kinds |= {alert.kind for alert in raised}
        if expected:
            assert as_json(restored.view()) == as_json(steady.view())
    assert len(kinds) >= 5


@pytest.mark.parametrize(("hop_s", "frame_s"), [(5, 1), (5, 60), (2, 7), (10, 3), (3.5, 1)])
def test_each_alert_has_the_strips_before_and_at_its_onset(hop_s, frame_s):
    signal = with_asystole(simulated(290, 250, episode_s=(100, 180)), 203, 212, 250)
    signal[230 * 250 : 280 * 250] = 0
    _, evidence = watch(frames_of(signal, 250 * frame_s, 250), hop_s=hop_s)
    kinds = {"st_episode", "serial_change", "ischemia_pattern", "no_beats", "poor_signal"}
    assert set(evidence) >= kinds
    for kind in kinds:
        alert, strips = evidence[kind]["alert"], evidence[kind]["strips"]
        before, onset = strips["before"], strips["onset"]
        assert onset["start_s"] <= alert["onset_s"] < onset["end_s"], kind
        assert 0 <= onset["start_s"] - before["end_s"] < 10, kind
        assert strips.get("raised", onset)["end_s"] == alert["at_s"], kind
    strips = evidence["st_episode"]["strips"]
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
    frames = frames_of(simulated(25))
    view = watch(frames[:15] + frames[20:])[0].view()
    is_missing = rows(view["strips"]["latest"])["II"] == MISSING
    assert np.flatnonzero(is_missing).tolist() == list(range(1250))
    assert view["window"]["verdict"]["summary"].startswith("Not scored: data is being lost")
    assert view["window"]["median"] is view["window"]["loops"] is None


def test_the_baseline_beat_stays_as_learned_until_a_reset():
    frames = frames_of(simulated(150, 250, episode_s=(90, 999)), 250, 250, last=False)
    monitor, recorder = pair = observed()
    watch(frames[:80], pair)
    learned = rows(recorder.view()["window"]["median"], "baseline")["V5"]
    median = watch(frames[80:], pair)[0].view()["window"]["median"]
    st = round(median["st_s"] * 250)
    assert rows(median, "baseline")["V5"][st] == pytest.approx(learned[st], abs=10)
    assert rows(median)["V5"][st] < learned[st] - 250
    monitor.execute(Command("reset_baseline"))
    assert recorder.view()["window"]["median"]["baseline"] is None
    episodes = {each["kind"]: each["to_s"] for each in recorder.view()["episodes"]}
    assert (episodes["st_episode"], episodes["ischemia_pattern"]) == (150, None)


def test_the_cdg_is_the_one_that_was_measured_and_one_lead_has_none():
    window = watch(frames_of(real_ecg()))[0].view()["window"]
    cdg = np.array(window["loops"]["cdg_uv_per_ms"]).T
    assert len(cdg) % window["loops"]["beats"] == 0
    assert temporal_heterogeneity(cdg) == pytest.approx(window["result"]["cdg"]["thi"], rel=0.02)
    window = watch(frames_of(only(real_ecg(), "II"), leads=("II",)))[0].view()["window"]
    assert window["median"] and window["loops"] is None


def test_a_silent_device_shows_its_last_signal_and_a_new_patient_nothing():
    monitor, recorder = pair = observed()
    monitor.set_profile(Profile(patient="first"))
    watch(frames_of(simulated(20), last=False), pair)
    monitor.report_silence(30)
    (last,) = recorder.take_alert_evidence().values()
    assert (list(last["strips"]), last["profile"]["patient"]) == (["before"], "first")
    monitor.set_profile(Profile(patient="second"))
    fresh, fresh_recorder = observed()
    fresh.set_profile(Profile(patient="second"))
    assert recorder.view() == fresh_recorder.view()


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
    _, evidence = watch(frames[115:], observed(Monitor.restore(plain.save())))
    assert list(evidence["st_episode"]["strips"]) == ["raised"]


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
    monitor, recorder = observed(hop_s=hop_s, poor_signal_s=5)
    for number, case in enumerate(sessions):
        signal = simulated(case["seconds"], case["fs"], rate_bpm=case["rate_bpm"]) * case["gain"]
        signal[case["hole"] : 2 * case["hole"], 0] = np.nan
        place = case["fs"], case["leads"], str(number)
        (frame,) = frames_of(signal[:, : len(case["leads"])], len(signal), *place)
        frame = replace(frame, index=case["index"], time_us=case["time_us"])
        monitor.push(frame)
        for view in (*recorder.take_alert_evidence().values(), recorder.view()):
            for strip in json.loads(as_json(unpack(pack(view))))["strips"].values():
                assert len(base64.b64decode(strip["samples"])) == 5000 * len(strip["leads"])
        recorder.display = DisplayState.restore(recorder.save())


def fixture_display():
    """`display-format-N.msgpack` is this one's `save()` as format N was written."""
    signal = only(simulated(310, 125, episode_s=(290, 999)), "I", "II")
    return watch(frames_of(signal, 125, 125, ("I", "II"), last=False))[0].display


@pytest.mark.parametrize("version", range(1, display_state.FORMAT + 1))
def test_a_display_state_of_each_format_opens(version):
    saved, new = (FIXTURES / f"display-format-{version}.msgpack").read_bytes(), fixture_display()
    assert unpack(saved)["format"] == version
    old = DisplayState.restore(saved)
    views = [json.loads(as_json(each.latest() | each.course())) for each in (old, new)]
    assert views[0]["trend"]["recent"]["clock_s"] == views[1]["trend"]["recent"]["clock_s"]
    assert views[0]["window"]["median"]["baseline"] and views[0]["hrv"]["segment"]
    assert [s.clock_s for s in old.onsets.strips] == [s.clock_s for s in new.onsets.strips]
    assert old.strip is old.onsets.strips[1]


def test_a_later_or_damaged_display_state_is_refused():
    with pytest.raises(StateError, match="format 99"):
        ViewRecorder(Monitor("bed"), pack({"format": 99}))
    saved = observed()[1].save()
    for damaged in (saved[:-1], saved[:-1] + b"?", pack({"format": 1, "strips": 3})):
        with pytest.raises(StateError):
            ViewRecorder(Monitor("bed"), damaged)


def test_an_alert_is_recorded_even_if_drawing_its_window_fails(monkeypatch):
    monitor, recorder = observed(max_rate_bpm=60)
    monkeypatch.setattr("streamer.views.recorder.take_strip", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        monitor.push(frames_of(simulated(12), 6000)[0])
    assert list(recorder.take_alert_evidence()) == [monitor.open_alerts[0].id]
    assert [each["kind"] for each in recorder.view()["episodes"]] == ["extreme_rate"]
