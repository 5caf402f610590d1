"""The `st_episode` alert: the ST level against the patient's baseline, in each lead and in all."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import median
from typing import Any

from msgspec import field

from streamer.dsp.signal import Floats
from streamer.monitor.baseline.abnormal import is_abnormal
from streamer.monitor.baseline.deviation import Deviation
from streamer.monitor.baseline.episode_course import EDGE_SHARE, WANDERING_SHARE, EpisodeCourse
from streamer.monitor.baseline.episode_wording import describe_episode, main_leads
from streamer.monitor.baseline.learning import Baseline, BaselineState, window_beat
from streamer.monitor.baseline.reference import Reference
from streamer.monitor.baseline.st_runs import StRuns, StWindow
from streamer.monitor.baseline.thresholds import Thresholds, default_thresholds
from streamer.monitor.detectors.base import Detector
from streamer.monitor.observation import Observation
from streamer.monitor.reports import Finding, Recovery, Report
from streamer.monitor.scoring import MAX_SCORED_RATE_BPM
from streamer.protocol.alert_kinds import ST_EPISODE
from streamer.protocol.events import Alert
from streamer.protocol.leads import lead_order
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

    baseline: BaselineState = field(default_factory=BaselineState)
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
        return Baseline(self._state.baseline).references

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
        observation.measurements.st_change_uv = changes_uv
        observation.measurements.in_st_episode = self.in_episode
        observation.measurements.is_baseline_abnormal = self._is_abnormal(changes_uv, observation)
        return report

    def _is_abnormal(self, leads: Collection[str], observation: Observation) -> bool:
        """Judge the references in use whenever there is a new one, and otherwise once a minute."""
        state, references = self._state, self._state.baseline.references
        if leads and (state.baseline.probation_s or state.clock_s >= state.abnormal_due_s):
            in_use = (each for each in references if any(lead in leads for lead in each.leads))
            state.is_abnormal = any(is_abnormal(each, observation.profile) for each in in_use)
            state.abnormal_due_s = state.clock_s + _ABNORMAL_EVERY_S
        return state.is_abnormal and bool(references)

    def compare(
        self, observation: Observation, thresholds: Thresholds | None
    ) -> tuple[dict[str, float], Report]:
        """Take the next window. Return the ST change of each lead that has a reference, and the
        report. Without `thresholds`, the defaults for the number of leads apply."""
        state, baseline, hop_s = self._state, Baseline(self._state.baseline), observation.hop_s
        state.clock_s += observation.elapsed_s
        state.course.wandering_left_s = max(
            0.0, state.course.wandering_left_s - observation.elapsed_s
        )
        beat = window_beat(observation.analysis)
        if beat is None:
            return {}, None
        n_leads = len(beat.rows) + len(observation.analysis.faults)
        error_uv = median(beat.beat.error_uv().tolist())
        thresholds = thresholds or default_thresholds(n_leads, len(beat.rows), error_uv)
        deviations = baseline.compare(beat)
        changes_uv = _by_lead(deviations.values(), "change_uv")
        rounded_uv = {lead: round(10 * uv) / 10 for lead, uv in changes_uv.items()}
        if 60 / beat.beat.rr_s > MAX_SCORED_RATE_BPM:  # the PR segment then lies on the T wave
            return rounded_uv, None
        if baseline.drop_if_unsteady(deviations, hop_s):
            state.runs = StRuns()
            return {}, None

        suspect_uv = state.course.beyond_residual(
            _by_lead(deviations.values(), "suspect_uv"), hop_s
        )
        if is_wandering := state.course.is_wandering(suspect_uv):
            suspect_uv = {lead: WANDERING_SHARE * uv for lead, uv in suspect_uv.items()}
        window = StWindow(state.clock_s, changes_uv, suspect_uv)
        report = self._judge(window, deviations.values(), thresholds, hop_s) if deviations else None
        if not self.in_episode and all(abs(thresholds.share(uv)) < 1 for uv in suspect_uv.values()):
            for reference, each in deviations.items():
                reference.follow(each, _harmless_uv(each, is_wandering, state.clock_s), hop_s)
            baseline.learn(beat, hop_s)
        return rounded_uv, report

    def _judge(
        self,
        window: StWindow,
        deviations: Collection[Deviation],
        thresholds: Thresholds,
        hop_s: float,
    ) -> Report:
        state, runs = self._state, self._state.runs
        lasting, is_pooled = runs.extend(window, thresholds, round(RAISE_S / hop_s))
        if not (lasting or is_pooled or self.in_episode):
            return None
        if not self.in_episode:
            state.course.begin()
        shares = (abs(thresholds.share(uv)) for uv in window.suspect_uv.values())
        size = max(_POOLED_CLEAR_SHARE * thresholds.pooled_share(window.suspect_uv), *shares)
        state.course.add(size, window.suspect_uv, hop_s)
        if self.in_episode and (size < state.course.resolved_below or not (lasting or is_pooled)):
            return self._check_recovery(window, size, thresholds, hop_s)

        changes_uv, duration_s = (
            runs.changed_uv(window, lasting),
            state.clock_s - runs.onset_s(lasting),
        )
        state.main_leads, state.back_s = state.main_leads or main_leads(changes_uv), 0.0
        finding = describe_episode(
            changes_uv, runs.recent_uv(window), duration_s, thresholds, deviations
        )
        return replace(
            finding,
            evidence={**finding.evidence, "repeats": state.course.repeats},
            values=tuple(runs.steady_uv(changes_uv, lasting, state.clock_s)),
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


def _harmless_uv(deviation: Deviation, is_wandering: bool, age_s: float) -> Floats:
    """Return the part of the ST change that the baseline should follow quickly."""
    if not (deviation.is_recovery or is_wandering):
        return deviation.shift_uv
    rest_uv = deviation.change_uv - deviation.shift_uv
    if deviation.is_recovery:
        kept_uv = _YOUNG_RECOVERED_UV if age_s < _YOUNG_S else _RECOVERED_UV
        return deviation.change_uv - rest_uv.clip(-kept_uv, kept_uv)
    return deviation.shift_uv + _FOLLOWED_WANDERING * rest_uv


def _by_lead(deviations: Collection[Deviation], name: str) -> dict[str, float]:
    leads = [lead for each in deviations for lead in each.leads]
    values = [value for each in deviations for value in getattr(each, name).tolist()]
    return {leads[i]: values[i] for i in lead_order(leads)}
