"""The name of a window's rhythm, and what that rhythm means for the rest of its analysis."""

from msgspec import Struct
from msgspec.structs import replace

from streamer.dsp.holes import Holes
from streamer.dsp.quality.beat_validity import NO_BEATS_S
from streamer.dsp.signal import Floats
from streamer.dsp.window_analysis import WindowAnalysis
from streamer.monitor.rhythm.events import BeatSeries
from streamer.monitor.rhythm.scan_clock import Span
from streamer.protocol.events import Rhythm

VENTRICULAR_RHYTHM = "ventricular_rhythm"
"""The reason why a window has no score if its beats are ventricular."""

_ASYSTOLE_S = 4.0
_NORMAL_SHARE = 0.6  # with fewer normal beats, as in bigeminy, the rhythm is not called sinus


class WindowRhythm(Struct, frozen=True, eq=False, kw_only=True):
    """`name` is None if the rhythm cannot be judged. `recent` has the beats of the last 30 s,
    and `holes` the signal that was lost in that time.

    The spans may begin before the window. The features are those that the classifiers were given.
    """

    recent: BeatSeries
    holes: Holes
    fibrillations: list[Span]
    tachycardias: list[Span]
    pauses: list[Span]
    beat_features: Floats
    af_features: Floats | None = None
    name: Rhythm | None = None

    @property
    def longest_pause(self) -> Span | None:
        return max(self.pauses, key=lambda pause: pause.duration_s) if self.pauses else None

    @property
    def is_organised(self) -> bool:
        """Whether the heart is beating, and not in a ventricular tachycardia."""
        return self.name in ("sinus", "atrial_fibrillation", "paced", "other")


def name_by_ventricles(
    analysis: WindowAnalysis, rhythm: WindowRhythm
) -> tuple[WindowAnalysis, Rhythm | None]:
    """Name the rhythm if the ventricles decide it, the most dangerous first. Such a rhythm takes
    the place of whatever was held against the signal, except a gap."""
    pause_s = pause.duration_s if (pause := rhythm.longest_pause) else 0.0
    if rhythm.fibrillations:
        unmeasured = _unmeasured(analysis, VENTRICULAR_RHYTHM)
        return replace(unmeasured, has_rate=False), "ventricular_fibrillation"
    if pause_s >= NO_BEATS_S:
        return replace(_unmeasured(analysis, "no_beats"), has_rate=False), "asystole"
    if rhythm.tachycardias:
        return _unmeasured(analysis, VENTRICULAR_RHYTHM), "ventricular_tachycardia"
    if pause_s >= _ASYSTOLE_S:
        return analysis, "asystole"
    if "paced" in analysis.reasons:
        return analysis, "paced"
    is_ventricular = 2 * analysis.labels.count("V") >= len(analysis.labels)
    if analysis.has_rate and is_ventricular and "too_few_beats" in analysis.reasons:
        return _unmeasured(analysis, VENTRICULAR_RHYTHM), "other"
    return analysis, None


def name_by_atria(
    analysis: WindowAnalysis, rhythm: WindowRhythm, is_af: bool, may_be_sinus: bool
) -> tuple[WindowAnalysis, Rhythm]:
    labels = analysis.labels
    if is_af:  # where no beat is due at any time, none is early
        return replace(analysis, labels=labels.replace("S", "N")), "atrial_fibrillation"
    is_regular = labels.count("N") >= _NORMAL_SHARE * len(labels) and not rhythm.pauses
    return analysis, "sinus" if may_be_sinus and is_regular else "other"


def _unmeasured(analysis: WindowAnalysis, reason: str) -> WindowAnalysis:
    reasons = ("gap", reason) if "gap" in analysis.reasons else (reason,)
    return replace(analysis, morphology=None, reasons=reasons, faults=_lost(analysis.faults))


def _lost(faults: dict[str, str]) -> dict[str, str]:
    """A lead is called noisy by its median beat, which means nothing in such a rhythm."""
    return {lead: fault for lead, fault in faults.items() if fault != "noise"}
