"""What a positive result says about its cause, where the cause is known because it was added."""

import itertools

import numpy as np
import pytest

from streamer.dsp.leads import lead_vector
from streamer.inference import explanation
from streamer.protocol.events import Driver
from streamer.protocol.findings import PHRASES
from streamer.protocol.leads import TWELVE_LEADS
from tests.brokers import ROOT
from tests.support import FS, analyse, real_ecg, simulated


def with_st_shift(signal, direction, size_uv):
    beats = analyse(signal)[0][0].beats
    time_s = np.arange(len(signal)) / FS
    wave = sum(np.interp(time_s - r_s, (0.02, 0.05, 0.22, 0.33), (0, 1, 1, 0)) for r_s in beats.r_s)
    shifts = np.array([lead_vector(lead) @ direction for lead in TWELVE_LEADS])
    return signal + np.outer(wave, size_uv * shifts / np.abs(shifts).max())


@pytest.mark.parametrize(
    ("direction", "size_uv", "territory"),
    [((0, 0, -1), 600, {"V1", "V2", "V3", "V4"}), ((0, 1, 0), 400, {"II", "III", "aVF"})],
    ids=["anterior", "inferior"],
)
def test_a_simulated_injury_is_named_with_its_leads(direction, size_uv, territory):
    (before,) = analyse(real_ecg())[0]
    assert (before.positive, before.explanation) == (False, ())
    (result,) = analyse(with_st_shift(real_ecg(), direction, size_uv))[0]
    leads = {driver.finding: driver.leads for driver in result.explanation}["st_elevation"]
    assert leads[0] in territory
    assert len(territory & set(leads)) >= 2


def test_the_alert_gives_the_findings_in_words_and_as_evidence():
    results, (alert,) = analyse(simulated(60, episode_s=(5, 99)))
    shares = [driver.share for driver in results[-1].explanation]
    assert shares == sorted(shares, reverse=True)
    assert 0.5 < sum(shares) <= 1.02
    findings = {driver["finding"] for driver in alert.evidence["explanation"]}
    assert findings >= {"st_depression", "t_inversion"}
    assert "ST depression in " in alert.message


def test_findings_stand_while_the_waves_do_and_for_twelve_windows_at_most(monkeypatch):
    count = itertools.count(1)
    monkeypatch.setattr(explanation, "explain", lambda *_: (Driver("q_wave", (), next(count)),))
    results, _ = analyse(simulated(170, episode_s=(0, 999))[10 * FS :])
    numbers = [result.explanation[0].share for result in results]
    assert len(numbers) == 31
    assert max(map(numbers.count, numbers)) <= 12
    assert numbers[-1] <= 6


def test_a_new_injury_changes_the_findings_at_once():
    inferior, anterior = (with_st_shift(real_ecg(), way, 600) for way in [(0, 1, 0), (0, 0, -1)])
    results, _ = analyse(np.vstack([inferior, anterior]), hop_s=10)
    before, after = ({d.finding: d.leads for d in r.explanation}["st_elevation"] for r in results)
    assert before[0] in {"II", "III", "aVF"}
    assert after[0] in {"V1", "V2", "V3", "V4"}


def test_every_finding_is_documented():
    page = (ROOT / "docs/reference/protocol.md").read_text()
    assert [finding for finding in PHRASES if f"`{finding}`" not in page] == []
