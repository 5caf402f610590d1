"""The `model_failed` alert."""

from msgspec import field

from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.protocol.alert_kinds import MODEL_FAILED
from streamer.state import State

_DEBOUNCER = Debouncer(raise_s=30.0, clear_s=15.0)


class ModelFailedState(State, tag="model_failed/1"):
    debouncer: DebouncerState = field(default_factory=DebouncerState)


class ModelFailed(Detector[ModelFailedState]):
    """Raises when a model has given no score for 30 s of good signal, and clears after 15 s of
    good signal without a failure.

    This is not part of `poor_signal`, which would then stay open and hide a loose electrode.
    """

    kind = MODEL_FAILED
    state_type = ModelFailedState

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def observe(self, observation: Observation) -> Report:
        scored, counts = observation.scored, self._state.debouncer
        failed = [scored.failed_model] if scored and scored.failed_model else []
        failed += observation.measurements.failed_models
        holds = _DEBOUNCER.update(counts, observation, bool(failed) if scored else None, 1)
        if holds is None:
            return None
        if not holds:
            return Recovery("The models are no longer failing.")
        return Finding(
            counts.age_s,
            f"For {counts.age_s:.0f} s the signal has been good, but {' and '.join(failed)} gave "
            "no score, so an ischemia pattern may be missed. The rate and the ST level are still "
            "watched. Tell the service's operator.",
            {"reasons": ["model_failed"], "models": failed},
        )
