"""The `st_episode` alert: the ST level against the patient's baseline, in each lead and in all."""

from collections.abc import Collection, Sequence
from typing import Any

from msgspec import field

from streamer.monitor.baseline.abnormal import is_abnormal
from streamer.monitor.baseline.deviation import Deviation, by_lead
from streamer.monitor.baseline.episode_course import EDGE_SHARE, WANDERING_SHARE, EpisodeCourse
from streamer.monitor.baseline.episode_wording import describe_episode, find_peak_uv, main_leads
from streamer.monitor.baseline.learning import Baseline
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.baseline.st_runs import StRuns, StWindow
from streamer.monitor.baseline.thresholds import Thresholds, thresholds_for
from streamer.monitor.baseline.window_beat import window_beat
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.alert_kinds import ST_EPISODE
from streamer.protocol.events import Alert
from streamer.state import Document, State, upgrades

RAISE_S = CLEAR_S = 30.0
_POOLED_CLEAR_SHARE = 0.75  # the pooled change weighs this much against clearing
_WORSE_UV = 150.0  # a change must double, and grow by this much, to be clearly worse
_ABNORMAL_EVERY_S = 60.0
# The baseline quickly follows a recovery beyond the first size. Smaller ones often reverse. But a
# young baseline may have been learned in an episode, so there the second size is enough.
_RECOVERED_UV, _YOUNG_RECOVERED_UV, _YOUNG_S = 100.0, 50.0, 900.0
_FOLLOWED_WANDERING = 0.4  # and it quickly follows this share of the wandering after an episode


class StEpisodeState(State, tag="st_episode/2", kw_only=True):
    """Times are on `clock_s`, which runs on across sessions.

    `main_leads` changed most in the open episode, and is empty if there is none. `back_s` is how
    long it has been resolved.
    `is_abnormal` describes the baseline, and is judged again at `abnormal_due_s`.
    """

    baseline: Baseline = field(default_factory=Baseline)
    clock_s: float = 0.0
    runs: StRuns = field(default_factory=StRuns)
    main_leads: tuple[str, ...] = ()
    back_s: float = 0.0
    is_abnormal: bool = False
    abnormal_due_s: float = 0.0
    course: EpisodeCourse = field(default_factory=EpisodeCourse)


@upgrades("st_episode/1")
def _add_pooling(old: Document) -> Document:
    runs = {"tag": "st_runs/1", "by_lead": old["runs"], "onsets_s": old.pop("onsets_s")}
    return old | {"tag": "st_episode/2", "runs": runs}


class StEpisode(Detector[StEpisodeState]):
    """Raises when the ST change of one lead, or that of all leads together, has averaged its
    threshold for 30 s. It clears once that has been resolved for 30 s. The baseline does not adapt
    in between.

    It measures `st_change_uv` for the result, and whether the baseline is abnormal.
    """

    kind = ST_EPISODE
    state_type = StEpisodeState
    uses_baseline = True

    @property
    def in_episode(self) -> bool:
        return bool(self._state.main_leads)

    @property
    def references(self) -> Sequence[Reference]:
        return self._state.baseline.references

    def pending_ages_s(self) -> list[float]:
        return [self._state.clock_s - onset_s for onset_s in self._state.runs.all_onsets_s()]

    def has_worsened(self, alert: Alert, finding: Finding) -> bool:
        """It has if the change has doubled, has come again after easing, or if a lead has newly
        moved the other way.

        A lead whose change the alert already named as the mirror image is no news.
        """
        before: Any = alert.evidence
        now: Any = finding.evidence
        if now["repeats"] > before.get("repeats", 0):
            return True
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
        own_uv = observation.limits.st_threshold_uv or observation.profile.st_threshold_uv
        thresholds = Thresholds(own_uv, own_uv) if own_uv else None
        changes_uv, report = self.compare(observation, thresholds)
        state, measured = self._state, observation.measurements
        # The baseline is judged whenever it has a new reference, and otherwise once a minute.
        if changes_uv and (state.baseline.probation_s or state.clock_s >= state.abnormal_due_s):
            state.is_abnormal = any(
                is_abnormal(each, observation.profile)
                for each in state.baseline.references
                if not changes_uv.keys().isdisjoint(each.leads)
            )
            state.abnormal_due_s = state.clock_s + _ABNORMAL_EVERY_S
        measured.st_change_uv, measured.in_st_episode = changes_uv, bool(state.main_leads)
        measured.is_baseline_abnormal = state.is_abnormal and bool(state.baseline.references)
        return report

    def compare(
        self, observation: Observation, thresholds: Thresholds | None
    ) -> tuple[dict[str, float], Report]:
        """Take the next window. Return the ST change of each lead that has a reference, and the
        report. Without `thresholds`, the defaults for the number of leads apply."""
        state, hop_s, elapsed_s = self._state, observation.hop_s, observation.elapsed_s
        baseline, course = state.baseline, state.course
        state.clock_s += elapsed_s
        if course.wandering_left_s:
            course.wandering_left_s = max(0.0, course.wandering_left_s - elapsed_s)
        beat = window_beat(observation.analysis)
        if beat is None:
            return {}, None
        deviations = baseline.compare(beat)
        changes_uv, rounded_uv, suspect_uv = by_lead(deviations.values())
        if 60 / beat.beat.rr_s > MAX_SCORED_RATE_BPM:  # the PR segment then lies on the T wave
            return rounded_uv, None
        if baseline.probation_s and baseline.drop_if_unsteady(deviations, hop_s):
            state.runs = StRuns()
            return {}, None

        report = None
        if deviations:
            thresholds = thresholds or thresholds_for(beat, len(observation.analysis.faults))
            suspect_uv = course.beyond_residual(suspect_uv, hop_s)
            if is_wandering := course.is_wandering(suspect_uv):
                suspect_uv = {lead: WANDERING_SHARE * uv for lead, uv in suspect_uv.items()}
            largest = thresholds.largest_share(suspect_uv.values())
            is_quiet = state.runs.stay_empty(suspect_uv, largest, thresholds.pooled_uv)
            if state.main_leads or not is_quiet:
                window = StWindow(state.clock_s, changes_uv, suspect_uv)
                report = self._judge(window, largest, deviations.values(), thresholds, hop_s)
            if state.main_leads or largest >= 1:
                return rounded_uv, report
            for reference, each in deviations.items():
                reference.follow(each, *_harmless(each, is_wandering, state.clock_s), hop_s)
        if len(changes_uv) < len(beat.rows) and not state.main_leads:
            baseline.learn(beat, hop_s)
        return rounded_uv, report

    def _judge(
        self,
        window: StWindow,
        largest: float,
        deviations: Collection[Deviation],
        thresholds: Thresholds,
        hop_s: float,
    ) -> Report:
        """`largest` is the largest share of its threshold that any lead has reached."""
        state, runs, count = self._state, self._state.runs, round(RAISE_S / hop_s)
        has_runs = runs.by_lead or largest >= EDGE_SHARE
        lasting = runs.extend_by_lead(window, thresholds, count) if has_runs else []
        has_lasted = runs.extend_pooled(window, thresholds, count) or bool(lasting)
        if not state.main_leads:
            if not has_lasted:
                return None
            state.course.begin()
        size = max(_POOLED_CLEAR_SHARE * thresholds.pooled_share(window.suspect_uv), largest)
        state.course.add(size, window.suspect_uv, hop_s)
        if state.main_leads and (size < state.course.resolved_below or not has_lasted):
            return self._check_recovery(window, size, thresholds, hop_s)
        return self._finding(window, lasting, deviations, thresholds)

    def _finding(
        self,
        window: StWindow,
        lasting: list[str],
        deviations: Collection[Deviation],
        thresholds: Thresholds,
    ) -> Finding:
        state, runs, repeats = self._state, self._state.runs, self._state.course.repeats
        changes_uv = runs.changed_uv(window, lasting)
        duration_s, peak_uv = state.clock_s - runs.onset_s(lasting), find_peak_uv(changes_uv)
        state.main_leads, state.back_s = state.main_leads or main_leads(changes_uv), 0.0
        return Finding(
            duration_s,
            evidence={"peak_uv": peak_uv, "repeats": repeats},
            values=tuple(runs.steady_uv(changes_uv, lasting, state.clock_s)),
            worse="higher" if peak_uv > 0 else "lower",
            describe=lambda: describe_episode(
                changes_uv, runs.recent_uv(window), duration_s, thresholds, deviations, repeats
            ),
        )

    def _check_recovery(
        self, window: StWindow, size: float, thresholds: Thresholds, hop_s: float
    ) -> Recovery | None:
        state, course = self._state, self._state.course
        if window.change_uv.keys().isdisjoint(state.main_leads):
            return None  # the leads that showed the episode cannot be seen
        # Ischemia changes the QRS too. So the whole change must be back, not only its suspect part.
        whole = max(
            abs(thresholds.share(uv - course.residual_uv.get(lead, 0.0)))
            for lead, uv in window.change_uv.items()
        )
        is_back = max(size, whole - (1 - EDGE_SHARE)) < course.resolved_below
        state.back_s = state.back_s + hop_s if is_back else max(0.0, state.back_s - hop_s)
        if state.back_s < CLEAR_S:
            return None
        state.main_leads, state.runs = (), StRuns()
        course.end(window.suspect_uv)
        left_uv = max(window.change_uv.values(), key=abs)
        if abs(thresholds.share(left_uv)) < EDGE_SHARE:
            return Recovery("The ST level is back at this patient's baseline.", state.back_s)
        message = f"The ST change has mostly resolved, and {abs(left_uv):.0f} uV of it is left."
        return Recovery(message, state.back_s)


def _harmless(deviation: Deviation, is_wandering: bool, age_s: float) -> tuple[float, float]:
    """Return what the baseline should follow quickly of the ST change that the QRS does not
    explain: a share of what lies beyond a size."""
    if deviation.is_recovery:
        return 1.0, _YOUNG_RECOVERED_UV if age_s < _YOUNG_S else _RECOVERED_UV
    return _FOLLOWED_WANDERING * is_wandering, 0.0
