"""From a window's morphology to its features and its score."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from streamer.dsp.leads import best_lead_set
from streamer.dsp.reading import Morphology
from streamer.dsp.timing import StageTimer
from streamer.features.dynamics import build_loops, entropy_features, heterogeneity_features
from streamer.features.morphology import morphology_features
from streamer.inference.catalog import choose_model
from streamer.inference.model import Model, ModelError

MAX_SCORED_RATE_BPM = 150.0  # the training data is of resting patients


@dataclass(frozen=True)
class Verdict:
    """Either `score` and `model` are set, or `reason` says why not."""

    features: dict[str, float]
    reason: str | None = None
    model: Model | None = None
    score: float | None = None


def score_window(morphology: Morphology, models: Sequence[Model], timer: StageTimer) -> Verdict:
    """Compute the features from the source that the model was trained on, and run it."""
    model = choose_model(models, morphology.leads)
    lead_set = model.lead_set if model else best_lead_set(morphology.leads)
    if lead_set is None:
        return Verdict({}, "no_model")
    with timer("cdg"):
        loops = build_loops(morphology, lead_set)
        features = heterogeneity_features(loops)
    with timer("entropy"):
        features |= entropy_features(loops)
    with timer("morphology"):
        features |= morphology_features(morphology, lead_set)
    if model is None:
        return Verdict(features, "no_model")
    if 60 / morphology.beat.rr_s > MAX_SCORED_RATE_BPM:
        return Verdict(features, "rate_too_high")
    with timer("classify"):
        try:
            score = model.score(features)
        except KeyError as error:
            raise ModelError(f"{model.name} needs the unknown feature {error}") from None
    if not math.isfinite(score):
        return Verdict(features, "model_failed")
    return Verdict(features, model=model, score=round(min(1.0, max(0.0, score)), 4))
