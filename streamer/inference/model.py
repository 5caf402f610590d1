"""A classifier of single windows, and its card."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from streamer.dsp.leads import LEAD_SETS, LeadSet
from streamer.dsp.signal import Floats
from streamer.features.catalog import Features, families, versions_of
from streamer.inference.cards import CARD_FORMAT, ModelError, opened_card, write_card
from streamer.inference.graphs.running import run_graph

ISCHEMIA = "ischemia or infarction, new or old"

_SURE = 1e-6  # float32 cannot tell apart probabilities that are nearer than this to 0 or 1


@dataclass(frozen=True)
class Doubt:
    """How near its threshold a score may lie before noise could have put it on that side.

    Only the median beat's error above `quiet_uv` counts. For each microvolt of that, the doubt
    reaches `below` and `above` the threshold by this much in log odds.
    """

    quiet_uv: float = 0.0
    below: float = 0.0
    above: float = 0.0

    def covers(self, score: float, threshold: float, error_uv: float) -> bool:
        """Tell whether this much error in the median beat leaves the score in doubt."""
        excess_uv = math.sqrt(max(0.0, error_uv**2 - self.quiet_uv**2))
        if not excess_uv:
            return False
        distance = _log_odds_of(score) - _log_odds_of(threshold)
        return bool(-self.below * excess_uv < distance < self.above * excess_uv)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """A classifier for one lead set. Its graph maps `features` to two `probabilities` a row.

    `target` is what a positive ECG resembles. `typical` holds each feature's median among the
    negative cases, and `trained_on` the fingerprints of the training records; both may be empty.
    `test_auc` is the 95% interval of its AUC on the test patients, if its card gives one.
    """

    name: str
    lead_set: LeadSet
    features: tuple[str, ...]
    threshold: float
    graph: bytes
    target: str = ISCHEMIA
    typical: tuple[float, ...] = ()
    doubt: Doubt = Doubt()
    trained_on: frozenset[str] = frozenset()
    test_auc: tuple[float, float] | None = None

    @property
    def warning(self) -> str | None:
        """What whoever runs this model must be told."""
        if self.test_auc is None or self.test_auc[0] > 0.5:
            return None
        return (
            f"the model {self.name} may be no better than chance: the 95% interval of its test AUC "
            f"is {self.test_auc[0]:.2f} to {self.test_auc[1]:.2f}"
        )

    def row(self, features: Mapping[str, float]) -> Floats:
        """Return the graph's input for one window."""
        if isinstance(features, Features):
            return features.take(self.features).astype(np.float32)
        return np.array([features[name] for name in self.features], np.float32)

    def run(self, rows: Floats) -> dict[str, Floats]:
        """Return each of the graph's outputs, by name, for a (rows, features) array."""
        return run_graph(self.graph, rows)

    def score_rows(self, rows: Floats) -> Floats:
        """Return the probability of the positive class for each row."""
        return self.run(rows)["probabilities"][:, 1]

    def score_of(self, outputs: Mapping[str, Floats]) -> float:
        """Return the score, as it is published, from what `run` gave for one row."""
        score = float(outputs["probabilities"].item(0, 1))
        if not math.isfinite(score):
            raise ModelError(f"{self.name} gave no number")
        return as_published(score)


def as_published(score: float) -> float:
    """Return a probability from 0 to 1, with four decimals."""
    return round(min(1.0, max(0.0, score)) * 10_000) / 10_000


def log_odds(scores: Floats) -> Floats:
    chances = scores.astype(np.float64).clip(_SURE, 1 - _SURE)
    return np.log(chances / (1 - chances))


def _log_odds_of(score: float) -> float:
    """The same for one number, which numpy would take ten times as long for."""
    chance = min(1 - _SURE, max(_SURE, score))
    return math.log(chance / (1 - chance))


def load_model(card_path: Path) -> Model:
    """Read a card and the `.onnx` file beside it, and check that they can be used."""
    with opened_card(card_path, "window") as (card, graph):
        model = Model(
            name=str(card["name"]),
            lead_set={lead_set.name: lead_set for lead_set in LEAD_SETS}[card["lead_set"]],
            features=tuple(card["features"]),
            threshold=float(card["threshold"]),
            graph=graph,
            target=str(card.get("target", ISCHEMIA)),
            typical=tuple(map(float, card.get("typical", ()))),
            doubt=Doubt(**{key: float(value) for key, value in card.get("doubt", {}).items()}),
            trained_on=frozenset(card.get("trained_on", ())),
            test_auc=_test_auc(card),
        )
        _check(model, card.get("feature_versions", {}))
    return model


def save_model(model: Model, folder: Path, description: Mapping[str, object]) -> None:
    """Write the graph, and a card that includes `description`."""
    card = {
        "format": CARD_FORMAT,
        "name": model.name,
        "target": model.target,
        "lead_set": model.lead_set.name,
        "leads": model.lead_set.sources,
        "threshold": model.threshold,
        "doubt": asdict(model.doubt),
        **description,
        "sha256": hashlib.sha256(model.graph).hexdigest(),
        "feature_versions": versions_of(model.features, model.lead_set),
        "features": model.features,
        "typical": model.typical,
        "trained_on": sorted(model.trained_on),
    }
    write_card(folder, model.graph, card)


def _test_auc(card: Mapping[str, object]) -> tuple[float, float] | None:
    match card:
        case {"test": {"against_negatives": {"intervals_95": {"roc_auc": [low, high]}}}}:
            if isinstance(low, int | float) and isinstance(high, int | float):
                return low, high
    return None


def _check(model: Model, made_for: Mapping[str, int]) -> None:
    known = families(model.lead_set)
    if unknown := [name for name in model.features if name not in known]:
        raise ValueError(
            f"{model.name} takes features that this version does not compute from the "
            f"{model.lead_set.name} leads: {_some(unknown)}"
        )
    for family, version in versions_of(model.features, model.lead_set).items():
        if made_for.get(family, 1) != version:
            changed = [name for name in model.features if known[name] == family]
            raise ValueError(
                f"{model.name} was made for version {made_for.get(family, 1)!r} of the {family} "
                f"features ({_some(changed)}), and version {version} is computed: train it again"
            )
    if not 0 <= model.threshold <= 1:
        raise ValueError(f"its threshold of {model.threshold:g} is not from 0 to 1")
    if len(model.typical) not in (0, len(model.features)):
        raise ValueError("its 'typical' and 'features' differ in length")
    model.score_rows(np.zeros((1, len(model.features))))


def _some(names: list[str]) -> str:
    return ", ".join(map(str, names[:5])) + (f" and {len(names) - 5} more" if names[5:] else "")
