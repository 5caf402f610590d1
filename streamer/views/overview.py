"""A span of a stay at a glance, for the review page: rate, ST, rhythm, alerts, symptoms and gaps.

Its size does not depend on the span's length, and neither does the memory that making it takes.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import Any, get_args

from streamer.protocol.alert_kinds import SYMPTOM, Severity
from streamer.protocol.leads import MOST_ANALYSED_LEADS, lead_order
from streamer.views.stay import StayRecords, TimedMessage
from streamer.views.steps import Steps

_Json = dict[str, Any]

_MOST_STEPS = 750  # a day of 25 hours still has steps of 2 minutes
_SHORTEST_STEP_S = 10  # the longest hop, so that no step lies between two windows
_MOST_LISTED = 500  # of each of alerts, symptoms and gaps
_SHORTEST_GAP_S = 1.0
_LONGEST_TAIL_S = 12.0  # how far signal can go on after its last window: a hop and the look-ahead
_NO_SIGNAL, _NOT_JUDGED = "no_signal", "not_judged"


def overview(records: StayRecords) -> _Json:
    """Return the overview as JSON data. All its times are on the clock of `records`.

    The span is cut into steps of `step_s`. These keys hold lists with a value for each step:

    - `rate_bpm`: `low`, `mean` and `high`, over the windows whose middle lies in the step.
    - `st_change_uv`: by lead, `low` and `high`.
    - `seconds`: the time in each rhythm, in `not_judged` and in `no_signal`.

    `total_s` has the sums of `seconds`. `slowest`, `fastest` and `largest_st_change` locate those
    windows. `alerts`, `symptoms` and `gaps` are lists, oldest first. If there are too many, they
    keep the most severe alerts, the latest symptoms and the longest gaps. `omitted` counts the
    others.
    """
    least_s = (records.to_s - records.from_s) / _MOST_STEPS
    step_s = _SHORTEST_STEP_S * max(1, math.ceil(least_s / _SHORTEST_STEP_S))
    steps = Steps(records.from_s, records.to_s, step_s)
    measures, time_use = _Measures(steps), _TimeUse(steps)
    for clock_s, message in records.results():
        if message["type"] == "result":
            start_s = clock_s - (message["end_s"] - message["start_s"])
            measures.add((start_s + clock_s) / 2, message)
            time_use.add(start_s, clock_s, message)
    time_use.finish()
    alerts, symptoms = _alerts_and_symptoms(records.alerts(), steps)
    worst_first = sorted(alerts, key=lambda alert: get_args(Severity).index(alert["severity"]))
    return {
        "from_s": records.from_s,
        "to_s": records.to_s,
        "is_dated": records.is_dated,
        "step_s": steps.step_s,
        **measures.view(),
        **time_use.view(),
        "alerts": sorted(worst_first[:_MOST_LISTED], key=lambda alert: alert["from_s"]),
        "symptoms": sorted(symptoms, key=lambda symptom: symptom["at_s"])[-_MOST_LISTED:],
        "omitted": {
            "alerts": max(0, len(alerts) - _MOST_LISTED),
            "symptoms": max(0, len(symptoms) - _MOST_LISTED),
            "gaps": max(0, time_use.n_gaps - _MOST_LISTED),
        },
    }


class _Range:
    """The lowest and the highest value in each step."""

    def __init__(self, n_steps: int) -> None:
        self._low, self._high = [math.inf] * n_steps, [-math.inf] * n_steps

    def add(self, step: int, value: float) -> None:
        if value < self._low[step]:
            self._low[step] = value
        if value > self._high[step]:
            self._high[step] = value

    def view(self) -> _Json:
        return {"low": _whole(self._low), "high": _whole(self._high)}


class _Measures:
    """The rate and the ST change in each step, and the windows in which they are most extreme."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._rate = _Range(steps.count)
        self._rate_sums, self._rate_counts = [0.0] * steps.count, [0] * steps.count
        self._st: dict[str, _Range] = {}
        self._slowest: _Json | None = None
        self._fastest: _Json | None = None
        self._largest: _Json | None = None

    def add(self, at_s: float, result: _Json) -> None:
        if not self._steps.from_s <= at_s <= self._steps.to_s:
            return
        step, at_s = self._steps.number(at_s), round(at_s, 3)
        if (bpm := result["heart_rate_bpm"]) is not None:
            self._rate.add(step, bpm)
            self._rate_sums[step] += bpm
            self._rate_counts[step] += 1
            if self._slowest is None or bpm < self._slowest["bpm"]:
                self._slowest = {"at_s": at_s, "bpm": bpm}
            if self._fastest is None or bpm > self._fastest["bpm"]:
                self._fastest = {"at_s": at_s, "bpm": bpm}
        for lead, uv in result["st_change_uv"].items():
            if uv is None:
                continue
            if lead not in self._st and len(self._st) < MOST_ANALYSED_LEADS:
                self._st[lead] = _Range(self._steps.count)
            if lead in self._st:
                self._st[lead].add(step, uv)
            if self._largest is None or abs(uv) > abs(self._largest["uv"]):
                self._largest = {"at_s": at_s, "lead": lead, "uv": uv}

    def view(self) -> _Json:
        sums = zip(self._rate_sums, self._rate_counts, strict=True)
        means = _whole(total / n if n else math.nan for total, n in sums)
        leads = tuple(self._st)
        return {
            "rate_bpm": self._rate.view() | {"mean": means},
            "st_change_uv": {leads[i]: self._st[leads[i]].view() for i in lead_order(leads)},
            "slowest": self._slowest,
            "fastest": self._fastest,
            "largest_st_change": self._largest,
        }


class _TimeUse:
    """Assigns each second of the span once: to a rhythm, to `not_judged` or to `no_signal`.

    Windows overlap, so each stands for the time by which it goes beyond the one before it.
    """

    def __init__(self, steps: Steps) -> None:
        self.n_gaps = 0
        self._steps = steps
        self._until_s = steps.from_s
        self._seconds: dict[str, list[float]] = {}
        self._use, self._use_from_s = _NO_SIGNAL, steps.from_s
        self._longest_gaps: list[tuple[float, float, str]] = []  # a heap of length, start and kind

    def add(self, start_s: float, end_s: float, result: _Json) -> None:
        self._assign_unanalysed(start_s)
        # A result that an earlier version stored has no rhythm.
        is_lost = "gap" in result["quality"]["reasons"]
        self._assign(result.get("rhythm") or (_NO_SIGNAL if is_lost else _NOT_JUDGED), end_s)

    def finish(self) -> None:
        self._assign_unanalysed(self._steps.to_s)
        self._list_if_gap()

    def view(self) -> _Json:
        totals = {use: round(sum(seconds), 1) for use, seconds in self._seconds.items()}
        totals = {use: total for use, total in totals.items() if total}
        return {
            "seconds": {use: [round(each, 1) for each in self._seconds[use]] for use in totals},
            "total_s": totals,
            "gaps": [
                {"kind": kind, "from_s": round(from_s, 3), "to_s": round(from_s + length_s, 3)}
                for length_s, from_s, kind in sorted(self._longest_gaps, key=lambda gap: gap[1])
            ],
        }

    def _assign_unanalysed(self, to_s: float) -> None:
        """A short time without a window may have signal, so it only counts as not judged."""
        may_have_signal = self._use != _NO_SIGNAL and to_s - self._until_s <= _LONGEST_TAIL_S
        self._assign(_NOT_JUDGED if may_have_signal else _NO_SIGNAL, to_s)

    def _assign(self, use: str, to_s: float) -> None:
        """Assign the time that is still free, up to `to_s`."""
        steps, from_s, to_s = self._steps, self._until_s, min(to_s, self._steps.to_s)
        if to_s - from_s < 0.01:  # times are rounded, so windows that touch may seem not to
            return
        if use != self._use:
            self._list_if_gap()
            self._use, self._use_from_s = use, from_s
        if use not in self._seconds:
            self._seconds[use] = [0.0] * steps.count
        for step, seconds in steps.split(from_s, to_s):
            self._seconds[use][step] += seconds
        self._until_s = to_s

    def _list_if_gap(self) -> None:
        length_s = self._until_s - self._use_from_s
        if self._use in (_NO_SIGNAL, _NOT_JUDGED) and length_s >= _SHORTEST_GAP_S:
            self.n_gaps += 1
            heapq.heappush(self._longest_gaps, (length_s, self._use_from_s, self._use))
            if self.n_gaps > _MOST_LISTED:
                heapq.heappop(self._longest_gaps)


def _alerts_and_symptoms(
    changes: Sequence[TimedMessage], steps: Steps
) -> tuple[list[_Json], list[_Json]]:
    """Return each alert once, from its onset until it was cleared, and each symptom that was
    marked within the span."""
    alerts: dict[str, _Json] = {}
    symptoms: dict[str, _Json] = {}
    for clock_s, change in changes:
        alert_id, is_late = change["id"], bool(change.get("retrospective"))
        onset_s = round(clock_s - (change["at_s"] - change["onset_s"]), 3)
        if change["kind"] == SYMPTOM.name:
            text = change["evidence"].get("text")
            symptom = {"id": alert_id, "at_s": onset_s, "text": text, "retrospective": is_late}
            symptoms.setdefault(alert_id, symptom)
            continue
        if alert_id not in alerts:
            named = {key: change[key] for key in ("id", "kind", "severity", "message")}
            times = {"from_s": onset_s, "raised_s": round(clock_s, 3), "to_s": None}
            alerts[alert_id] = named | times | {"retrospective": is_late, "superseded": False}
        alerts[alert_id]["state"] = change["state"]
        if change["state"] == "cleared":
            alerts[alert_id]["to_s"] = round(clock_s, 3)
            alerts[alert_id]["superseded"] = "superseded_by" in change["evidence"]
    marked = [each for each in symptoms.values() if steps.from_s <= each["at_s"] <= steps.to_s]
    return list(alerts.values()), marked


def _whole(values: Iterable[float]) -> list[int | None]:
    return [round(value) if math.isfinite(value) else None for value in values]
