"""The `ischemia_pattern` alert."""

from dataclasses import asdict
from functools import partial

from msgspec import field

from streamer.inference.model import Model
from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Description, Finding, Recovery, Report
from streamer.protocol.alert_kinds import ISCHEMIA_PATTERN
from streamer.protocol.events import Driver
from streamer.protocol.findings import in_words
from streamer.state import State

_DEBOUNCER = Debouncer(raise_s=30.0, clear_s=60.0)
_ABSENT = Recovery(f"The pattern has been absent for {_DEBOUNCER.clear_s:.0f} s.")


class IschemiaPatternState(State, tag="ischemia_pattern/1"):
    debouncer: DebouncerState = field(default_factory=DebouncerState)


class IschemiaPattern(Detector[IschemiaPatternState]):
    """Raises when the classifier's positive windows span 30 s, and clears after 60 s of scores
    well below its threshold."""

    kind = ISCHEMIA_PATTERN
    state_type = IschemiaPatternState

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def observe(self, observation: Observation) -> Report:
        scored, counts = observation.scored, self._state.debouncer
        if scored is None or scored.score is None or scored.model is None:
            _DEBOUNCER.update(counts, observation, None, 0.0)
            return None
        score, model = scored.score, scored.model
        holds = _DEBOUNCER.update(counts, observation, score, model.threshold)
        if holds is None:
            return None
        if not holds:
            return _ABSENT
        describe = partial(_describe, model, score, scored.explanation, counts.age_s)
        return Finding(counts.age_s, values=(score,), describe=describe)


def _describe(model: Model, score: float, drivers: tuple[Driver, ...], age_s: float) -> Description:
    because = f": {in_words(drivers)}" if drivers else ""
    message = (
        f"For {age_s:.0f} s the ECG has resembled {model.target} "
        f"(score {score:.2f}{because}). Check the patient and review the ECG."
    )
    return message, {
        "score": score,
        "threshold": model.threshold,
        "model": model.name,
        "explanation": [asdict(driver) for driver in drivers],
    }
