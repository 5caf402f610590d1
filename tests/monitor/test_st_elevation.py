"""Elevation that is already there, and a baseline that is itself abnormal."""

import numpy as np
import pytest

from streamer import Command, Monitor, Profile
from streamer.dsp.beats.median_beat import BEAT_LENGTH
from streamer.features.st_elevation import judge_elevation
from streamer.features.territory import find_territory
from streamer.protocol.leads import LIMB_LEADS, TWELVE_LEADS
from tests.changing import FS, episode, injury, states, steady, watch, watcher

KIND = "st_elevation"


def judge(levels_uv, s_uv=300, t_uv=300, qrs_ms=90, **profile):
    """Judge a drawn beat that has these leads and levels."""
    j, beat = 70 + qrs_ms // 4, np.zeros((len(levels_uv), BEAT_LENGTH), np.float32)
    beat[:, 75], beat[:, 82], beat[:, j + 50] = 800, -s_uv, t_uv
    beat[:, j : j + 20] = np.c_[[*levels_uv.values()]]
    rows = {lead: row for row, lead in enumerate(levels_uv)}
    return [*judge_elevation(beat, rows, (70, j, j + 80), Profile(**profile)).limits_uv]


@pytest.mark.parametrize(
    ("profile", "limit_uv"),
    [
        ({"sex": "female"}, 150),
        ({"sex": "M", "age": 40}, 200),
        ({"sex": "male", "age": 39}, 250),
        ({"sex": "male"}, 250),
        ({"age": 70}, 250),
    ],
)
def test_v2_and_v3_have_their_limits_by_sex_and_age(profile, limit_uv):
    assert judge({"V2": limit_uv + 5, "V3": limit_uv + 5}, **profile) == ["V2", "V3"]
    assert judge({"V2": limit_uv + 5, "V3": limit_uv - 5}, **profile) == []


def test_leads_must_be_contiguous_and_one_on_its_own_needs_more():
    assert judge({"II": 110, "aVF": 110, "V5": 400, "V6": 0}) == ["II", "aVF"]
    assert judge({"II": 140, "V2": 240, "aVR": 400, "ECG": 190}) == []
    assert judge({"II": 160, "V2": 260, "ECG": 210}) == ["II", "V2", "ECG"]


def test_a_block_hypertrophy_and_early_repolarisation_need_more():
    raised = {"V1": 300, "V2": 300}
    assert judge(raised, s_uv=1500) and not judge(raised, s_uv=3000)
    assert judge(raised, s_uv=1000, qrs_ms=150) and not judge(raised, s_uv=1500, qrs_ms=150)
    assert judge({"ECG": 300}, s_uv=1500) and not judge({"ECG": 300}, s_uv=2000)
    early = {"V4": 160, "V5": 160}
    assert not judge(early, t_uv=900) and judge(early | {"III": -80}, t_uv=900)
    assert judge({"V4": 260, "V5": 260}, t_uv=2000)  # a hyperacute T wave hides nothing


def test_depression_counts_only_in_an_unknown_lead_that_looks_inverted():
    assert judge({"ECG": -350}, s_uv=1200) == ["ECG"]
    assert judge({"ECG": -350}) == judge({"V2": -350}, s_uv=1200) == []


@pytest.mark.parametrize(
    ("shifts_uv", "territory"),
    [
        ({"V1": -150, "V2": -200, "V5": 10, "III": 20}, "posterior"),
        ({"V2": -80, "V4": -200, "V5": -250, "II": -100}, None),
        ({"I": -50, "II": 150, "III": 200, "aVF": 175}, "inferior"),
        ({"II": 300, "ECG": 300, "CM5": 300}, None),
    ],
)
def test_the_territory(shifts_uv, territory):
    assert find_territory(shifts_uv) == territory


@pytest.mark.parametrize("territory", ["anterior", "inferior", "lateral"])
def test_elevation_from_the_first_second_is_urgent_and_clears_when_it_ends(territory):
    _, alerts = watch(episode(0, 60, 140, 300, territory), kind=None)
    raised, cleared = alerts
    assert (raised.kind, raised.severity, raised.onset_s, raised.at_s) == (KIND, "urgent", 0, 30)
    assert raised.evidence["territory"] == territory
    assert ("reciprocal" in raised.message) == (territory != "anterior")
    assert cleared.state == "cleared" and cleared.evidence["extreme"] >= raised.evidence["peak_uv"]


@pytest.mark.parametrize("sign", [1, -1])
def test_an_unknown_lead_alerts_whichever_way_it_is_worn(sign):
    (alert,) = watch(sign * episode(0, 49, 50, 500), ("II",), names=("ECG",), kind=KIND)[1]
    assert alert.at_s == 30 and sign * alert.evidence["peak_uv"] > 300
    assert ("electrodes are swapped" in alert.message) == (sign < 0)


def test_a_rise_of_300_uv_over_an_hour_alerts():
    signal = steady(3700) + injury((0, 100, 3700), (0, 0, 300))
    alerts = watch(signal, ("III",), watcher(hop_s=10), names=("ECG",), kind=None)[1]
    assert sorted(alert.kind for alert in alerts) == [KIND, "st_episode"]


def test_it_is_independent_of_the_episode_and_of_a_reset():
    monitor = watcher()
    alerts = watch(episode(100, 199, 200, 400), LIMB_LEADS, monitor, kind=None)[1]
    assert sorted(alert.kind for alert in alerts) == [KIND, "st_episode"]
    monitor.execute(Command("reset_baseline"))
    assert [alert.kind for alert in Monitor.restore(monitor.save()).open_alerts] == [KIND]


def test_a_much_higher_level_supersedes_it():
    signal = steady(120) + injury((0, 60, 61, 120), (250, 250, 700, 700))
    _, alerts = watch(signal, kind=KIND)
    assert states(alerts) == ["raised", "raised", "cleared"]
    assert alerts[1].evidence["supersedes"] == alerts[0].id and alerts[1].evidence["peak_uv"] > 500


def test_losing_the_raised_leads_clears_nothing():
    signal = episode(0, 199, 200, 500, "anterior")
    signal[60 * FS :, 6:] = 0
    assert states(watch(signal, kind=KIND)[1]) == ["raised"]


@pytest.mark.parametrize(
    ("size_uv", "leads", "is_abnormal"),
    [(0, TWELVE_LEADS, False), (300, TWELVE_LEADS, True), (-250, ("III",), True)],
)
def test_a_baseline_on_an_abnormal_level_says_so_until_it_is_reset(size_uv, leads, is_abnormal):
    monitor = watcher()
    results, _ = watch(episode(0, 149, 150, size_uv), leads, monitor)
    for result in results:
        expected = ("abnormal_baseline",) * (is_abnormal and bool(result.st_change_uv))
        assert result.quality.warnings == expected
    monitor.execute(Command("reset_baseline"))
    assert not any(r.quality.warnings for r in watch(steady(90), leads, monitor, "next")[0])
