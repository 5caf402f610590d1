"""Rhythms and their alerts, on simulated patients."""

from dataclasses import replace

import numpy as np
import pytest

from device_sim.rhythms import TACHYCARDIA_BPM
from device_sim.synthetic import Patient
from streamer import Hrv, Monitor, Profile, Settings
from streamer.protocol.leads import TWELVE_LEADS
from tests.support import FS, analyse, changes, frames_of, only, push_all, simulated, split

VF, VT, AF = "ventricular_fibrillation", "ventricular_tachycardia", "atrial_fibrillation"
LEAD_SETS = {"one": ("II",), "three": ("I", "II", "V2"), "twelve": TWELVE_LEADS}
every_lead_set = pytest.mark.parametrize("leads", LEAD_SETS.values(), ids=LEAD_SETS)


def play(rhythm, span_s, seconds, leads=("II",), **settings):
    """A single lead is named `ECG`, as a strap names it."""
    signal = only(simulated(seconds, rhythm=rhythm, rhythm_s=span_s), *leads)
    return analyse(signal, leads=leads if leads[1:] else ("ECG",), **settings)


def of_kind(alerts, kind):
    return [alert for alert in alerts if alert.kind == kind]


def kinds(alerts):
    return {alert.kind for alert in alerts}


@every_lead_set
@pytest.mark.parametrize(
    ("played", "named"),
    [
        ("sinus", "sinus"),
        (AF, AF),
        (VT, VT),
        (VF, VF),
        ("standstill", "asystole"),
        ("paced", "paced"),
        ("bigeminy", "other"),
    ],
)
def test_each_rhythm_is_named_from_the_first_window(played, named, leads):
    results, alerts = play(played, (0, 99), 45, leads)
    assert [result.rhythm for result in results] == [named] * 8
    assert "poor_signal" not in kinds(alerts)
    assert all("noise" not in result.quality.reasons for result in results)


@every_lead_set
@pytest.mark.parametrize("rhythm", ["bigeminy", "atrial_ectopy"])
def test_ectopic_beats_get_their_class_and_raise_nothing(rhythm, leads):
    results, alerts = play(rhythm, (0, 99), 80, leads, hop_s=10)
    found = [beat for r in results for beat in zip(r.beats.r_s, r.beats.label, strict=True)]
    labels = {"sinus": "N", "early": "S", "ventricular": "V"}
    beats = Patient(rhythm=rhythm).beats(1.5, 79)
    assert [label for r_s, label in found if 1.5 <= r_s < 79] == [labels[b.kind] for b in beats]
    assert alerts == []
    assert all(r.quality.ok and r.heart_rate_bpm == pytest.approx(70, abs=3) for r in results)


def test_st_is_measured_on_the_normal_beats_of_bigeminy():
    usual, mixed = (play(name, (0, 99), 20, TWELVE_LEADS)[0][1] for name in ("sinus", "bigeminy"))
    assert mixed.st_uv == pytest.approx(usual.st_uv, abs=20)
    measured = zip(mixed.beats.label, mixed.beats.j_s, strict=True)
    assert {label for label, j_s in measured if j_s} == {"N"}


@every_lead_set
@pytest.mark.parametrize("hop_s", [1, 5, 10])
def test_fibrillation_is_urgent_within_15_s_and_clears_when_beats_return(leads, hop_s):
    raised, cleared = alerts = of_kind(play(VF, (31, 61), 100, leads, hop_s=hop_s)[1], VF)
    assert changes(alerts) == [(VF, "raised"), (VF, "cleared")]
    assert (raised.severity, raised.onset_s) == ("urgent", pytest.approx(31, abs=1))
    assert raised.at_s + 2 <= 31 + 15 and cleared.at_s > 61
    assert cleared.evidence["duration_s"] == pytest.approx(30, abs=2)


@pytest.mark.parametrize("dead", [0.0, np.nan, "noise"])
@pytest.mark.parametrize("alive", ["I", "V5"])
def test_fibrillation_is_found_in_the_one_lead_that_is_alive(alive, dead):
    signal = simulated(45, rhythm=VF, rhythm_s=(20, 99))
    faint = np.random.default_rng(0).normal(0, 12, signal.shape)
    lost = np.broadcast_to(faint if dead == "noise" else dead, signal.shape)
    others = [i for i, lead in enumerate(TWELVE_LEADS) if lead != alive]
    signal[15 * FS :, others] = lost[15 * FS :, others]
    assert of_kind(analyse(signal)[1], VF)[0].at_s <= 30


def test_fibrillation_is_found_when_clipped_and_when_frames_are_lost():
    signal = only(simulated(40, rhythm=VF, rhythm_s=(20, 99)), "II")
    assert VF in kinds(analyse(np.clip(4 * signal, -1500, 1500), leads=("ECG",))[1])
    frames = frames_of(signal, FS // 10, leads=("ECG",))
    results, alerts = split(push_all(Monitor("bed"), [f for n, f in enumerate(frames) if n % 30]))
    assert VF in kinds(alerts) and results[-1].coverage < 1


def test_losing_the_signal_does_not_clear_fibrillation():
    signal = only(simulated(120, rhythm=VF, rhythm_s=(20, 999)), "II")
    signal[40 * FS :] = 0
    alerts = analyse(signal, leads=("ECG",))[1]
    assert changes(alerts) == [(VF, "raised"), ("poor_signal", "raised")]


@pytest.mark.parametrize("hz", [2.5, 4.5])
def test_a_swing_through_which_the_beats_go_on_is_no_arrhythmia(hz):
    signal = only(simulated(60), "II", "V5")
    swing = np.sin(2 * np.pi * hz * np.arange(40 * FS) / FS)
    signal[20 * FS :] += np.outer(swing, [500, 2500])
    assert kinds(analyse(signal, leads=("II", "V5"))[1]).isdisjoint({VF, VT, AF})


@pytest.mark.parametrize(("beats", "is_raised"), [(3, False), (4, False), (5, True), (9, True)])
def test_tachycardia_takes_five_beats(beats, is_raised):
    rr_s = 60 / TACHYCARDIA_BPM
    first_s = rr_s * round(31.6 / rr_s)
    span_s = first_s - 0.26, first_s + (beats - 1) * rr_s + 0.45
    assert (
        sum(b.kind == "ventricular" for b in Patient(rhythm=VT, rhythm_s=span_s).beats(0, 60))
        == beats
    )
    alerts = play(VT, span_s, 60, ("II", "V2"))[1]
    assert [(a.kind, a.severity, a.state) for a in alerts] == [
        (VT, "warning", "raised"),
        (VT, "warning", "cleared"),
    ] * is_raised


@every_lead_set
def test_sustained_tachycardia_becomes_urgent_and_is_no_st_episode(leads):
    results, alerts = play(VT, (91, 181), 230, leads)
    warning, urgent, superseded, ended = of_kind(alerts, VT)
    assert (warning.severity, urgent.severity) == ("warning", "urgent")
    assert warning.at_s <= 100 < urgent.at_s <= 105
    assert (urgent.evidence["supersedes"], urgent.state) == (warning.id, "raised")
    assert (superseded.id, superseded.evidence["superseded_by"]) == (warning.id, urgent.id)
    assert (ended.id, ended.state) == (urgent.id, "cleared")
    assert ended.evidence["duration_s"] == pytest.approx(90, abs=2)
    assert ended.evidence["extreme"] == pytest.approx(TACHYCARDIA_BPM, abs=4)
    assert kinds(alerts) == {VT, "extreme_rate"}
    during = [result for result in results if result.start_s >= 95 and result.end_s <= 180]
    assert {(r.score, bool(r.st_uv), r.quality.reasons) for r in during} == {
        (None, False, ("ventricular_rhythm",))
    }


def test_a_slow_ventricular_rhythm_says_that_ischemia_is_not_watched():
    time_s = np.arange(70 * FS) / FS % 1.1
    bells = np.exp(-0.5 * ((time_s[:, None] - [0.3, 0.58]) / [0.04, 0.07]) ** 2)
    wide = bells @ [[-1600], [600]] + np.random.default_rng(0).normal(0, 10, (len(time_s), 1))
    results, alerts = analyse(np.vstack([only(simulated(90), "II"), wide]), leads=("ECG",))
    assert changes(alerts) == [("ventricular_rhythm", "raised")]
    assert results[-1].rhythm == "other"
    assert results[-1].heart_rate_bpm == pytest.approx(60 / 1.1, abs=1)


@pytest.mark.parametrize("hop_s", [5, 10])
@pytest.mark.parametrize("start_s", [31.0, 37.3, 39.0])
@pytest.mark.parametrize("rhythm", ["asystole", "standstill"])
def test_a_pause_is_found_wherever_the_windows_cut_it(rhythm, start_s, hop_s):
    patient = Patient(rhythm=rhythm, rhythm_s=(start_s, start_s + 2.7))
    pause_s = np.diff([b.r_s for b in patient.beats(0, 80) if b.kind == "sinus"]).max()
    raised, cleared = alerts = play(rhythm, patient.rhythm_s, 80, hop_s=hop_s)[1]
    assert changes(alerts) == [("pause", "raised"), ("pause", "cleared")]
    assert raised.severity == "warning"
    assert cleared.evidence["extreme"] == pytest.approx(pause_s, abs=0.11)


def test_a_shorter_break_is_no_pause():
    assert play("asystole", (31, 32.2), 60)[1] == []


@pytest.mark.parametrize(("value", "seconds"), [(0.0, 2.4), (0.0, 4.5), (np.nan, 4.5), (700, 8)])
def test_a_lead_that_is_off_for_a_moment_is_no_pause(value, seconds):
    signal = only(simulated(60, rate_bpm=50), "II")
    signal[int(31.3 * FS) : int((31.3 + seconds) * FS)] = value
    assert analyse(signal, leads=("ECG",))[1] == []


def test_lost_frames_are_no_pause():
    frames = frames_of(simulated(60))
    assert split(push_all(Monitor("bed"), frames[:31] + frames[36:]))[1] == []


@pytest.mark.parametrize(("p_uv", "p_s"), [(250, 0.018), (400, 0.022), (500, 0.028)])
def test_tall_p_waves_do_not_hide_a_slow_escape_rhythm(p_uv, p_s):
    signal = 0.7 * only(simulated(60, rate_bpm=30, variability=0), "II")
    time_s = np.arange(len(signal))[:, None] / FS
    signal += p_uv * np.exp(-0.5 * ((time_s % 0.65 - 0.3) / p_s) ** 2)
    results, alerts = analyse(signal, leads=("ECG",))
    assert [result.heart_rate_bpm for result in results] == pytest.approx([30] * 11, abs=2)
    assert ("extreme_rate", "raised") in changes(alerts)


@pytest.mark.parametrize("rate", [250, 275, 300])
@every_lead_set
def test_rates_up_to_300_are_kept(rate, leads):
    results, alerts = analyse(only(simulated(45, rate_bpm=rate), *leads), leads=leads)
    assert [result.heart_rate_bpm for result in results] == pytest.approx([rate] * 8, abs=3)
    assert kinds(alerts) == {"extreme_rate"}


def test_af_alerts_after_30_s_and_not_for_less():
    raised, cleared = alerts = play(AF, (30, 130), 190)[1]
    assert changes(alerts) == [(AF, "raised"), (AF, "cleared")]
    assert (raised.severity, raised.onset_s) == ("warning", pytest.approx(30, abs=6))
    assert 55 <= raised.at_s <= 70
    assert cleared.evidence["duration_s"] == pytest.approx(100, abs=12)
    assert play(AF, (30, 45), 90)[1] == []


def test_variability_in_af_says_so():
    signal = only(simulated(612, 250, rhythm=AF, rhythm_s=(400, 500)), "II")
    events = push_all(Monitor("bed"), frames_of(signal, 5000, 250, ("ECG",)))
    segments = [event for event in events if isinstance(event, Hrv)]
    assert [(s.reason, bool(s.parameters)) for s in segments] == [(None, True), (AF, False)]


def test_every_rhythm_gives_the_same_output_whatever_the_frames_and_the_restores():
    names = "sinus", VT, AF, AF, "standstill", "bigeminy", VF, "paced", "sinus"
    signal = np.vstack([only(simulated(22, 250, rhythm=name), "I", "II", "V5") for name in names])
    leads = "I", "II", "V5"
    expected = push_all(Monitor("bed"), frames_of(signal, len(signal) // 8, 250, leads))
    assert kinds(split(expected)[1]) >= {VT, VF, AF, "pause", "no_beats"}
    monitor, events = Monitor("bed"), []
    for frame in frames_of(signal, 333, 250, leads):
        monitor = Monitor.restore(monitor.save())
        events += monitor.push(frame)
    assert events == expected


def test_a_new_session_does_not_look_like_a_pause_and_a_new_patient_starts_afresh():
    monitor, first = Monitor("bed", Settings(hop_s=10)), frames_of(simulated(33))
    later = [replace(frame, session="t", index=frame.index + 40 * FS) for frame in first]
    assert split(push_all(monitor, first + later))[1] == []
    monitor.set_profile(Profile(patient="a"))
    monitor.set_profile(Profile(patient="b"))
    quiet = frames_of(simulated(25, rhythm="asystole"), session="u")
    assert "no_beats" not in kinds(split(push_all(monitor, quiet))[1])
