"""Compares `st_episode` alerts with labelled episodes."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from streamer.monitor.baseline.learning import LEARNING_S
from streamer.monitor.baseline.thresholds import default_thresholds
from streamer.monitor.comparison import observations
from streamer.monitor.configuration import Configuration
from streamer.monitor.detectors.st_episode import RAISE_S, StEpisode
from streamer.monitor.reports import Finding, Recovery
from streamer.monitor.settings import Settings
from streamer.records.recording import Recording
from streamer.training.data.episodes import (
    ABSENT_LEAD,
    ISCHEMIC,
    RATE_RELATED,
    Episode,
    LabelledRecord,
)
from streamer.training.data.lossy import NO_LOSS, Loss
from streamer.training.learning.figures import Figures, ratio, rounded
from streamer.training.running import alerts_of_kind, run_all

READY_S = 120.0
"""Episodes that begin earlier are not counted: the baseline may not be ready."""

_EARLIEST_S = 120.0  # an alert up to this long before an episode's start still belongs to it
_DEPRESSIONS_UV = (55, 60, 65, 70, 75, 80, 90, 100)
_MAX_FALSE_A_DAY = 2.0


@dataclass(frozen=True)
class AlertSpan:
    """When an alert was raised, when it was cleared, and its first evidence."""

    raised_s: float
    cleared_s: float = np.inf
    evidence: Mapping[str, object] = field(default_factory=dict)

    def overlaps(self, episode: Episode) -> bool:
        return episode.start_s < self.cleared_s and self.raised_s <= episode.end_s + RAISE_S

    def is_due_to(self, episode: Episode) -> bool:
        return self.overlaps(episode) and self.raised_s >= episode.start_s - _EARLIEST_S


@dataclass(frozen=True)
class Run:
    """The alerts that one record raised."""

    record: LabelledRecord
    duration_s: float
    alerts: list[AlertSpan]


def evaluate_st_episodes(
    records: Sequence[LabelledRecord], cross_validate: bool, loss: Loss = NO_LOSS
) -> Figures:
    """Run the monitor on each record, and count its true and false alerts.

    With `cross_validate`, also test each patient with a threshold for ST depression that is chosen
    on all the other patients.
    """
    runs = run_all(partial(_monitor, loss), records, "Monitoring")
    figures = {"all records": describe_runs(runs)}
    if inside := [run for run in runs if _begins_inside(run.record)]:
        figures["records that begin in an episode"] = describe_runs(inside)
        figures["the other records"] = describe_runs([run for run in runs if run not in inside])
    if cross_validate:
        tried = run_all(
            partial(try_thresholds, _DEPRESSIONS_UV, loss=loss), records, "Trying thresholds"
        )
        figures["cross-validated by patient"] = describe_runs(hold_out_each_patient(tried))
        figures["by threshold for depression"] = {
            f"{uv} uV": describe_runs([each[i] for each in tried], brief=True)
            for i, uv in enumerate(_DEPRESSIONS_UV)
        }
    return figures


def describe_runs(runs: Sequence[Run], brief: bool = False) -> Figures:
    """Summarise runs. An alert is false unless an episode in a recorded lead explains it."""
    hours = sum(run.duration_s for run in runs) / 3600
    delays = [delay for run in runs for delay in _delays_s(run, ISCHEMIC)]
    found = [delay for delay in delays if delay is not None]
    kinds = [_kind_of(alert, run.record) for run in runs for alert in run.alerts]
    false = kinds.count(None) + kinds.count(ABSENT_LEAD)
    figures = {
        "episodes": len(delays),
        "found": len(found),
        "sensitivity": rounded(ratio(len(found), len(delays))),
        "false_alerts": false,
        "false_alerts_per_24_h": rounded(ratio(24 * false, hours)),
    }
    if brief:
        return figures
    by_rate = [delay for run in runs for delay in _delays_s(run, RATE_RELATED)]
    true = kinds.count(ISCHEMIC)
    return figures | {
        "false_alerts_during_episodes_of_absent_leads": kinds.count(ABSENT_LEAD),
        "positive_predictivity": rounded(ratio(true, true + false)),
        "median_delay_s": round(float(np.median(found))) if found else None,
        "longest_delay_s": round(max(found)) if found else None,
        "share_of_other_time_in_alert": rounded(
            ratio(*np.sum([_seconds_outside_episodes(r) for r in runs] or [(0, 0)], 0))
        ),
        "likely_cause of the alerts in ischemic episodes": _causes(runs, ISCHEMIC),
        "likely_cause of those in rate-related ones": _causes(runs, RATE_RELATED),
        "records": len(runs),
        "hours": round(hours, 1),
        "rate-related": {
            "episodes": len(by_rate),
            "with_an_alert": sum(delay is not None for delay in by_rate),
            "alerts": kinds.count(RATE_RELATED),
        }
        if by_rate
        else {},
    }


def try_thresholds(
    depressions_uv: Sequence[float], record: LabelledRecord, loss: Loss = NO_LOSS
) -> list[Run]:
    """Return the alerts that each threshold would give, analysing the signal only once."""
    recording = record.open()
    usual = default_thresholds(len(recording.leads))
    trials = [
        (StEpisode(Configuration.load(Settings())), replace(usual, depression_uv=uv))
        for uv in depressions_uv
    ]
    runs = [Run(record, recording.duration_s, []) for _ in trials]
    for window in observations(loss.apply(recording).frames()):
        for (detector, thresholds), run in zip(trials, runs, strict=True):
            was_open, (_, change) = detector.in_episode, detector.compare(window, thresholds)
            if isinstance(change, Finding) and not was_open:
                run.alerts.append(AlertSpan(window.end_s, evidence=change.described().evidence))
            elif isinstance(change, Recovery):
                run.alerts[-1] = replace(run.alerts[-1], cleared_s=window.end_s)
    return runs


def hold_out_each_patient(tried: Sequence[Sequence[Run]]) -> list[Run]:
    """Return each record's run with the threshold that does best on the other patients.

    The best threshold finds the most episodes within the limit on false alerts. `tried` has the
    shape (records, thresholds).
    """

    def merit(runs: list[Run]) -> tuple[float, ...]:
        figures = describe_runs(runs, brief=True)
        excess = max(0.0, (figures["false_alerts_per_24_h"] or 0) - _MAX_FALSE_A_DAY)
        return -excess, figures["found"], -figures["false_alerts"]

    chosen = []
    for own in tried:
        others = [runs for runs in tried if runs[0].record.patient != own[0].record.patient]
        merits = [merit([runs[i] for runs in others]) for i in range(len(own))]
        chosen.append(own[merits.index(max(merits))])
    return chosen


def _monitor(loss: Loss, record: LabelledRecord) -> Run:
    recording = record.open()
    return Run(record, recording.duration_s, find_spans(loss.apply(recording)))


def find_spans(recording: Recording) -> list[AlertSpan]:
    """Run the monitor, and return its ST episodes."""
    spans: dict[str, AlertSpan] = {}
    for alert in alerts_of_kind(recording, "st_episode"):
        if "supersedes" in alert.evidence and alert.state == "raised":  # the same episode goes on
            spans[alert.id] = spans.pop(str(alert.evidence["supersedes"]))
        elif alert.state == "raised":
            spans[alert.id] = AlertSpan(alert.at_s, evidence=alert.evidence)
        elif alert.id in spans:
            spans[alert.id] = replace(spans[alert.id], cleared_s=alert.at_s)
    return list(spans.values())


def _causes(runs: Sequence[Run], kind: str) -> Figures:
    alerts = [a for run in runs for a in run.alerts if _kind_of(a, run.record) == kind]
    return dict(Counter(str(alert.evidence.get("likely_cause")) for alert in alerts))


def _begins_inside(record: LabelledRecord) -> bool:
    return any(each.start_s < LEARNING_S and each.kind != ABSENT_LEAD for each in record.episodes)


def _delays_s(run: Run, kind: str) -> Iterable[float | None]:
    true = [a for a in run.alerts if _kind_of(a, run.record) in (ISCHEMIC, RATE_RELATED)]
    for each in run.record.episodes:
        length_s = min(each.end_s, run.duration_s) - each.start_s
        if each.kind == kind and each.start_s >= READY_S and length_s >= RAISE_S:
            first = next((alert for alert in true if alert.overlaps(each)), None)
            yield max(0.0, first.raised_s - each.start_s) if first else None


def _kind_of(alert: AlertSpan, record: LabelledRecord) -> str | None:
    kinds = {episode.kind for episode in record.episodes if alert.is_due_to(episode)}
    return next((kind for kind in (ISCHEMIC, RATE_RELATED, ABSENT_LEAD) if kind in kinds), None)


def _seconds_outside_episodes(run: Run) -> tuple[int, int]:
    """Return the seconds outside episodes that have an open alert, and all seconds outside them."""
    seconds = np.arange(int(run.duration_s))
    for each in run.record.episodes:
        if each.kind != ABSENT_LEAD:
            seconds = seconds[(seconds < each.start_s) | (seconds >= each.end_s)]
    open_s = sum(((seconds >= a.raised_s) & (seconds < a.cleared_s)).sum() for a in run.alerts)
    return int(open_s), len(seconds)
