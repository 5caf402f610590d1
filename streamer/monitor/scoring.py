"""From a window's morphology to its features and its score."""

from collections.abc import Collection
from functools import lru_cache

from msgspec import Struct, structs

from streamer.dsp.leads import ANY_LEAD, LeadSet, best_lead_set
from streamer.dsp.timing import StageTimer
from streamer.dsp.window_analysis import Morphology
from streamer.features.any_lead import choose_any_lead
from streamer.features.catalog import BEAT_ERROR, CDG_INDICES, Features, measure
from streamer.features.dynamics import Series
from streamer.inference.cards import ModelError
from streamer.inference.catalog import choose_model
from streamer.inference.explanation import Explainer
from streamer.inference.model import Model
from streamer.protocol.events import Driver

MAX_SCORED_RATE_BPM = 150.0  # the training data is of resting patients


class WindowScore(Struct, frozen=True):
    """What the classifier made of a window. Either `score` and `model` are set, or `reason` says
    why not. `failed_model` names the model if the reason is `model_failed`."""

    features: Features | None
    reason: str | None = None
    model: Model | None = None
    score: float | None = None
    explanation: tuple[Driver, ...] = ()
    cdg_value: float | None = None
    failed_model: str | None = None


def score_window(
    morphology: Morphology,
    faulty: Collection[str],
    models: tuple[Model, ...],
    explainer: Explainer,
    every_feature: bool,
    timer: StageTimer,
) -> WindowScore:
    """Choose a model for the usable leads, compute the features that it takes, and run it."""
    model, lead_set, needed = _choose(models, morphology.leads)
    any_lead = None
    if lead_set is ANY_LEAD:
        # A chest lead is measured against the limb electrodes, so it cannot stand in for them.
        is_wanted = (model or every_feature) and "I" not in faulty and "II" not in faulty
        if not is_wanted or not (any_lead := choose_any_lead(morphology)):
            return WindowScore(None, "no_model")
        morphology = any_lead.morphology
    features = measure(Series(morphology, lead_set), None if every_feature else needed, timer)
    if model is None:
        return WindowScore(features, "no_model")
    if 60 / morphology.beat.rr_s > MAX_SCORED_RATE_BPM:
        return WindowScore(features, "rate_too_high")
    with timer("classify"):
        try:
            scored = _classify(model, features, explainer)
        except ModelError:
            return WindowScore(features, "model_failed", failed_model=model.name)
    if any_lead and scored.explanation:
        explanation = tuple(map(any_lead.as_recorded, scored.explanation))
        return structs.replace(scored, explanation=explanation)
    return scored


def _classify(model: Model, features: Features, explainer: Explainer) -> WindowScore:
    outputs = model.run(model.row(features)[None])
    score = model.score_of(outputs)
    if model.doubt.covers(score, model.threshold, features[BEAT_ERROR]):
        return WindowScore(features, "borderline_in_noise")
    return WindowScore(
        features,
        model=model,
        score=score,
        explanation=explainer.explain(model, features) if score >= model.threshold else (),
        cdg_value=outputs["cdg_value"].item() if "cdg_value" in outputs else None,
    )


@lru_cache(maxsize=1024)
def _choose(
    models: tuple[Model, ...], leads: tuple[str, ...]
) -> tuple[Model | None, LeadSet, frozenset[str]]:
    """Return the model for these usable leads, the lead set to measure, and the features needed."""
    model = choose_model(models, leads)
    lead_set = model.lead_set if model else best_lead_set(leads) or ANY_LEAD
    if lead_set is ANY_LEAD:
        model = next((each for each in models if each.lead_set is ANY_LEAD), None)
    return model, lead_set, _needed(model)


@lru_cache(maxsize=32)
def _needed(model: Model | None) -> frozenset[str]:
    return frozenset((*CDG_INDICES, BEAT_ERROR, *(model.features if model else ())))
