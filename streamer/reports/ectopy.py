"""Ectopic beats of one class: how many stand alone, in pairs and in runs, and the longest run."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from streamer.reports.windows import Moment, Window
from streamer.views.rhythm_tally import LONGEST_RUN_RR_S, RUN_BEATS


@dataclass(frozen=True)
class Run:
    """One or more ectopic beats in a row. `is_clear` if the first has good signal around it."""

    first: Moment
    beats: int
    duration_s: float
    is_clear: bool

    @property
    def rate_bpm(self) -> float | None:
        return 60 * (self.beats - 1) / self.duration_s if self.duration_s else None


class Ectopy:
    """Takes each counted beat once, in order. `label` is the class to follow, and an interval of
    `longest_rr_s` or more ends a run."""

    def __init__(self, label: str, longest_rr_s: float = LONGEST_RUN_RR_S) -> None:
        self._label, self._longest_rr_s = label, longest_rr_s
        self._run: Run | None = None
        self.singles = self.couplets = self.runs = 0
        self.longest: Run | None = None

    def add(self, window: Window, beats: Iterable[tuple[float, str]]) -> None:
        for r_s, label in beats:
            if label == self._label:
                self._extend(window, r_s)
            else:
                self._run = None

    def _extend(self, window: Window, r_s: float) -> None:
        run, result = self._run, window.result
        if (
            run
            and run.first.session == result.session
            and r_s - run.first.at_s - run.duration_s < self._longest_rr_s
        ):
            run = replace(run, beats=run.beats + 1, duration_s=r_s - run.first.at_s)
        else:
            is_clear = result.quality.ok and not result.quality.bad_leads
            run = Run(window.moment(r_s), 1, 0.0, is_clear)
        # A run that grows moves from one count to the next.
        self.singles += (run.beats == 1) - (run.beats == 2)
        self.couplets += (run.beats == 2) - (run.beats == RUN_BEATS)
        self.runs += run.beats == RUN_BEATS
        self._run, longest = run, self.longest
        if longest is None or (run.beats, run.is_clear) > (longest.beats, longest.is_clear):
            self.longest = run
