import json
import shutil

import pytest

from streamer import ModelError, Monitor, Settings
from tests.brokers import ROOT
from tests.support import analyse, only, simulated


@pytest.mark.parametrize(
    ("leads", "model"),
    [
        (("I", "II", "V1", "V2", "V3", "V4", "V5", "V6"), "default-12lead"),
        (("V2", "II", "I"), "default-3lead"),
        (("III", "aVF", "V2", "V5"), "default-3lead"),
        (("II", "III"), "default-limb"),
        (("I", "V5"), "default-lead-i"),
        (("II",), "default-lead-ii"),
    ],
)
def test_the_leads_choose_the_model_and_it_sees_simulated_ischemia(leads, model):
    signal = only(simulated(40, episode_s=(15, 99)), *leads)
    before, *_, during = analyse(signal, leads=leads)[0]
    assert (before.model, before.positive) == (model, False)
    assert (during.model, during.positive) == (model, True)


@pytest.mark.parametrize("name", ["ECG", "MLII", "CM5", "V5"])
def test_a_lead_without_a_model_is_measured_but_not_scored(name):
    results, alerts = analyse(only(simulated(45), "II"), leads=[name])
    assert not alerts
    for result in results:
        assert (result.quality.ok, result.quality.reasons) == (True, ("no_model",))
        assert (result.score, result.positive, result.model) == (None, None, None)
        assert result.heart_rate_bpm == pytest.approx(70, abs=2)
        assert list(result.st_uv) == [name]


def test_a_named_model_is_never_given_other_leads():
    signal = simulated(10)
    assert analyse(signal, model="default-lead-i")[0][0].model == "default-lead-i"
    assert analyse(only(signal, "II"), leads=["II"], model="default-lead-i")[0][0].score is None


def test_the_twelve_lead_model_takes_the_papers_22_features():
    card = json.loads((ROOT / "models" / "default-12lead.json").read_text())
    kinds = ["thi", "shi", *(f"{a}_{k}" for a in "xyz" for k in ("sampen", "apen", "ci"))]
    assert {f"{loop}_{kind}" for loop in ("vcg", "cdg") for kind in kinds} < set(card["features"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format": 2}, "format is 2"), ({"sha256": "0"}, "not the one"), ({"lead_set": "x"}, "'x'")],
)
def test_a_damaged_model_is_refused_with_the_cause(tmp_path, change, cause):
    source = ROOT / "models" / "default-limb.json"
    shutil.copy(source.with_suffix(".onnx"), tmp_path)
    (tmp_path / source.name).write_text(json.dumps(json.loads(source.read_text()) | change))
    with pytest.raises(ModelError, match=cause):
        Monitor("bed", Settings(model=str(tmp_path)))


def test_an_unknown_model_lists_the_known_ones():
    with pytest.raises(ModelError, match="default-12lead"):
        Monitor("bed", Settings(model="best"))
