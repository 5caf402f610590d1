"""Watching the ST level of every lead against the patient's baseline."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from statistics import fmean

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.alerts import Finding, Recovery
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.learning import Baseline, sample_of
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.detectors.debouncer import STALE_S
from streamer.monitor.rules import Observation
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.leads import lead_order

RAISE_S = CLEAR_S = 30.0
_EDGE_SHARE = 0.6  # of the threshold: where an episode begins and ends
_MAIN_SHARE = 2 / 3  # of the largest change: the leads that must be seen to recover
_MENTIONED_RISE_BPM = 20.0


@dataclass(frozen=True)
class Thresholds:
    depression_uv: float
    elevation_uv: float

    def share(self, change_uv: float) -> float:
        """Return a change as a signed share of the threshold in its direction."""
        return change_uv / (self.elevation_uv if change_uv > 0 else self.depression_uv)


def default_thresholds(n_leads: int) -> Thresholds:
    """Few leads see only part of an injury, and many have more chances to be wrong."""
    return {1: Thresholds(70, 90), 2: Thresholds(90, 90)}.get(n_leads, Thresholds(100, 100))


@dataclass(frozen=True)
class Point:
    at_s: float
    change_uv: float
    share: float


class StWatch:
    """An episode is due when a lead has averaged its threshold for 30 s, and over when all leads
    have been back for 30 s. Until then the baseline stands still."""

    kind = "st_episode"

    def __init__(self) -> None:
        self._baseline = Baseline()
        self._trails: dict[str, list[Point]] = {}
        self._onsets_s: dict[str, float] = {}
        self._main: tuple[str, ...] = ()
        self._clock_s = self._calm_s = 0.0

    @property
    def in_episode(self) -> bool:
        return bool(self._main)

    @property
    def references(self) -> Sequence[Reference]:
        return self._baseline.references

    def pending_ages_s(self) -> list[float]:
        return [self._clock_s - onset_s for onset_s in self._onsets_s.values()]

    def observe(
        self, seen: Observation, thresholds: Thresholds | None
    ) -> tuple[dict[str, float], Finding | Recovery | None]:
        """Return the ST change of each lead that has a reference, and the news."""
        self._clock_s += seen.step_s + seen.lost_s
        sample = sample_of(seen.analysis)
        if sample is None:
            return {}, None
        thresholds = thresholds or default_thresholds(len(sample.rows) + len(seen.analysis.faults))
        deviations = self._baseline.compare(sample)
        changes = _by_lead(deviations.values())
        if 60 / sample.beat.rr_s > MAX_SCORED_RATE_BPM:  # the PR segment then lies on the T wave
            return changes, None
        if self._baseline.reconsider(deviations, seen.hop_s):
            self._trails, self._onsets_s = {}, {}
            return {}, None
        count = round(RAISE_S / seen.hop_s)
        latest = self._note(deviations.values(), thresholds, count)
        news: Finding | Recovery | None = None
        if due := [lead for lead in latest if self._is_due(lead, count)]:
            news = self._describe(due, thresholds, next(iter(deviations.values())).rate_change_bpm)
        elif self._main:
            news = self._recover(latest, thresholds, seen.hop_s)
        if not self._main and all(abs(point.share) < 1 for point in latest.values()):
            for reference, deviation in deviations.items():
                reference.follow(deviation, seen.hop_s)
            self._baseline.learn(sample, seen.hop_s)
        return changes, news

    def _note(
        self, deviations: Collection[Deviation], thresholds: Thresholds, count: int
    ) -> dict[str, Point]:
        latest = {
            lead: Point(self._clock_s, change_uv, thresholds.share(suspect_uv))
            for each in deviations
            for lead, change_uv, suspect_uv in zip(
                each.leads, each.change_uv.tolist(), each.suspect_uv.tolist(), strict=True
            )
        }
        for lead in [n for n, t in self._trails.items() if self._clock_s - t[-1].at_s > STALE_S]:
            del self._trails[lead], self._onsets_s[lead]
        for lead, point in latest.items():
            trail = self._trails.pop(lead, [])
            if abs(point.share) < _EDGE_SHARE:
                self._onsets_s.pop(lead, None)
            elif trail and trail[-1].share * point.share > 0:
                self._trails[lead] = [*trail, point][-count:]
            else:
                self._trails[lead], self._onsets_s[lead] = [point], self._clock_s - WINDOW_S / 2
        return latest

    def _is_due(self, lead: str, count: int) -> bool:
        trail = self._trails.get(lead, [])
        return len(trail) >= count and abs(fmean(point.share for point in trail)) >= 1

    def _describe(self, due: list[str], thresholds: Thresholds, rise_bpm: float) -> Finding:
        """Name every lead that is beyond the threshold by now, though it came later."""
        beyond = [n for n, trail in self._trails.items() if n in due or abs(trail[-1].share) >= 1]
        beyond = [lead for lead in beyond if self._trails[lead][-1].at_s == self._clock_s]
        changes = {
            beyond[i]: round(fmean(point.change_uv for point in self._trails[beyond[i]][-3:]))
            for i in lead_order(beyond)
        }
        self._main, self._calm_s = self._main or _main_leads(changes), 0.0
        duration_s = self._clock_s - min(self._onsets_s[lead] for lead in due)
        return _finding(changes, duration_s, thresholds, rise_bpm)

    def _recover(
        self, latest: dict[str, Point], thresholds: Thresholds, hop_s: float
    ) -> Recovery | None:
        if latest.keys().isdisjoint(self._main):
            return None
        # Ischemia changes the QRS too, so that cannot explain an open episode away.
        is_back = all(
            abs(point.share) < _EDGE_SHARE and abs(thresholds.share(point.change_uv)) < 1
            for point in latest.values()
        )
        self._calm_s = self._calm_s + hop_s if is_back else max(0.0, self._calm_s - hop_s)
        if self._calm_s < CLEAR_S:
            return None
        self._main = ()
        return Recovery("The ST level is back at this patient's baseline.")


def _main_leads(changes: dict[str, int]) -> tuple[str, ...]:
    largest_uv = max(map(abs, changes.values()))
    return tuple(lead for lead, uv in changes.items() if abs(uv) >= _MAIN_SHARE * largest_uv)


def _finding(
    changes: dict[str, int], duration_s: float, thresholds: Thresholds, rise_bpm: float
) -> Finding:
    # Elevation tells the place and depression mirrors it; only in aVR is it the other way.
    raised_uv = [changes[n] for n in _main_leads(changes) if changes[n] > 0 and n != "aVR"]
    peak_uv = max(raised_uv or changes.values(), key=abs)
    direction, other = ("elevation", "depression") if peak_uv > 0 else ("depression", "elevation")
    leads = [lead for lead, uv in changes.items() if uv * peak_uv > 0]
    message = f"ST {direction} of {abs(peak_uv)} uV in {', '.join(leads)} for {duration_s:.0f} s"
    if opposite := [lead for lead in changes if lead not in leads]:
        message += f", with {other} in {', '.join(opposite)}"
    if rise_bpm >= _MENTIONED_RISE_BPM:
        message += f". The heart rate has risen by {rise_bpm:.0f} bpm"
    evidence = {
        "direction": direction,
        "leads": leads,
        "peak_uv": peak_uv,
        "st_change_uv": changes,
        "threshold_uv": thresholds.elevation_uv if peak_uv > 0 else thresholds.depression_uv,
        "rate_change_bpm": round(rise_bpm),
    }
    return Finding(duration_s, f"{message}. Check the patient now.", evidence)


def _by_lead(deviations: Collection[Deviation]) -> dict[str, float]:
    leads = [lead for each in deviations for lead in each.leads]
    changes_uv = [change for each in deviations for change in each.change_uv.tolist()]
    return {leads[i]: round(10 * changes_uv[i]) / 10 for i in lead_order(leads)}
