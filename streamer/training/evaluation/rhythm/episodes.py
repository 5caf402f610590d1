"""Rhythm episodes and false alerts, by number and by duration."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamer.dsp.signal import Floats, Mask
from streamer.dsp.windows import LOOK_AHEAD_S, WINDOW_S
from streamer.monitor.rhythm.events import RUN_BEATS
from streamer.training.data.rhythm.labelling import FIBRILLATION_NAMES
from streamer.training.data.rhythm.strips import ventricular_runs
from streamer.training.evaluation.rhythm.runs import AlertSpan, Run
from streamer.training.learning.figures import Figures, ratio, rounded

VF, VT, AF = "ventricular_fibrillation", "ventricular_tachycardia", "atrial_fibrillation"

_LEAST_EPISODE_S, _IN_TIME_S = 10.0, 15.0
_LEAST_AF_S = 30.0
_OTHER_URGENT = (VT, "no_beats", "extreme_rate")

_Spans = list[tuple[float, float]]


def fibrillation_delays_s(run: Run, *kinds: str) -> list[float]:
    """Return, for each episode of 10 s or more, how long it took until an alert was open.

    That includes the wait for the signal after the alert's window. It is infinite if none came.
    """
    delays_s = []
    for start_s, stop_s in _reference_spans(run, *FIBRILLATION_NAMES):
        if stop_s - start_s >= _LEAST_EPISODE_S:
            spans = (
                a for a in run.alerts_of(*kinds) if a.is_open_during(start_s, stop_s + WINDOW_S)
            )
            sent_s = min((a.raised.at_s + LOOK_AHEAD_S for a in spans), default=np.inf)
            delays_s.append(max(0.0, sent_s - start_s))
    return delays_s


def describe_fibrillation(runs: Sequence[Run]) -> Figures:
    either = np.array([d for run in runs for d in fibrillation_delays_s(run, VF, VT)])
    named = np.array([d for run in runs for d in fibrillation_delays_s(run, VF)])
    return {
        "episodes": len(either),
        "alerted_within_15_s": int((either <= _IN_TIME_S).sum()),
        "share_within_15_s": rounded(ratio(int((either <= _IN_TIME_S).sum()), len(either))),
        "median_delay_s": _median_s(either),
        "open_before_the_onset": int((either == 0).sum()),
        "as_fibrillation_within_15_s": int((named <= _IN_TIME_S).sum()),
        "median_delay_as_fibrillation_s": _median_s(named),
        "never_alerted": int(np.isinf(either).sum()),
    }


def false_alerts(run: Run, kind: str) -> list[AlertSpan]:
    """Return the alerts of a kind for which the reference has no episode. A record without a
    reference is taken to have none."""
    names = {VF: FIBRILLATION_NAMES, VT: (*FIBRILLATION_NAMES, "VT"), AF: ("AFIB", "AFL")}
    true = _reference_spans(run, *names.get(kind, ())) + (_runs_of_v(run, 3) if kind == VT else [])
    return [
        alert
        for alert in run.alerts_of(kind)
        if not any(a <= alert.raised.at_s and b >= alert.raised.onset_s - 1 for a, b in true)
    ]


def describe_false_alerts(runs: Sequence[Run], has_no_arrhythmia: bool) -> Figures:
    counts = {kind: sum(len(false_alerts(run, kind)) for run in runs) for kind in (VF, VT, AF)}
    figures: Figures = {"hours": round(sum(run.duration_s for run in runs) / 3600, 1), **counts}
    if has_no_arrhythmia:
        others = [alert.raised for run in runs for alert in run.alerts_of(*_OTHER_URGENT)]
        figures["other_urgent"] = sum(alert.severity == "urgent" for alert in others)
        figures["pause"] = sum(len(run.alerts_of("pause")) for run in runs)
    return figures


def describe_tachycardia(runs: Sequence[Run]) -> Figures:
    """Runs of five ventricular beats in the reference, and the alerts that were raised."""
    found = [
        any(alert.is_open_during(start_s, stop_s + WINDOW_S) for alert in run.alerts_of(VT, VF))
        for run in runs
        for start_s, stop_s in _runs_of_v(run, RUN_BEATS)
    ]
    alerts = sum(len(run.alerts_of(VT)) for run in runs)
    false = sum(len(false_alerts(run, VT)) for run in runs)
    return {"runs": len(found), "with_an_alert": sum(found), "alerts": alerts, "false": false}


def describe_af_episodes(runs: Sequence[Run]) -> Figures:
    """Each second has the rhythm of the window whose middle is nearest. Atrial flutter counts
    neither way, and a window that was not judged counts as no AF."""
    seconds, episodes = Counter[str](), Counter[str]()
    for run in (run for run in runs if run.rhythms):
        times_s = np.arange(0.5, run.duration_s)
        middles_s = np.array([middle_s for middle_s, _ in run.rhythms])
        nearest = np.searchsorted((middles_s[1:] + middles_s[:-1]) / 2, times_s)
        is_given = np.array([name == AF for _, name in run.rhythms])[nearest]
        is_given &= ~_is_within(times_s, _reference_spans(run, "AFL"))
        is_true = _is_within(times_s, spans := _reference_spans(run, "AFIB"))
        seconds.update(true=is_true.sum(), given=is_given.sum(), both=(is_true & is_given).sum())
        for start_s, stop_s in (span for span in spans if span[1] - span[0] >= _LEAST_AF_S):
            is_found = any(a.is_open_during(start_s, stop_s + WINDOW_S) for a in run.alerts_of(AF))
            episodes.update(episodes_of_30_s=1, with_an_alert=int(is_found))
        episodes.update(alerts=len(run.alerts_of(AF)), false_alerts=len(false_alerts(run, AF)))
    return {
        "minutes": round(int(seconds["true"]) / 60),
        "sensitivity_by_duration": rounded(ratio(seconds["both"], seconds["true"])),
        "positive_predictivity_by_duration": rounded(ratio(seconds["both"], seconds["given"])),
        **episodes,
    }


def describe_af_strips(runs: Sequence[Run]) -> Figures:
    """A strip counts as AF if half of its judged windows are."""
    counts = Counter(("A" in run.record.codes, is_af_strip(run)) for run in runs)
    hits, missed, false = counts[True, True], counts[True, False], counts[False, True]
    return {
        "strips": len(runs),
        "with_af": hits + missed,
        "f1": rounded(ratio(2 * hits, 2 * hits + missed + false)),
        "sensitivity": rounded(ratio(hits, hits + missed)),
        "positive_predictivity": rounded(ratio(hits, hits + false)),
    }


def is_af_strip(run: Run) -> bool:
    judged = [name for _, name in run.rhythms if name]
    return bool(judged) and 2 * judged.count(AF) >= len(judged)


def share_judged(runs: Sequence[Run]) -> float | None:
    names = [name for run in runs for _, name in run.rhythms]
    return rounded(ratio(len(names) - names.count(None), len(names)))


def _median_s(delays_s: Floats) -> float | None:
    median_s = float(np.median(delays_s)) if len(delays_s) else np.inf
    return round(median_s, 1) if np.isfinite(median_s) else None


def _reference_spans(run: Run, *names: str) -> _Spans:
    return run.reference.spans_s(*names) if run.reference else []


def _runs_of_v(run: Run, least: int) -> _Spans:
    if run.reference is None:
        return []
    beats_s, is_v = (
        run.reference.beats_s,
        np.array([c in "VF" for c in run.reference.classes], bool),
    )
    return [(beats_s[a], beats_s[b]) for a, b in ventricular_runs(beats_s, is_v, least)]


def _is_within(times_s: Floats, spans: _Spans) -> Mask:
    return np.searchsorted(np.ravel(spans), times_s) % 2 == 1
