"""Serial ECG: each window's features against those of the baseline beat, judged by a network."""

import numpy as np

from streamer.dsp.signal import Floats
from streamer.features.leiden import LEIDEN, measure_leiden, serial_differences
from streamer.inference.network import Network
from streamer.monitor.alerts import Finding, Recovery
from streamer.monitor.baseline.learning import LEARNING_S, SAMPLE_S
from streamer.monitor.detectors.debouncer import Evidence
from streamer.monitor.rules import Observation

MAX_RATE_CHANGE_BPM = 30.0
"""Beyond this there is no score: the network has not seen what exercise does to the T wave."""

_RAISE_S = _CLEAR_S = 60.0
_FOLLOWS_S = 1800.0
_RATE = LEIDEN.index("heart_rate_bpm")


def is_comparable(differences: Floats) -> bool:
    return bool(abs(differences[_RATE]) <= MAX_RATE_CHANGE_BPM)


def name_differences(differences: Floats) -> dict[str, float]:
    return {name: round(float(d), 1) + 0.0 for name, d in zip(LEIDEN, differences, strict=True)}


class SerialWatch:
    """Each spatial lead set has a baseline of its own: the median features of its first minute."""

    kind = "serial_change"

    def __init__(self) -> None:
        self._baselines: dict[str, Floats] = {}
        self._learned: dict[str, list[Floats]] = {}
        self._learned_s: dict[str, float] = {}
        self._evidence = Evidence(_RAISE_S, _CLEAR_S)
        self._is_open = False

    def pending_ages_s(self) -> list[float]:
        return self._evidence.pending_ages_s()

    def observe(
        self, seen: Observation, network: Network | None, in_episode: bool
    ) -> tuple[float | None, Finding | Recovery | None]:
        """Return the score and the news. The baseline stands still during any change."""
        if network is None:
            return None, None
        measured = measure_leiden(shape) if (shape := seen.analysis.morphology) else {}
        source = next((name for name in measured if name in self._baselines), None)
        score = None
        if source:
            differences = serial_differences(self._baselines[source], measured[source])
            score = network.score(differences) if is_comparable(differences) else None
        state = self._evidence.weigh(score, network.threshold, seen.step_s, seen.lost_s)
        self._is_open = self._is_open if state is None else state
        if not (in_episode or self._is_open or (score or 0) >= network.threshold):
            for name, features in measured.items():
                self._learn(name, features, seen.hop_s)
        if state is None:
            return score, None
        if not state:
            return score, Recovery("The ECG is like this patient's baseline again.")
        return score, Finding(
            self._evidence.age_s,
            f"For {self._evidence.age_s:.0f} s the ECG has differed from this patient's baseline "
            f"in the way of {network.target} (score {score:.2f}). Review the ECG.",
            {
                "score": score,
                "threshold": network.threshold,
                "model": network.name,
                "differences": name_differences(differences),
            },
        )

    def _learn(self, source: str, features: Floats, hop_s: float) -> None:
        if source in self._baselines:
            self._baselines[source] += hop_s / _FOLLOWS_S * (features - self._baselines[source])
            return
        learned, learned_s = self._learned.setdefault(source, []), self._learned_s.get(source, 0.0)
        if learned_s >= SAMPLE_S * len(learned):
            learned.append(features)
        self._learned_s[source] = learned_s + hop_s
        if self._learned_s[source] >= LEARNING_S:
            self._baselines[source] = np.median(self._learned.pop(source), axis=0)
