import numpy as np
import pytest

from streamer import Command, Profile
from streamer.protocol.leads import LIMB_LEADS, TWELVE_LEADS
from tests.changing import FS, episode, injury, states, steady, turned_from, watch, watcher
from tests.support import simulated

ONE_EPISODE = ["raised", "cleared"]


@pytest.mark.parametrize(
    ("territory", "size_uv", "lead", "direction", "hop_s"),
    [
        ("anterior", 200, "V2", "elevation", 5),
        ("inferior", 200, "III", "elevation", 2),
        ("lateral", 200, "aVL", "elevation", 10),
        ("anterior", -200, "V2", "depression", 5),
    ],
)
def test_an_injury_is_named_within_45_s_and_cleared(territory, size_uv, lead, direction, hop_s):
    signal = episode(120, 200, 260, size_uv, territory)
    results, alerts = watch(signal, monitor=watcher(hop_s=hop_s))
    assert states(alerts) == ONE_EPISODE
    raised, cleared = alerts
    during = next(result for result in results if result.start_s == 160)
    assert (raised.severity, raised.id) == ("urgent", cleared.id)
    assert raised.onset_s == pytest.approx(120, abs=6)
    assert 145 <= raised.at_s <= 120 + 45 - 2
    assert 225 <= cleared.at_s <= 250
    assert f"ST {direction} of" in raised.message
    assert lead in raised.message
    assert lead in raised.evidence["leads"]
    assert raised.evidence["peak_uv"] == pytest.approx(during.st_change_uv[lead], abs=15)
    assert tuple(during.st_change_uv) == TWELVE_LEADS
    assert max(map(abs, during.st_change_uv.values())) == pytest.approx(200, abs=20)


def test_one_lead_of_unknown_place_will_do():
    _, alerts = watch(episode(120, 180, 240, -120), ("III",), names=("<patch>",))
    assert states(alerts) == ONE_EPISODE
    assert alerts[0].evidence["leads"] == ["<patch>"]


def test_a_change_of_15_s_is_no_episode():
    assert watch(episode(100, 115, 170, 400), ("III",))[1] == []


def test_a_long_episode_is_never_absorbed():
    results, alerts = watch(episode(100, 2400, 2460, 150), ("III",), watcher(hop_s=10))
    assert states(alerts) == ONE_EPISODE
    assert alerts[1].at_s > 2400
    assert results[238].st_change_uv["III"] == pytest.approx(150, abs=20)


@pytest.mark.parametrize(("minutes", "expected"), [(12, ["raised"]), (60, [])])
def test_slow_drift_is_followed_and_a_slow_onset_is_not(minutes, expected):
    end_s = 100 + 60 * minutes
    signal = steady(end_s) + injury((0, 100, end_s), (0, 0, 170))
    results, alerts = watch(signal, ("III",), watcher(hop_s=10))
    assert states(alerts) == expected
    assert results[-1].st_uv["III"] - results[0].st_uv["III"] == pytest.approx(170, abs=20)
    assert (results[-1].st_change_uv["III"] < 50) == (not expected)


def test_a_step_of_the_st_level_is_posture_only_if_the_qrs_steps_too():
    signal = episode(100, 599, 600, 130, "anterior")
    assert states(watch(signal, ("V2",))[1]) == ["raised"]
    results, alerts = watch(turned_from(signal, 100, -40), ("V2",))
    assert alerts == []
    assert abs(results[-1].st_change_uv["V2"]) < 50


def test_an_axis_step_raises_nothing_and_hides_no_injury():
    assert watch(turned_from(steady(240), 120, 15), kind=None)[1] == []
    assert states(watch(turned_from(episode(120, 179, 180), 120, 15))[1]) == ["raised"]


def test_a_new_bundle_branch_block_is_no_episode():
    signal, shift = simulated(200, FS, variability=0), np.zeros(200 * FS)
    phase_s = (np.arange(200 * FS) / FS) % (60 / 70) - 30 / 70
    late_wave = np.exp(-0.5 * ((phase_s - 0.055) / 0.018) ** 2)
    shift[100 * FS :] = np.interp(phase_s, (0.08, 0.1, 0.25, 0.35), (0, 1, 1, 0))[100 * FS :]
    assert states(watch(signal - 180 * shift[:, None], ("V1",))[1]) == ["raised"]
    late_wave[: 100 * FS] = 0
    assert watch(signal + (1100 * late_wave - 180 * shift)[:, None], ("V1",))[1] == []


@pytest.mark.parametrize("rate_bpm", [95, 130, 170])
def test_a_faster_rate_alone_is_no_episode(rate_bpm):
    signal = np.vstack([simulated(90, FS, rate_bpm=60), simulated(90, FS, rate_bpm=rate_bpm)])
    assert watch(signal)[1] == []


def test_the_profile_sets_the_threshold_and_mutes():
    def alerts_with(size_uv, **profile):
        monitor = watcher()
        monitor.set_profile(Profile(**profile))
        return watch(episode(100, 159, 160, size_uv), monitor=monitor)[1]

    assert alerts_with(60) == alerts_with(200, st_threshold_uv=300) == []
    assert alerts_with(75, st_threshold_uv=50)[0].evidence["threshold_uv"] == 50
    assert alerts_with(200, muted=("st_episode",)) == []


def test_the_baseline_outlasts_its_session_and_a_change_of_leads():
    monitor = watcher()
    watch(steady(100), monitor=monitor)
    for session, leads in enumerate([("V2",), ("I", "II"), TWELVE_LEADS[::-1]]):
        results, alerts = watch(steady(80), leads, monitor, str(session), kind=None)
        assert alerts == []
        assert set(leads) <= set(results[0].st_change_uv)
        assert max(abs(uv) for result in results for uv in result.st_change_uv.values()) < 25
    results, alerts = watch(steady(80), ("V2",), monitor, "renamed", names=("patch",))
    assert (results[0].st_change_uv, list(results[-1].st_change_uv), alerts) == ({}, ["patch"], [])
    assert states(watch(episode(0, 49, 50), LIMB_LEADS, monitor, "ill")[1]) == ["raised"]


def test_losing_the_leads_that_show_it_clears_nothing():
    signal = episode(100, 280, 340, 200, "anterior")
    signal[150 * FS : 290 * FS, 6:] = 0
    _, alerts = watch(signal)
    assert states(alerts) == ONE_EPISODE
    assert alerts[1].at_s > 310


@pytest.mark.parametrize(
    "renew",
    [
        lambda monitor: monitor.execute(Command("reset_baseline")),
        lambda monitor: monitor.set_profile(Profile(patient="b")),
    ],
)
def test_a_new_baseline_closes_the_alerts_and_takes_the_present_as_normal(renew):
    monitor = watcher()
    monitor.set_profile(Profile(patient="a"))
    watch(episode(100, 199, 200, 300), monitor=monitor)
    closed = [(alert.kind, alert.state) for alert in renew(monitor)]
    assert {("st_episode", "cleared"), ("serial_change", "cleared")} <= set(closed)
    results, alerts = watch(episode(0, 149, 150, 300), monitor=monitor, session="next", kind=None)
    assert results[0].st_change_uv == {} and {alert.kind for alert in alerts} <= {"st_elevation"}
    assert results[-1].st_change_uv["III"] == pytest.approx(0, abs=15)


@pytest.mark.parametrize("leads", [TWELVE_LEADS, ("V5", "aVF", "V2")])
@pytest.mark.parametrize("start_s", [20, 50, 65, 75, 80])
def test_an_episode_that_begins_early_stays_out_of_the_baseline(start_s, leads):
    assert states(watch(simulated(190, FS, episode_s=(start_s, 130)), leads)[1]) == ONE_EPISODE


@pytest.mark.parametrize("end_s", [30, 65, 150])
def test_the_end_of_an_episode_that_was_there_first_is_no_episode(end_s):
    assert watch(simulated(260, FS, episode_s=(0, end_s)), kind=None)[1] == []


def test_a_change_that_no_lead_has_alone_is_found_in_all_together():
    _, (alert,) = watch(episode(100, 179, 180, 85))
    assert alert.evidence["peak_uv"] < alert.evidence["threshold_uv"] and alert.at_s <= 135
    assert (alert.evidence["territory"], alert.evidence["likely_cause"]) == ("inferior", "ischemia")


def test_one_electrode_s_shift_is_not_pooled():
    signal = steady(180)
    signal[:, 7] = episode(100, 179, 180, 92, "anterior")[:, 7]
    assert watch(signal)[1] == []


@pytest.mark.parametrize("leads", [TWELVE_LEADS, ("III", "V2"), ("III",)])
def test_a_repeat_is_found_after_an_episode_that_leaves_a_residue(leads):
    times_s = (0, 100, 150, 170, 220, 320, 370, 390, 440, 520)
    signal = steady(520) + injury(times_s, (0, 0, 180, 180, 70, 70, 230, 230, 70, 70))
    _, alerts = watch(signal, leads)
    assert states(alerts) == 2 * ONE_EPISODE and "uV of it is left" in alerts[1].message
    assert 320 < alerts[2].at_s < 400


def test_an_episode_that_eases_and_returns_is_announced_again():
    times_s = (0, 100, 110, 160, 170, 220, 230, 290)
    _, alerts = watch(steady(290) + injury(times_s, (0, 0, 500, 500, 230, 230, 500, 500)), ("III",))
    assert states(alerts) == ["raised", "raised", "cleared"]
    assert (alerts[1].evidence["repeats"], alerts[1].evidence["supersedes"]) == (1, alerts[0].id)


def test_wandering_after_an_episode_is_no_episode_though_it_would_be_before():
    times_s = (0, 100, 110, 160, 170, 240, 300, 400)
    after, alone = (
        watch(steady(400) + injury(times_s, (0, 0, uv, uv, 0, 0, -100, -100)), ("III",))[1]
        for uv in (200, 0)
    )
    assert states(after) == ONE_EPISODE and states(alone) == ["raised"]


def test_depression_that_a_rise_in_rate_may_explain_says_so():
    faster = steady(90, 115) + injury((0, 90), (-170, -170), rate_bpm=115)
    _, (alert,) = watch(np.vstack([steady(100, 70), faster]), ("III",))
    assert (alert.evidence["likely_cause"], alert.severity) == ("rate", "urgent")


def test_a_shift_that_comes_with_a_step_of_the_qrs_says_so():
    _, alerts = watch(turned_from(episode(100, 179, 180, 300, "anterior"), 100, -40))
    assert alerts[0].evidence["likely_cause"] == "posture" and "posture" in alerts[0].message


def test_among_12_noisy_leads_one_alone_is_no_episode_but_an_injury_is():
    noise, alone = np.random.default_rng(0).normal(0, 90, (180 * FS, 12)), steady(180)
    alone[:, 7] = episode(100, 179, 180, 130, "anterior")[:, 7]
    assert states(watch(alone)[1]) == ["raised"] and watch(alone + noise)[1] == []
    assert states(watch(episode(100, 179, 180, 130, "anterior") + noise)[1]) == ["raised"]
