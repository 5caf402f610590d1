import numpy as np
import pytest

from streamer import Command, Monitor, Profile, ProtocolError
from tests.support import (
    FS,
    analyse,
    changes,
    frames_of,
    only,
    push_all,
    simulated,
    split,
    with_asystole,
)

ISCHEMIA = [("ischemia_pattern", "raised"), ("ischemia_pattern", "cleared")]


def without_st(alerts):
    return [alert for alert in alerts if alert.kind not in ("st_episode", "serial_change")]


def alerted_monitor():
    monitor = Monitor("bed")
    monitor.set_profile(Profile(patient="a"))
    frames = frames_of(simulated(80, episode_s=(0, 99)), last=False)
    (alert,) = split(push_all(monitor, frames[:45]))[1]
    return monitor, alert, frames[45:]


@pytest.mark.parametrize("hop_s", [2, 5, 10])
def test_one_alert_for_one_episode_within_60_s(hop_s):
    raised, cleared = alerts = without_st(
        analyse(simulated(210, episode_s=(30, 110)), hop_s=hop_s)[1]
    )
    assert changes(alerts) == ISCHEMIA
    assert raised.id == cleared.id
    assert 20 <= raised.onset_s <= 40 < raised.at_s <= 30 + 60 - 2
    assert cleared.at_s >= 110 + 60


def test_a_brief_change_raises_nothing_and_a_brief_respite_clears_nothing():
    assert analyse(simulated(70, episode_s=(20, 30)))[1] == []
    twice = np.vstack([simulated(90, episode_s=(0, 50)), simulated(60, episode_s=(0, 99))])
    assert changes(without_st(analyse(twice)[1])) == ISCHEMIA[:1]


def test_losing_the_signal_never_clears_a_clinical_alert():
    signal = simulated(260, episode_s=(0, 60))
    signal[50 * FS : 180 * FS] = 0
    assert changes(analyse(signal)[1]) == [
        ISCHEMIA[0],
        ("poor_signal", "raised"),
        ("poor_signal", "cleared"),
        ISCHEMIA[1],
    ]


@pytest.mark.parametrize("leads", [("II",), ("I", "II", "V2", "V5")])
@pytest.mark.parametrize("p_wave_uv", [0, 150])
def test_asystole_is_urgent_and_no_technical_fault(leads, p_wave_uv):
    signal = with_asystole(only(simulated(110), *leads), 31, 90)
    t = np.arange(59 * FS)[:, None] / FS
    signal[31 * FS : 90 * FS] += p_wave_uv * np.exp(-0.5 * ((t % 0.8 - 0.4) / 0.022) ** 2)
    alerts = analyse(signal, leads=leads)[1]
    assert {alert.kind for alert in alerts} == {"pause", "no_beats"}
    raised, cleared = alerts = [alert for alert in alerts if alert.kind == "no_beats"]
    assert changes(alerts) == [("no_beats", "raised"), ("no_beats", "cleared")]
    assert (raised.severity, raised.onset_s) == ("urgent", pytest.approx(31, abs=1))
    assert raised.at_s + 2 <= 31 + 20
    assert cleared.at_s > 90


@pytest.mark.parametrize(
    "loose",
    [
        lambda x, t: 0 * x,
        lambda x, t: np.random.default_rng(0).normal(0, 400, x.shape),
        lambda x, t: 0 * x + 600 * np.sin(2 * np.pi * 50 * t),
        lambda x, t: x / 12,
    ],
    ids=["flat", "noise", "mains", "shrunk"],
)
def test_a_loose_electrode_is_no_asystole(loose):
    signal = simulated(80)
    signal[30 * FS :] = loose(signal[30 * FS :], np.arange(50 * FS)[:, None] / FS)
    assert changes(analyse(signal)[1]) == [("poor_signal", "raised")]


@pytest.mark.parametrize("rate", [25, 35, 165, 220])
def test_an_extreme_rate_alerts_within_20_s(rate):
    signal = np.vstack([simulated(31), simulated(30, rate_bpm=rate), simulated(35)])
    alerts = analyse(signal)[1]
    assert changes(alerts) == [("extreme_rate", "raised"), ("extreme_rate", "cleared")]
    assert 31 < alerts[0].at_s + 2 <= 31 + 20


def test_the_limits_can_be_set():
    assert changes(analyse(simulated(15), max_rate_bpm=60)[1]) == [("extreme_rate", "raised")]
    assert analyse(simulated(15, rate_bpm=35), min_rate_bpm=30)[1] == []
    assert analyse(np.zeros((20 * FS, 12)), poor_signal_s=15)[1][0].at_s == 15


def test_acknowledging():
    monitor, alert, rest = alerted_monitor()
    (seen,) = monitor.execute(Command("acknowledge", alert.id, "Ada"))
    assert (seen.id, seen.state, seen.evidence["acknowledged_by"]) == (
        alert.id,
        "acknowledged",
        "Ada",
    )
    assert monitor.execute(Command("acknowledge", alert.id)) == []
    assert split(push_all(monitor, rest))[1] == []
    assert monitor.open_alerts == (seen,)
    with pytest.raises(ProtocolError, match="no open alert"):
        monitor.execute(Command("acknowledge", "other"))


@pytest.mark.parametrize(
    "leave",
    [lambda m: m.execute(Command("discharge")), lambda m: m.set_profile(Profile(patient="b"))],
)
def test_nothing_carries_over_to_the_next_patient(leave):
    monitor, alert, _ = alerted_monitor()
    assert monitor.set_profile(Profile(patient="a", age=60)) == []
    assert [(event.id, event.state) for event in leave(monitor)] == [(alert.id, "cleared")]
    results, alerts = split(push_all(monitor, frames_of(simulated(80))[45:]))
    assert (results[0].start_s, alerts) == (45, [])
    assert not any(result.positive for result in results)


def test_muting():
    monitor, _, rest = alerted_monitor()
    assert changes(monitor.set_profile(Profile(muted=("ischemia_pattern",)))) == ISCHEMIA[1:]
    results, alerts = split(push_all(monitor, rest))
    assert (results[-1].positive, alerts) == (True, [])


def test_each_silence_is_an_alert_of_its_own():
    monitor, frames = Monitor("bed"), frames_of(simulated(5))
    monitor.push(frames[0])
    (first,) = monitor.report_silence(30)
    assert monitor.report_silence(31) == monitor.push(frames[0]) == []
    assert changes(monitor.push(frames[1])) == [("device_silent", "cleared")]
    assert monitor.report_silence(30)[0].id != first.id


def test_st_change_is_from_the_patients_own_baseline():
    monitor, frames = Monitor("bed"), frames_of(simulated(190, episode_s=(80, 999)))
    results, _ = split(push_all(monitor, frames[:110]))
    assert results[0].st_change_uv == {}
    assert results[13].st_change_uv["V5"] == pytest.approx(0, abs=15)
    assert results[-1].st_change_uv["V5"] < -200
    monitor.execute(Command("reset_baseline"))
    assert split(push_all(monitor, frames[110:]))[0][-1].st_change_uv["V5"] == pytest.approx(
        0, abs=15
    )
