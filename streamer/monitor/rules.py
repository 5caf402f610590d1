"""When each kind of alert is due, and when it is over.

A rule sees every window, with the seconds of signal that it adds to those before it. It returns a
`Finding`, a `Recovery`, or None for no news. A window that cannot be judged is never a recovery
from a clinical condition.
"""

from dataclasses import asdict, dataclass
from itertools import pairwise
from statistics import fmean, median
from typing import Protocol

from streamer.dsp.window_analysis import WindowAnalysis
from streamer.dsp.windows import WINDOW_S
from streamer.monitor.alerts import Finding, Recovery
from streamer.monitor.detectors.debouncer import Evidence
from streamer.monitor.scoring import Verdict
from streamer.monitor.settings import Settings
from streamer.protocol.findings import in_words

ADVICE = {
    "gap": "data is being lost on the way; check the gateway's connection",
    "missing": "the device is sending no samples; check the electrodes",
    "flat": "the trace is flat; check the patient, then the electrodes and cable",
    "saturated": "the signal is off the scale; check the electrodes",
    "amplitude": "the signal is too small or too large to be an ECG; check the device's units",
    "noise": "no clear beats can be seen in the noise; check the patient, then the electrodes",
    "too_few_beats": "too few normal beats can be seen; check the patient, then the electrodes",
    "paced": "the rhythm is paced, so ischemia cannot be judged",
    "reversed_arms": "the arm electrodes appear to be swapped; check their placement",
    "borderline_in_noise": "noise leaves the score in doubt; review the ECG and the electrodes",
}


@dataclass(frozen=True)
class Observation:
    """One window. `step_s` is the signal that it adds, and `lost_s` what a long gap skipped."""

    end_s: float
    hop_s: float
    step_s: float
    lost_s: float
    analysis: WindowAnalysis
    verdict: Verdict | None


class Rule(Protocol):
    kind: str

    def observe(self, seen: Observation) -> Finding | Recovery | None: ...

    def pending_ages_s(self) -> list[float]:
        """Return how long ago the evidence began, if some has been gathered over windows."""


class IschemiaPattern:
    """Due when positive windows span 30 s; over after 60 s of scores well below the threshold."""

    kind = "ischemia_pattern"
    RAISE_S, CLEAR_S = 30.0, 60.0

    def __init__(self) -> None:
        self._evidence = Evidence(self.RAISE_S, self.CLEAR_S)

    def pending_ages_s(self) -> list[float]:
        return self._evidence.pending_ages_s()

    def observe(self, seen: Observation) -> Finding | Recovery | None:
        if seen.verdict is None or seen.verdict.score is None or seen.verdict.model is None:
            self._evidence.weigh(None, 0.0, seen.step_s, seen.lost_s)
            return None
        score, model = seen.verdict.score, seen.verdict.model
        holds = self._evidence.weigh(score, model.threshold, seen.step_s, seen.lost_s)
        if holds is None:
            return None
        if not holds:
            return Recovery(f"The pattern has been absent for {self.CLEAR_S:.0f} s.")
        age_s = self._evidence.age_s
        drivers = seen.verdict.explanation
        because = f": {in_words(drivers)}" if drivers else ""
        return Finding(
            age_s,
            f"For {age_s:.0f} s the ECG has resembled {model.target} "
            f"(score {score:.2f}{because}). Check the patient and review the ECG.",
            {
                "score": score,
                "threshold": model.threshold,
                "model": model.name,
                "explanation": [asdict(driver) for driver in drivers],
            },
        )


class NoBeats:
    """Due at once when beats stop on a connected lead; over when a window has them throughout."""

    kind = "no_beats"

    def pending_ages_s(self) -> list[float]:
        return []

    def observe(self, seen: Observation) -> Finding | Recovery | None:
        analysis = seen.analysis
        if analysis.pause_from_s is not None:
            later = analysis.r_s[analysis.r_s > analysis.pause_from_s + 1]
            pause_s = float(later[0] if len(later) else seen.end_s) - analysis.pause_from_s
            return Finding(
                seen.end_s - analysis.pause_from_s,
                f"No heartbeat for {pause_s:.0f} s, and the electrodes appear connected. "
                "Check the patient now.",
                {"pause_s": round(pause_s, 1)},
            )
        if rate := analysis.heart_rate_bpm:
            return Recovery(f"Beats are back, at {rate:.0f} bpm.")
        return None


class ExtremeRate:
    """Due when the rate is outside its limits throughout a window; over after 15 s well inside."""

    kind = "extreme_rate"
    _MARGIN_BPM, _CLEAR_S = 3.0, 15.0

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._calm_s = 0.0

    def pending_ages_s(self) -> list[float]:
        return []

    def observe(self, seen: Observation) -> Finding | Recovery | None:
        rate = seen.analysis.heart_rate_bpm
        if rate is None:
            return None
        low, high = self._settings.min_rate_bpm, self._settings.max_rate_bpm
        margin = min(self._MARGIN_BPM, (high - low) / 4)
        is_calm = low + margin <= rate <= high - margin
        self._calm_s = self._calm_s + seen.step_s if is_calm else 0.0
        if self._calm_s >= self._CLEAR_S:
            return Recovery(f"The heart rate is back within its limits, at {rate:.0f} bpm.")
        # One long or a few short intervals move the mean, but not both halves and the median.
        intervals = [later - r for r, later in pairwise(seen.analysis.r_s.tolist())]
        middle = (len(intervals) + 1) // 2
        halves = [fmean(half) for half in (intervals[:middle], intervals[middle:]) if half]
        intervals_s = median(intervals), *halves
        if not (min(intervals_s) * low > 60 or max(intervals_s) * high < 60):
            return None
        side, limit = ("below", low) if rate < low else ("above", high)
        return Finding(
            WINDOW_S,
            f"The heart rate has been {rate:.0f} bpm for {WINDOW_S} s, {side} the limit of "
            f"{limit:g}. Check the patient now.",
            {"heart_rate_bpm": round(rate, 1), "limit_bpm": limit},
        )


class PoorSignal:
    """Due when unusable windows span the set time. Usable ones drain that time twice as fast."""

    kind = "poor_signal"
    _CLEAR_S = 15.0

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._poor_s = self._age_s = self._good_s = 0.0

    def pending_ages_s(self) -> list[float]:
        return [self._age_s] if self._poor_s else []

    def observe(self, seen: Observation) -> Finding | Recovery | None:
        reasons = seen.analysis.reasons
        if seen.verdict and seen.verdict.reason == "no_model":
            # Some leads are good, but perhaps not those that a model needs.
            faults = seen.analysis.faults
            reasons = tuple(dict.fromkeys(faults[lead] for lead in ("I", "II") if lead in faults))
        elif seen.verdict and seen.verdict.reason == "borderline_in_noise":
            reasons = (seen.verdict.reason,)  # or an ischemic ECG could go unjudged in silence
        self._age_s += seen.step_s + seen.lost_s
        if seen.analysis.pause_from_s is not None:
            self._poor_s = 0.0  # a stopped heart is not a technical fault
            return None
        if not reasons:
            self._good_s += seen.step_s
            self._poor_s = max(0.0, self._poor_s - 2 * seen.step_s)
            if self._good_s < self._CLEAR_S:
                return None
            self._poor_s = 0.0
            return Recovery("The signal is usable again.")
        self._good_s = 0.0
        if not self._poor_s:
            self._age_s = WINDOW_S
        self._poor_s += seen.step_s + seen.lost_s
        if self._poor_s < self._settings.poor_signal_s:
            return None
        return Finding(
            self._age_s,
            f"The ECG could not be judged for {self._age_s:.0f} s: {ADVICE[reasons[0]]}.",
            {"reasons": list(reasons), "bad_leads": list(seen.analysis.faults)},
        )


def make_rules(settings: Settings) -> list[Rule]:
    """Return every rule, knowing nothing yet; the most urgent first."""
    return [NoBeats(), ExtremeRate(settings), IschemiaPattern(), PoorSignal(settings)]
