"""What a positive result says about its cause, where the cause is known because it was added."""

import numpy as np
import pytest

from streamer.dsp.leads import lead_vector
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


def test_every_finding_is_documented():
    page = (ROOT / "docs" / "protocol.md").read_text()
    assert [finding for finding in PHRASES if f"`{finding}`" not in page] == []
