"""The `serial_change` alert: a network compares each window's features with the baseline's."""

from functools import partial

import numpy as np
from msgspec import field

from streamer.dsp.kernels.compiler import Values, kernel
from streamer.dsp.signal import Floats
from streamer.features.leiden import LEIDEN, measure_leiden, serial_differences
from streamer.inference.network import Network
from streamer.monitor.baseline.learning import LEARNING_S, SAMPLE_S
from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import Debouncer, DebouncerState
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Description, Finding, Recovery, Report
from streamer.protocol.alert_kinds import SERIAL_CHANGE
from streamer.state import State

MAX_RATE_CHANGE_BPM = 30.0
"""Beyond this there is no score: the network has not seen what exercise does to the T wave."""

_DEBOUNCER = Debouncer(raise_s=60.0, clear_s=60.0)
_FOLLOWS_S = 1800.0  # the time constant with which the baseline follows the patient
_RATE = LEIDEN.index("heart_rate_bpm")


def is_comparable(differences: Floats) -> bool:
    return abs(differences.item(_RATE)) <= MAX_RATE_CHANGE_BPM


def name_differences(differences: Floats) -> dict[str, float]:
    return {name: round(float(d), 1) + 0.0 for name, d in zip(LEIDEN, differences, strict=True)}


class SerialChangeState(State, tag="serial_change/1", kw_only=True):
    """The dictionaries are keyed by the lead set that gives the vectorcardiogram.

    `baselines` holds the median features of a set's first minute. Until that is over, `learned`
    collects them, from `learned_s` of signal.
    """

    baselines: dict[str, Floats] = {}
    learned: dict[str, list[Floats]] = {}
    learned_s: dict[str, float] = {}
    debouncer: DebouncerState = field(default_factory=DebouncerState)
    is_open: bool = False


class SerialChange(Detector[SerialChangeState]):
    """Raises when the serial ECG network's positive windows span 60 s, and clears after 60 s of
    scores well below its threshold. The baseline does not adapt during any change.

    It measures `serial_score` for the result.
    """

    kind = SERIAL_CHANGE
    state_type = SerialChangeState
    uses_baseline = True

    def pending_ages_s(self) -> list[float]:
        return self._state.debouncer.pending_ages_s()

    def observe(self, observation: Observation) -> Report:
        network, state = self._configuration.serial_network, self._state
        if network is None:
            return None
        shape, measurements = observation.analysis.morphology, observation.measurements
        features = measure_leiden(shape) if shape else {}
        score = None
        for source in features:
            if source in state.baselines:
                differences = serial_differences(state.baselines[source], features[source])
                if is_comparable(differences):
                    score = measurements.serial_score = network.score(differences)
                    if score is None:
                        measurements.failed_models.append(network.name)
                break
        holds = _DEBOUNCER.update(state.debouncer, observation, score, network.threshold)
        state.is_open = state.is_open if holds is None else holds
        if not (measurements.in_st_episode or state.is_open or (score or 0) >= network.threshold):
            for name, values in features.items():
                self._learn(name, values, observation.hop_s)
        if holds is None:
            return None
        if not holds:
            return Recovery("The ECG is like this patient's baseline again.")
        age_s, score = state.debouncer.age_s, score or 0.0
        describe = partial(_describe, network, score, differences, age_s)
        return Finding(age_s, values=(score,), describe=describe)

    def _learn(self, source: str, features: Floats, hop_s: float) -> None:
        state = self._state
        if source in state.baselines:
            _follow(state.baselines[source], features, hop_s / _FOLLOWS_S)
            return
        learned, learned_s = state.learned.setdefault(source, []), state.learned_s.get(source, 0.0)
        if learned_s >= SAMPLE_S * len(learned):
            learned.append(features)
        state.learned_s[source] = learned_s + hop_s
        if state.learned_s[source] >= LEARNING_S:
            ordered = np.sort(state.learned.pop(source), axis=0)  # np.median takes far longer
            middle = len(ordered) // 2
            state.baselines[source] = (ordered[middle] + ordered[-1 - middle]) / 2


@kernel
def _follow(baseline: Values, features: Values, share: float) -> None:
    for i in range(len(baseline)):
        baseline[i] += share * (features[i] - baseline[i])


def _describe(network: Network, score: float, differences: Floats, age_s: float) -> Description:
    message = (
        f"For {age_s:.0f} s the ECG has differed from this patient's baseline "
        f"in the way of {network.target} (score {score:.2f}). Review the ECG."
    )
    return message, {
        "score": score,
        "threshold": network.threshold,
        "model": network.name,
        "differences": name_differences(differences),
    }
