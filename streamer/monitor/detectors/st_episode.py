"""The `st_episode` alert: each lead's ST level against the patient's baseline."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from msgspec import field

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.learning import Baseline, BaselineState, window_beat
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.detectors.base import Detector
from streamer.monitor.detectors.debouncer import STALE_S
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.alert_kinds import ST_EPISODE
from streamer.protocol.events import Alert
from streamer.protocol.leads import lead_order
from streamer.state import FrozenState, State

RAISE_S = CLEAR_S = 30.0
_EDGE_SHARE = 0.6  # of the threshold: an episode begins and ends where a lead crosses this
_MAIN_SHARE = 2 / 3  # of the largest change: a lead that has this much is one of the main leads
_WORSE_UV = 150.0  # a change must double, and grow by this much, to be clearly worse
_STEADY_S = 20.0  # a lead counts for an episode's extreme once it has been changed for this long
_AVERAGED = 3  # a reported change is the mean of this many windows
_MENTIONED_RISE_BPM = 20.0  # the alert's message mentions a rise in rate from this size on


@dataclass(frozen=True)
class Thresholds:
    """The ST change that makes an episode, in each direction. Both are positive."""

    depression_uv: float
    elevation_uv: float

    def share(self, change_uv: float) -> float:
        """Return a change as a signed share of the threshold in its direction."""
        return change_uv / (self.elevation_uv if change_uv > 0 else self.depression_uv)


def default_thresholds(n_leads: int) -> Thresholds:
    """Return lower thresholds for fewer leads: those see only part of an injury, whereas many
    leads have more chances to pass a threshold by accident."""
    return {1: Thresholds(70, 90), 2: Thresholds(90, 90)}.get(n_leads, Thresholds(100, 100))


class StPoint(FrozenState, tag="st_point/1", frozen=True):
    """One lead in one window: its ST change, and the suspect part as a share of the threshold."""

    at_s: float
    change_uv: float
    share: float


class StEpisodeState(State, tag="st_episode/1", kw_only=True):
    """Times are on `clock_s`, which runs on across sessions.

    `runs` holds each lead's latest points since it rose above the edge share, and `onsets_s` when
    it did. `main_leads` changed most in the open episode, and is empty if there is none. `back_s`
    is how long all leads have been back at the baseline.
    """

    baseline: BaselineState = field(default_factory=BaselineState)
    clock_s: float = 0.0
    runs: dict[str, list[StPoint]] = {}
    onsets_s: dict[str, float] = {}
    main_leads: tuple[str, ...] = ()
    back_s: float = 0.0


class StEpisode(Detector[StEpisodeState]):
    """Raises when a lead's ST change has averaged its threshold for 30 s, and clears when all
    leads have been back for 30 s. The baseline does not adapt in between.

    It measures `st_change_uv` for the result.
    """

    kind = ST_EPISODE
    state_type = StEpisodeState
    uses_baseline = True

    @property
    def in_episode(self) -> bool:
        return bool(self._state.main_leads)

    @property
    def references(self) -> Sequence[Reference]:
        return Baseline(self._state.baseline).references

    def pending_ages_s(self) -> list[float]:
        return [self._state.clock_s - onset_s for onset_s in self._state.onsets_s.values()]

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if the change has doubled, or if a lead has newly moved the other way.

        A lead whose change the alert already named as the mirror image is no news.
        """
        before: Any = alert.evidence
        now: Any = finding.evidence
        old_uv, new_uv = before.get("peak_uv", 0), now["peak_uv"]
        if new_uv not in finding.values:  # its lead has only just moved, which may be noise
            return False
        if old_uv * new_uv <= 0:
            named_uv = [uv for uv in before.get("st_change_uv", {}).values() if uv * new_uv > 0]
            if not named_uv:
                return True
            old_uv = max(named_uv, key=abs)
        return bool(abs(new_uv) >= max(2 * abs(old_uv), abs(old_uv) + _WORSE_UV))

    def observe(self, observation: Observation) -> Report:
        own_uv = observation.profile.st_threshold_uv
        thresholds = Thresholds(own_uv, own_uv) if own_uv else None
        changes_uv, report = self.compare(observation, thresholds)
        observation.measurements.st_change_uv = changes_uv
        observation.measurements.in_st_episode = self.in_episode
        return report

    def compare(
        self, observation: Observation, thresholds: Thresholds | None
    ) -> tuple[dict[str, float], Report]:
        """Take the next window. Return the ST change of each lead that has a reference, and the
        report. Without `thresholds`, the defaults for the number of leads apply."""
        state, baseline, hop_s = self._state, Baseline(self._state.baseline), observation.hop_s
        state.clock_s += observation.elapsed_s
        beat = window_beat(observation.analysis)
        if beat is None:
            return {}, None
        n_leads = len(beat.rows) + len(observation.analysis.faults)
        thresholds = thresholds or default_thresholds(n_leads)
        deviations = baseline.compare(beat)
        changes = _by_lead(deviations.values())
        if 60 / beat.beat.rr_s > MAX_SCORED_RATE_BPM:  # the PR segment then lies on the T wave
            return changes, None
        if baseline.drop_if_unsteady(deviations, hop_s):
            state.runs, state.onsets_s = {}, {}
            return {}, None
        count = round(RAISE_S / hop_s)
        latest = self._extend_runs(deviations.values(), thresholds, count)
        report: Report = None
        if lasting := [lead for lead in latest if self._has_lasted(lead, count)]:
            rise_bpm = next(iter(deviations.values())).rate_change_bpm
            report = self._report_episode(lasting, thresholds, rise_bpm)
        elif self.in_episode:
            report = self._check_recovery(latest, thresholds, hop_s)
        if not self.in_episode and all(abs(point.share) < 1 for point in latest.values()):
            for reference, deviation in deviations.items():
                reference.follow(deviation, hop_s)
            baseline.learn(beat, hop_s)
        return changes, report

    def _extend_runs(
        self, deviations: Collection[Deviation], thresholds: Thresholds, count: int
    ) -> dict[str, StPoint]:
        """Add this window's point to each lead's run, which keeps `count`, and return the points.

        A run ends when its lead falls below the edge share, changes sign, or goes unseen for long.
        """
        runs, onsets_s, now_s = self._state.runs, self._state.onsets_s, self._state.clock_s
        latest = {
            lead: StPoint(now_s, change_uv, thresholds.share(suspect_uv))
            for each in deviations
            for lead, change_uv, suspect_uv in zip(
                each.leads, each.change_uv.tolist(), each.suspect_uv.tolist(), strict=True
            )
        }
        for lead in [lead for lead, run in runs.items() if now_s - run[-1].at_s > STALE_S]:
            del runs[lead], onsets_s[lead]
        for lead, point in latest.items():
            run = runs.pop(lead, [])
            if abs(point.share) < _EDGE_SHARE:
                onsets_s.pop(lead, None)
            elif run and run[-1].share * point.share > 0:
                runs[lead] = [*run, point][-count:]
            else:
                runs[lead], onsets_s[lead] = [point], now_s - WINDOW_S / 2
        return latest

    def _has_lasted(self, lead: str, count: int) -> bool:
        run = self._state.runs.get(lead, [])
        return len(run) >= count and abs(fmean(point.share for point in run)) >= 1

    def _report_episode(
        self, lasting: list[str], thresholds: Thresholds, rise_bpm: float
    ) -> Finding:
        """Name every lead that is beyond its threshold by now, even if not yet for 30 s."""
        state, runs = self._state, self._state.runs
        beyond = [lead for lead, run in runs.items() if lead in lasting or abs(run[-1].share) >= 1]
        beyond = [lead for lead in beyond if runs[lead][-1].at_s == state.clock_s]
        changes = {
            beyond[i]: round(fmean(point.change_uv for point in runs[beyond[i]][-_AVERAGED:]))
            for i in lead_order(beyond)
        }
        state.main_leads, state.back_s = state.main_leads or _main_leads(changes), 0.0
        duration_s = state.clock_s - min(state.onsets_s[lead] for lead in lasting)
        # The change may have been at its largest before it had lasted long enough for an alert.
        earlier_uv = [
            round(fmean(point.change_uv for point in runs[lead][i : i + _AVERAGED]))
            for lead in lasting
            for i in range(len(runs[lead]) - _AVERAGED)
        ]
        finding = _finding(changes, duration_s, thresholds, rise_bpm)
        steady_uv = [
            uv for n, uv in changes.items() if state.clock_s - state.onsets_s[n] >= _STEADY_S
        ]
        return replace(finding, values=(*steady_uv, *earlier_uv))

    def _check_recovery(
        self, latest: dict[str, StPoint], thresholds: Thresholds, hop_s: float
    ) -> Recovery | None:
        state = self._state
        if latest.keys().isdisjoint(state.main_leads):
            return None  # the leads that showed the episode cannot be seen
        # Ischemia changes the QRS too. So the whole change must be back, not only its suspect part.
        is_back = all(
            abs(point.share) < _EDGE_SHARE and abs(thresholds.share(point.change_uv)) < 1
            for point in latest.values()
        )
        state.back_s = state.back_s + hop_s if is_back else max(0.0, state.back_s - hop_s)
        if state.back_s < CLEAR_S:
            return None
        state.main_leads = ()
        return Recovery("The ST level is back at this patient's baseline.", state.back_s)


def _main_leads(changes: dict[str, int]) -> tuple[str, ...]:
    largest_uv = max(map(abs, changes.values()))
    return tuple(lead for lead, uv in changes.items() if abs(uv) >= _MAIN_SHARE * largest_uv)


def _finding(
    changes: dict[str, int], duration_s: float, thresholds: Thresholds, rise_bpm: float
) -> Finding:
    # Report elevation first: it locates the injury, and depression elsewhere is its mirror image.
    # Only in aVR is elevation itself the mirror image.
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
    return Finding(
        duration_s,
        f"{message}. Check the patient now.",
        evidence,
        worse="higher" if peak_uv > 0 else "lower",
    )


def _by_lead(deviations: Collection[Deviation]) -> dict[str, float]:
    leads = [lead for each in deviations for lead in each.leads]
    changes_uv = [change for each in deviations for change in each.change_uv.tolist()]
    return {leads[i]: round(10 * changes_uv[i]) / 10 for i in lead_order(leads)}
