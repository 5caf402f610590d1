"""The recent windows in which the ST level has been changed: in each lead, and in all together."""

from collections.abc import Sequence
from math import fsum

from streamer.dsp.windows import WINDOW_S
from streamer.monitor.baseline.episode_course import EDGE_SHARE
from streamer.monitor.baseline.episode_wording import MAIN_SHARE
from streamer.monitor.baseline.thresholds import Thresholds, rms_uv
from streamer.monitor.detectors.debouncer import STALE_S
from streamer.state import FrozenState, State

# Of the pooled threshold: where the run of all leads begins, and what its latest window must have.
_POOLED_EDGE_SHARE, _POOLED_LATEST_SHARE = 0.4, 0.8
_STEADY_S = 20.0  # a lead counts for an episode's extreme once it has been changed for this long
_AVERAGED = 3  # a reported change is the mean of this many windows


class StPoint(FrozenState, tag="st_point/1", frozen=True):
    """One lead in one window: its ST change, and the suspect part as a share of the threshold."""

    at_s: float
    change_uv: float
    share: float


class StWindow(FrozenState, tag="st_window/1", frozen=True):
    """All leads in one window: their ST change, and its suspect part."""

    at_s: float
    change_uv: dict[str, float]
    suspect_uv: dict[str, float]


class StRuns(State, tag="st_runs/1", kw_only=True):
    """`by_lead` holds each lead's latest points since it rose above the edge share, and `onsets_s`
    when it did. `pooled` and `pooled_onset_s` are the same for all leads together."""

    by_lead: dict[str, list[StPoint]] = {}
    onsets_s: dict[str, float] = {}
    pooled: list[StWindow] = []
    pooled_onset_s: float = 0.0

    def all_onsets_s(self) -> list[float]:
        return [*self.onsets_s.values(), *[self.pooled_onset_s] * bool(self.pooled)]

    def stay_empty(self, suspect_uv: dict[str, float], largest: float, pooled_uv: float) -> bool:
        """Tell whether there is no run and a window is too quiet to begin one, as most are.

        `largest` is its largest share of a lead's threshold, and `pooled_uv` the other threshold.
        """
        if self.by_lead or self.pooled or largest >= EDGE_SHARE:
            return False
        # The pooled change is never larger than the plain RMS, which is quicker to find.
        return len(suspect_uv) == 1 or rms_uv(suspect_uv.values()) < _POOLED_EDGE_SHARE * pooled_uv

    def extend_by_lead(self, window: StWindow, thresholds: Thresholds, count: int) -> list[str]:
        """Add a window to each lead's run, which keeps `count`. Return the leads whose run has
        averaged the threshold for that long.

        A run ends when it falls below its edge share, changes sign, or goes unseen for long.
        """
        runs, now_s = self.by_lead, window.at_s
        for lead in [lead for lead, run in runs.items() if now_s - run[-1].at_s > STALE_S]:
            del runs[lead], self.onsets_s[lead]
        lasting = []
        for lead, suspect_uv in window.suspect_uv.items():
            run, share = runs.pop(lead, None), thresholds.share(suspect_uv)
            if abs(share) < EDGE_SHARE:
                self.onsets_s.pop(lead, None)
                continue
            if not run or run[-1].share * share < 0:
                run, self.onsets_s[lead] = [], now_s - WINDOW_S / 2
            run.append(StPoint(now_s, window.change_uv[lead], share))
            del run[:-count]
            runs[lead] = run
            if len(run) >= count and abs(fsum([point.share for point in run])) >= count:
                lasting.append(lead)
        return lasting

    def extend_pooled(self, window: StWindow, thresholds: Thresholds, count: int) -> bool:
        """Do the same for the run of all leads together, and tell whether it has lasted."""
        share = thresholds.pooled_share(window.suspect_uv)
        if share < _POOLED_EDGE_SHARE:
            self.pooled = []
        elif self.pooled and window.at_s - self.pooled[-1].at_s <= STALE_S:
            self.pooled = [*self.pooled, window][-count:]
        else:
            self.pooled, self.pooled_onset_s = [window], window.at_s - WINDOW_S / 2
        if len(self.pooled) < count or share < _POOLED_LATEST_SHARE:
            return False
        # Averaging each lead first cancels noise, and changes that do not keep their direction.
        return thresholds.pooled_share(_lead_means([each.suspect_uv for each in self.pooled])) >= 1

    def recent_uv(self, window: StWindow) -> dict[str, float]:
        """Return the change of every lead in the latest `window`, steadied by those before it."""
        return _lead_means([each.change_uv for each in self.pooled[-_AVERAGED:] or [window]])

    def changed_uv(self, window: StWindow, lasting: list[str]) -> dict[str, int]:
        """Return the change of every lead that is beyond its threshold by now, even if it has not
        lasted. If none has, add those that have changed most."""
        runs = self.by_lead
        changes_uv = {
            lead: round(_mean([point.change_uv for point in runs[lead][-_AVERAGED:]]))
            for lead in window.change_uv
            if lead in lasting or (lead in runs and abs(runs[lead][-1].share) >= 1)
        }
        if lasting:
            return changes_uv
        all_uv = self.recent_uv(window)
        least_uv = MAIN_SHARE * max(map(abs, all_uv.values()))
        return {
            lead: changes_uv.get(lead, round(uv))
            for lead, uv in all_uv.items()
            if lead in changes_uv or abs(uv) >= least_uv
        }

    def onset_s(self, lasting: list[str]) -> float:
        return min([self.onsets_s[lead] for lead in lasting] or [self.pooled_onset_s])

    def steady_uv(self, changes_uv: dict[str, int], lasting: list[str], now_s: float) -> list[int]:
        """Return the changes that count for the episode's extreme. That may have come before the
        change had lasted long enough for an alert."""
        onset_s, found_uv = self.onset_s(lasting), []
        for lead, uv in changes_uv.items():
            if now_s - self.onsets_s.get(lead, onset_s) >= _STEADY_S:
                found_uv.append(uv)
        for lead in lasting:
            run_uv = [point.change_uv for point in self.by_lead[lead]]
            for i in range(len(run_uv) - _AVERAGED):
                found_uv.append(round(fsum(run_uv[i : i + _AVERAGED]) / _AVERAGED))
        return found_uv


def _lead_means(windows_uv: Sequence[dict[str, float]]) -> dict[str, float]:
    """Return the mean of each lead of the last window, over the windows that have it."""
    return {
        lead: _mean([each[lead] for each in windows_uv if lead in each]) for lead in windows_uv[-1]
    }


def _mean(values: list[float]) -> float:
    return fsum(values) / len(values)
