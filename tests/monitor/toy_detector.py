"""A whole new kind of alert in one file: a heart rate that has stayed above 60 bpm for 20 s."""

from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.registry import DETECTORS
from streamer.monitor.reports import Finding, Recovery
from streamer.protocol.alert_kinds import register_kind
from streamer.state import State


class AwakeState(State, tag="awake/1"):
    fast_s: float = 0.0


class Awake(Detector[AwakeState]):
    kind = register_kind("awake", "warning", "Awake </script>")
    state_type = AwakeState

    def pending_ages_s(self):
        return [self._state.fast_s] if self._state.fast_s else []

    def observe(self, observation):
        rate = observation.analysis.heart_rate_bpm
        if rate is None:
            return None
        if rate <= 60:
            self._state.fast_s = 0.0
            return Recovery("The patient may be asleep.")
        self._state.fast_s += observation.step_s
        if self._state.fast_s < 20:
            return None
        return Finding(self._state.fast_s, "The patient may be awake.", {"rate_bpm": round(rate)})


DETECTORS.append(Awake)
