"""Planning one device's jobs for the backfill process, and recording what they have done."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from streamer.archive import ranges
from streamer.monitor.session import Session
from streamer.protocol.control import Profile
from streamer.protocol.events import Alert
from streamer.service.backfill.jobs import (
    SETTLE_S,
    STRIPS_AFTER_S,
    STRIPS_BEFORE_S,
    Conditions,
    Job,
    LateSignalJob,
    Outcome,
    SymptomJob,
    strips_range,
)
from streamer.service.worker.archiving.late_signal import LateSignal
from streamer.service.worker.archiving.state import ArchiveState, Mark
from streamer.service.worker.stays import Stay

MOST_MARKS = 100

_MOST_IDLE = 16  # sessions whose analysis could go on, if more of their signal came
_STRIPS_AGAIN_S = 5.0
_UNPLACED_S = 3600.0  # a mark in no live session is looked for this long, as live signal comes in


class Situation(NamedTuple):
    """`live` is the monitor's live session. `open_alerts` are the retrospective ones.
    `held_symptoms` are the ids of those that wait for a pause to end."""

    now: float
    live: Session | None
    is_online: bool
    open_alerts: Sequence[Alert]
    held_symptoms: Collection[str] = ()


class Planner:
    def __init__(self, state: ArchiveState, stays: Sequence[Stay]) -> None:
        self._state = state
        self._stays = stays

    @property
    def is_idle(self) -> bool:
        """Whether there is neither late signal nor a symptom to look after."""
        return not (self._state.late or self._state.marks)

    @property
    def waiting_s(self) -> float:
        """How much late signal is not analysed yet."""
        late = self._state.late
        return sum((end - first) / each.fs_hz for each in late for first, end in each.due)

    def is_following(self, live_session: str, alert: Alert) -> bool:
        """Tell whether a later job may still see a retrospective alert's episode end."""
        late = self._state.find_late(self._stays[-1].number, alert.session)
        return late is not None and bool(late.due or alert.session == live_session)

    def next_due_at(self, situation: Situation) -> float | None:
        return min((due_at for due_at, _ in self._due(situation)), default=None)

    def next_job(self, situation: Situation) -> Job | None:
        """Return the job that has been due for longest. A symptom's strips go first."""
        due = [each for each in self._due(situation) if each[0] <= situation.now]
        if not due:
            return None
        _, chosen = min(due, key=lambda each: (isinstance(each[1], LateSignal), each[0]))
        return self._late_job(chosen, situation) if isinstance(chosen, LateSignal) else chosen

    def apply(self, outcome: Outcome, now: float) -> None:
        state, job = self._state, outcome.job
        if isinstance(job, SymptomJob):
            for mark in state.marks:
                if mark.alert.id == job.alert.id:
                    mark.n_stored, mark.made_at = job.n_stored, now
            first, end = strips_range(job.at_s, job.fs_hz)
            if job.n_stored >= end - first or outcome.has_failed:
                state.marks = [mark for mark in state.marks if mark.alert.id != job.alert.id]
        elif isinstance(job, LateSignalJob) and (late := state.find_late(job.stay, job.session)):
            before_s = self.waiting_s
            late.apply(job, outcome, now)
            if job.stay == self._stays[-1].number:
                state.filled_s += before_s - self.waiting_s
            idle = [each for each in state.late if not each.due and each.resumptions][-_MOST_IDLE:]
            state.late = [each for each in state.late if each.due or each in idle]

    def _due(self, situation: Situation) -> Iterator[tuple[float, LateSignal | SymptomJob]]:
        for late in self._state.late:
            if (due_at := late.due_at(self._conditions(late, situation))) is not None:
                yield due_at, late
        for mark in self._state.marks:
            if mark.needs_late_signal or mark.alert.id in situation.held_symptoms:
                continue
            job, live = self._symptom_job(mark), situation.live
            if job and job.n_stored > mark.n_stored:
                first, end = strips_range(job.at_s, job.fs_hz)
                yield mark.made_at + _STRIPS_AGAIN_S * (job.n_stored < end - first), job
            elif job and live and live.name == job.session:
                mark.needs_late_signal = live.analysed_s > job.at_s + STRIPS_AFTER_S
            elif live and situation.is_online:
                mark.needs_late_signal = situation.now - mark.made_at > _UNPLACED_S

    def _conditions(self, late: LateSignal, situation: Situation) -> Conditions:
        known, live = self._state.find(late.session), situation.live
        is_present = late.stay == self._stays[-1].number
        is_live = is_present and live is not None and live.name == late.session
        is_over = not is_present or bool(
            known and (known.end == known.final_index or (known.live and not is_live))
        )
        is_watched = is_present and situation.is_online and live is not None
        return Conditions(
            end=max(late.end, known.end + known.offset if known else 0),
            is_uploading=late.is_uploading(situation.now),
            is_over=is_over,
            live_may_raise=is_watched and (is_live or self._live_for_s(live) < SETTLE_S),
        )

    def _live_for_s(self, live: Session | None) -> float:
        known = self._state.sessions.get(live.source) if live else None
        if not (known and known.live):
            return 0.0
        return (known.offset + known.live[-1].end - known.live[-1].first) / known.fs_hz

    def _late_job(self, late: LateSignal, situation: Situation) -> LateSignalJob:
        known, conditions = self._state.find(late.session), self._conditions(late, situation)
        is_present, live = late.stay == self._stays[-1].number, situation.live
        is_elsewhere = situation.is_online and live is not None and live.name != late.session
        own = [
            each for each in situation.open_alerts if is_present and each.session == late.session
        ]
        return LateSignalJob(
            stay=late.stay,
            session=late.session,
            fs_hz=late.fs_hz,
            profile=self._stay(late.stay).profile,
            limits=self._stay(late.stay).limits,
            due=list(late.due),
            resumptions=list(late.resumptions),
            conditions=conditions,
            reported_s=known.reported_s if known else 0.0,
            open_alerts=own,
            must_clear=not is_present or is_elsewhere,
        )

    def _symptom_job(self, mark: Mark) -> SymptomJob | None:
        state = self._state
        if mark.unix_s is not None:
            place = state.locate(mark.unix_s, STRIPS_BEFORE_S)
        else:
            place = (
                (state.sessions[mark.session], mark.index)
                if mark.session in state.sessions
                else None
            )
        if place is None:
            return None
        known, index = place
        at_s = (index + known.offset) / known.fs_hz
        first, end = strips_range(at_s, known.fs_hz)
        parts = [each for each in state.sessions.values() if each.name == known.name]
        return SymptomJob(
            stay=mark.stay,
            session=known.name,
            fs_hz=known.fs_hz,
            profile=self._stay(mark.stay).profile,
            alert=mark.alert,
            at_s=at_s,
            n_stored=sum(ranges.count(p.stored, first - p.offset, end - p.offset) for p in parts),
        )

    def _stay(self, number: int) -> Stay:
        found = (each for each in self._stays if each.number == number)
        return next(found, None) or Stay(number=number, began_at=0.0, profile=Profile())
