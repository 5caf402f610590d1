"""The score of a lead of unknown place, and the papers' scores beside the default's."""

from itertools import pairwise

import pytest

from streamer import Monitor, Settings
from tests.support import FS, analyse, frames_of, only, push_all, real_ecg, simulated, split


@pytest.mark.parametrize("name", ["ECG", "MLII", "CM5", "lead", "V5"])
def test_any_lead_is_scored_and_explained_under_its_own_name(name):
    (healthy,), _ = analyse(only(simulated(10), "V5"), leads=(name,))
    ill = analyse(only(simulated(30, episode_s=(0, 99)), "V5"), leads=(name,))[0][-1]
    assert (healthy.model, healthy.positive, healthy.cdg) == ("default-any-lead", False, None)
    assert ill.positive and {lead for each in ill.explanation for lead in each.leads} == {name}


def test_neither_polarity_nor_the_order_of_the_leads_changes_the_score():
    signal = only(real_ecg(), "II", "V5")
    (first,), (second,), (turned,) = (
        analyse(each, leads=leads)[0]
        for each, leads in (
            (signal, ("MLII", "CM5")),
            (signal[:, ::-1], ("CM5", "MLII")),
            (-signal, ("MLII", "CM5")),
        )
    )
    assert [second.score, turned.score] == pytest.approx([first.score] * 2, abs=0.02)


@pytest.mark.parametrize(
    ("lead", "model"), [("II", "default-lead-ii"), ("III", None), ("V1", None)]
)
def test_a_standard_lead_keeps_its_own_model_or_none(lead, model):
    assert analyse(only(real_ecg(), lead), leads=(lead,))[0][0].model == model


@pytest.mark.parametrize("hop_s", [2, 5, 7, 10])
def test_the_papers_scores_come_at_least_every_30_s(hop_s):
    results, _ = analyse(simulated(100), hop_s=hop_s)
    times_s = [result.end_s for result in results if result.paper_scores]
    assert times_s[0] == 10 and all(20 < b - a <= 30 for a, b in pairwise(times_s))
    assert times_s[-1] > 70


def test_they_are_those_models_own_scores():
    (result,), _ = analyse(real_ecg())
    own = {name: analyse(real_ecg(), model=name)[0][0].score for name in ("cdg-stt-mlp", "entropy")}
    assert result.to_dict()["paper_scores"] == own


def test_they_wait_for_their_leads_and_outlast_a_restore():
    signal = simulated(80)
    signal[: 43 * FS, 7] = 0
    monitor, events = Monitor("bed"), []
    for frame in frames_of(signal, 10 * FS):
        events += monitor.push(frame)
        monitor = Monitor.restore(monitor.save())
    results, _ = split(events)
    first_s = next(result.end_s for result in results if not result.quality.bad_leads)
    assert [result.end_s for result in results if result.paper_scores][:1] == [first_s]
    assert events == push_all(Monitor("bed"), frames_of(signal))
    assert push_all(Monitor("a", Settings(model=None)), frames_of(real_ecg()))[0].paper_scores == {}
