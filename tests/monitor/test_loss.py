"""Lost frames, drifting clocks and leads that the device knows to be off. All are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer import Monitor, Settings, open_recording
from streamer.training.data.lossy import Loss
from tests.support import FS, changes, frames_of, only, push_all, simulated, split, with_asystole

LOSSES = [Loss(0.1), Loss(0.1, 2.0)]


@cache
def strap(seconds, **patient):
    return only(simulated(seconds, **patient), "II")


def watch(frames, **settings):
    return split(push_all(Monitor("bed", Settings(**settings)), frames))


def without(signal, *holes_s, leads=("ECG",), size=FS // 2):
    frames = frames_of(signal, size, leads=leads)
    return [f for f in frames if not any(a <= f.index / FS < b for a, b in holes_s)]


def lossy(signal, seed, burst_s, leads=("ECG",)):
    starts_s = np.arange(0, len(signal) / FS - 3, burst_s)
    lost_s = starts_s[np.random.default_rng(seed).uniform(size=len(starts_s)) < 0.1]
    return without(signal, *((start_s, start_s + burst_s) for start_s in lost_s), leads=leads)


def test_a_window_with_a_hole_is_measured_on_its_whole_beats():
    signal = simulated(60, episode_s=(0, 99))[30 * FS :]
    leads = frames_of(signal)[0].leads
    whole, _ = watch(frames_of(signal))
    results, _ = watch(without(signal, (12, 12.5), (16, 18), leads=leads))
    assert [r.coverage for r in results] == [1, 0.95, 0.75, 0.8, 1]
    for result, expected in zip(results, whole, strict=True):
        assert (result.rhythm, result.positive) == ("sinus", True)
        assert set(result.beats.label) == {"N"}
        assert result.heart_rate_bpm == pytest.approx(expected.heart_rate_bpm, abs=3)
        assert result.st_uv == pytest.approx(expected.st_uv, abs=20)
        assert not [r for r in result.beats.r_s if 12 < r < 12.5 or 16 < r < 18]


@pytest.mark.parametrize("step", [1, -1])
def test_a_drifting_clock_voids_and_delays_nothing(step):
    frames = frames_of(strap(60), FS // 2, leads=("ECG",), last=False)
    monitor, results = Monitor("bed"), []
    for number, frame in enumerate(frames):
        frame = replace(frame, index=frame.index + step * number)
        for result in monitor.push(frame):
            assert frame.end_index / FS <= result.end_s + 2.51
            results.append(result)
    assert len(results) == 10 and all(result.quality.ok for result in results)
    assert {round(result.coverage, 3) for result in results} == {0.996 if step > 0 else 1}


@pytest.mark.parametrize("burst_s", [0.5, 2])
@pytest.mark.parametrize("seed", range(3))
def test_an_episode_and_a_stopped_heart_alert_in_time(seed, burst_s):
    episode = only(simulated(200, episode_s=(130, 999)), "V5")
    first, *_ = (a for a in watch(lossy(episode, seed, burst_s))[1] if a.kind == "st_episode")
    assert 130 < first.at_s <= 185
    alerts = watch(lossy(with_asystole(strap(70), 30), seed, burst_s))[1]
    assert 35 <= next(a.at_s for a in alerts if a.kind == "no_beats") <= 45
    assert "poor_signal" not in {alert.kind for alert in alerts}


@settings(max_examples=25)
@given(
    rate=st.sampled_from([44, 60, 75, 135]),
    holes=st.lists(st.tuples(st.integers(0, 400), st.integers(1, 90)), min_size=1, max_size=6),
)
def test_no_hole_is_taken_for_a_pause_a_slow_rate_or_an_arrhythmia(rate, holes):
    holes_s = [(start / 10, (start + length) / 10) for start, length in holes]
    results, alerts = watch(without(strap(50, rate_bpm=rate), *holes_s, size=FS // 10), model=None)
    assert {alert.kind for alert in alerts} <= {"poor_signal"}
    for result in results:
        assert result.pauses_s == () and result.rhythm in ("sinus", "other", None)
        assert result.heart_rate_bpm in (None, pytest.approx(rate, rel=0.1))


def test_a_hole_does_not_make_a_pause_longer():
    signal = with_asystole(strap(50), 20, 23.5)
    (clean, _), (raised, _) = (watch(without(signal, *h))[1] for h in ((), [(23.5, 27)]))
    assert raised.kind == clean.kind == "pause"
    assert raised.evidence["pause_s"] <= clean.evidence["pause_s"]


def test_heavy_loss_is_a_poor_signal_and_says_why():
    _, alerts = watch(frames_of(strap(60), FS, leads=("ECG",))[::3])
    assert changes(alerts) == [("poor_signal", "raised")]
    assert alerts[0].evidence["reasons"] == ["gap"]


@settings(max_examples=10)
@given(size=st.sampled_from([25, 50, 125]), seed=st.integers(0, 99), saved=st.integers(0, 200))
def test_the_same_holes_give_the_same_output_in_any_frames_and_after_a_restore(size, seed, saved):
    frames = lossy(with_asystole(strap(60), 40), seed, 0.5)
    pieces = [
        replace(f, index=f.index + at, samples_uv=f.samples_uv[at : at + size], last=False)
        for f in frames
        for at in range(0, len(f.samples_uv), size)
    ]
    monitor = Monitor("bed")
    events = push_all(monitor, pieces[:saved])
    monitor = Monitor.restore(monitor.save())
    events += push_all(monitor, pieces[saved:]) + monitor.finish()
    assert events == push_all(whole := Monitor("bed"), frames) + whole.finish()


@pytest.mark.parametrize("loss", LOSSES, ids=["frames", "bursts"])
def test_a_calm_real_record_raises_nothing(data, loss):
    recording = replace(open_recording(data("mitdb") / "101.hea"), n_samples=360 * 600)
    frames = (f for f in loss.apply(recording).frames() if f.index < recording.n_samples)
    results, alerts = watch(frames)
    assert alerts == [] and np.mean([result.quality.ok for result in results]) > 0.9
    assert np.mean([result.coverage for result in results]) == pytest.approx(0.9, abs=0.04)


def flagged(frames, from_s, lead_off, to_s=999):
    return [replace(f, lead_off=lead_off) if from_s <= f.index / FS < to_s else f for f in frames]


@pytest.mark.parametrize("lead_off", [True, ["ecg"]])
def test_a_strap_on_the_shelf_is_no_stopped_heart(lead_off):
    frames = frames_of(with_asystole(strap(120), 20, 80), leads=("ECG",))
    assert "no_beats" in {alert.kind for alert in watch(frames)[1]}
    results, alerts = watch(flagged(frames, 21, lead_off, 80))
    assert changes(alerts) == [("poor_signal", "raised"), ("poor_signal", "cleared")]
    assert alerts[0].evidence == {"reasons": ["lead_off"], "bad_leads": ["ECG"]}
    assert {result.coverage for result in results} == {1}


def test_with_one_lead_off_the_others_are_watched_and_losing_them_is_news():
    frames = flagged(frames_of(with_asystole(simulated(110), 50, 60)), 10, ["V3"])
    results, alerts = watch(flagged(frames, 80, True))
    assert (results[4].quality.bad_leads, results[4].model) == (("V3",), "default-3lead")
    assert ("no_beats", "raised") in changes(alerts)
    partial, whole, _ = (alert for alert in alerts if alert.kind == "poor_signal")
    assert "V3 has been off" in partial.message and whole.evidence["supersedes"] == partial.id
