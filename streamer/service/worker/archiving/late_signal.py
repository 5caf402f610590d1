"""The late signal of one session and one stay that is still to be analysed, and when to do so."""

from streamer.archive import ranges
from streamer.service.backfill.jobs import Conditions, LateSignalJob, Outcome, Resumption
from streamer.state import State

_QUIET_S = 3.0  # an upload counts as finished after this long without a late frame
_LONGEST_WAIT_S = 15.0
_RESUME_S = 20.0
_CATCHING_UP = 1.5  # an upload brings at least this many seconds of signal a second


class LateSignal(State, tag="late_signal/1", kw_only=True):
    """Positions are those of the results. `brought_s` of signal have come from `first_at` to
    `last_at`, since nothing was `due`.

    The last job ended at `analysed_at`, under these `conditions`, or with None if it had more to
    do. Its resumptions need another job only when the conditions change.
    """

    stay: int
    session: str
    fs_hz: float
    due: list[ranges.Range] = []
    resumptions: list[Resumption] = []
    end: int = 0
    first_at: float = 0.0
    last_at: float = 0.0
    brought_s: float = 0.0
    analysed_at: float = 0.0
    conditions: Conditions | None = None

    def add(self, first: int, end: int, arrived: float) -> None:
        if not self.due:
            self.first_at, self.brought_s = arrived, 0.0
        ranges.add(self.due, first, end)
        self.end, self.last_at = max(self.end, end), arrived
        self.brought_s += (end - first) / self.fs_hz

    def is_uploading(self, now: float) -> bool:
        is_fast = self.brought_s > _CATCHING_UP * (now - self.first_at)
        return is_fast and now - self.last_at < _QUIET_S

    def due_at(self, conditions: Conditions) -> float | None:
        """Return the Unix time at which a job should run, or None if it would find nothing new."""
        if self.due:
            return min(self.last_at + _QUIET_S, self.first_at + _LONGEST_WAIT_S)
        last = self.conditions
        if last is None or last.is_uploading:
            return self.last_at + _QUIET_S
        if last == conditions:
            return None
        has_settled = any(last.end < each.until <= conditions.end for each in self.resumptions)
        return self.analysed_at + (_QUIET_S if has_settled or conditions.is_over else _RESUME_S)

    def apply(self, job: LateSignalJob, outcome: Outcome, now: float) -> None:
        reached = outcome.reached
        analysed = [(first, min(end, reached)) for first, end in job.due if first < reached]
        self.due = ranges.without(self.due, analysed)
        later = [each for each in self.resumptions if each.index > reached]
        self.resumptions = [*filter(None, [outcome.resumption]), *later]
        self.conditions = None if outcome.has_more or later else job.conditions
        self.analysed_at = now
