"""The course of a span, in a bounded number of equal steps."""

import math
from dataclasses import dataclass
from typing import Any

from streamer.protocol.events import Result
from streamer.views.rhythm_tally import Counted
from streamer.views.steps import Steps

_MOST_STEPS = 300
_STEPS_S = (10, 20, 30, 60, 120, 300, 600, 900, 1800, 3600)


@dataclass
class _Step:
    analysed_s: float = 0.0
    af_s: float = 0.0
    rated_s: float = 0.0
    rate_sum: float = 0.0
    rates_bpm: tuple[float, float] | None = None
    st_change_uv: tuple[float, float] | None = None
    ventricular: int = 0
    supraventricular: int = 0


class SpanTrend:
    """Each step has the range of the rate and of the ST change, and counts of seconds and beats."""

    def __init__(self, from_s: float, to_s: float) -> None:
        least_s = (to_s - from_s) / _MOST_STEPS
        hours_s = _STEPS_S[-1] * math.ceil(least_s / _STEPS_S[-1])
        step_s = next((each_s for each_s in _STEPS_S if each_s >= least_s), hours_s)
        self._span = Steps(from_s, to_s, step_s)
        self._steps = [_Step() for _ in range(self._span.count)]

    def add(self, result: Result, counted: Counted, offset_s: float) -> None:
        """Take what was new in an analysed window. `offset_s` turns its times into the clock."""
        to_s = result.end_s + offset_s
        for number, seconds in self._span.split(to_s - counted.step_s, to_s):
            if seconds > 1e-3:
                _add_time(self._steps[number], result, seconds * result.coverage)
        for r_s, label in counted.beats:
            if label in "VS":
                step = self._steps[self._span.number(r_s + offset_s)]
                step.ventricular += label == "V"
                step.supraventricular += label == "S"

    def view(self) -> dict[str, Any]:
        steps = self._steps
        return {
            "step_s": self._span.step_s,
            "analysed_s": [round(step.analysed_s, 1) for step in steps],
            "af_s": [round(step.af_s, 1) for step in steps],
            "min_bpm": [step.rates_bpm and step.rates_bpm[0] for step in steps],
            "mean_bpm": [round(s.rate_sum / s.rated_s, 1) if s.rated_s else None for s in steps],
            "max_bpm": [step.rates_bpm and step.rates_bpm[1] for step in steps],
            "min_st_change_uv": [step.st_change_uv and step.st_change_uv[0] for step in steps],
            "max_st_change_uv": [step.st_change_uv and step.st_change_uv[1] for step in steps],
            "ventricular_beats": [step.ventricular for step in steps],
            "supraventricular_beats": [step.supraventricular for step in steps],
        }


def _add_time(step: _Step, result: Result, seconds: float) -> None:
    step.analysed_s += seconds
    step.af_s += seconds * (result.rhythm == "atrial_fibrillation")
    if (rate_bpm := result.heart_rate_bpm) is not None:
        step.rated_s += seconds
        step.rate_sum += seconds * rate_bpm
        step.rates_bpm = _range(rate_bpm, *step.rates_bpm or ())
    if result.st_change_uv:
        step.st_change_uv = _range(*result.st_change_uv.values(), *step.st_change_uv or ())


def _range(*values: float) -> tuple[float, float]:
    return min(values), max(values)
