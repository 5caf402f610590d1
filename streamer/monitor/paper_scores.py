"""The scores of the papers' own classifiers, beside that of the monitor's model."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

from streamer.dsp.timing import StageTimer
from streamer.features.catalog import measure
from streamer.features.dynamics import Series
from streamer.inference.cards import ModelError
from streamer.inference.model import Model
from streamer.monitor.observation import Observation
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.state import State, Stateful

EVERY_S = 30.0
"""The entropies and their two models are costly, so not every window gets them."""


class PaperScorerState(State, tag="paper_scorer/1"):
    """`age_s` is the time since the last scores."""

    age_s: float = EVERY_S


class PaperScorer(Stateful[PaperScorerState]):
    """Scores a patient's first window that has the models' leads, and then one in every 30 s."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._models = tuple(models)
        self._state = PaperScorerState()

    def score(self, observation: Observation, timer: StageTimer) -> dict[str, float]:
        """Return the scores by the models' names. They raise no alert."""
        state, shape, scored = self._state, observation.analysis.morphology, observation.scored
        state.age_s = min(EVERY_S, state.age_s + observation.elapsed_s)
        if not self._models or state.age_s + observation.hop_s <= EVERY_S or shape is None:
            return {}
        lead_set = self._models[0].lead_set
        if (
            not _has_leads(shape.leads, lead_set.leads)
            or 60 / shape.beat.rr_s > MAX_SCORED_RATE_BPM
        ):
            return {}
        series = scored.features.series if scored and scored.features else None
        if series is None or series.lead_set is not lead_set:
            series = Series(shape, lead_set)
        features, scores = measure(series, _needed(self._models), timer), {}
        for model in self._models:
            with timer("classify"), suppress(ModelError):
                scores[model.name] = model.score_of(model.run(model.row(features)[None]))
        state.age_s = 0.0
        return scores


@lru_cache(maxsize=256)
def _has_leads(usable: tuple[str, ...], needed: tuple[str, ...]) -> bool:
    return set(needed) <= set(usable)


@lru_cache(maxsize=4)
def _needed(models: tuple[Model, ...]) -> frozenset[str]:
    return frozenset(name for model in models for name in model.features)
