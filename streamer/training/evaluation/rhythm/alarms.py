"""The intensive-care alarms of the 2015 Challenge: which of them the monitor would have kept."""

from collections import Counter
from collections.abc import Sequence

from streamer.training.data.rhythm.databases import ALARM_S
from streamer.training.evaluation.rhythm.episodes import VF, VT
from streamer.training.evaluation.rhythm.runs import Run
from streamer.training.learning.figures import Figures, ratio, rounded

_FROM_S = ALARM_S - 16
_MISS_COST = 5  # the Challenge's weight for a true alarm that is suppressed
_MATCHING_KINDS = {
    "asystole": ("pause", "no_beats"),
    "bradycardia": ("pause", "no_beats", "extreme_rate"),
    "tachycardia": ("extreme_rate", VT),
    "ventricular_tachycardia": (VT, VF),
    "ventricular_flutter_fib": (VT, VF),
}


def is_kept(run: Run) -> bool:
    """Tell whether a matching alert was open at any time in the 16 s before the alarm."""
    kinds = [kind for code in run.record.codes for kind in _MATCHING_KINDS.get(code, ())]
    return any(alert.is_open_during(_FROM_S, ALARM_S) for alert in run.alerts_of(*kinds))


def describe_alarms(runs: Sequence[Run]) -> Figures:
    by_kind = {name: [run for run in runs if name in run.record.codes] for name in _MATCHING_KINDS}
    return _score(runs) | {name: _score(own) for name, own in by_kind.items() if own}


def _score(runs: Sequence[Run]) -> Figures:
    counts = Counter(("true" in run.record.codes, is_kept(run)) for run in runs)
    kept, missed = counts[True, True], counts[True, False]
    suppressed, false = counts[False, False], counts[False, True]
    right = kept + suppressed
    return {
        "score": round(100 * right / (right + false + _MISS_COST * missed), 1),
        "true_alarms": kept + missed,
        "true_kept": kept,
        "share_of_true_kept": rounded(ratio(kept, kept + missed)),
        "false_alarms": suppressed + false,
        "false_kept": false,
    }
