"""One job on late signal: a second monitor replays it, together with the signal around it."""

from contextlib import suppress
from dataclasses import replace

from streamer.archive import ranges
from streamer.archive.buffer import monitor_file
from streamer.archive.reader import StayReader
from streamer.dsp.windows import LOOK_AHEAD_S
from streamer.monitor.monitor import Monitor
from streamer.protocol.control import Command
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Event, Result
from streamer.protocol.frames import Frame
from streamer.service.backfill import saved_monitors
from streamer.service.backfill.episodes import Episode, Episodes
from streamer.service.backfill.jobs import (
    SETTLE_S,
    SLICE_S,
    LateSignalJob,
    Outcome,
    Resumption,
    Surroundings,
)
from streamer.service.backfill.stored_frames import stored_frames
from streamer.state import StateError
from streamer.views.recorder import ViewRecorder

_LEAD_IN_S = 300.0  # of earlier signal, for a monitor that was saved long before or not at all
_LONGEST_LEAD_IN_S = 1200.0
_SAVE_EVERY_S = 300.0


class Replay:
    """It starts from the monitor that was saved last before the job's signal, or else a new one."""

    def __init__(self, job: LateSignalJob, around: Surroundings, reader: StayReader) -> None:
        self._job, self._around, self._reader = job, around, reader
        self._outcome = Outcome(job=job)
        self._late: list[ranges.Range] = []
        self._until = job.start
        self._has_begun = False
        self._monitor, saved = self._restore()
        self._recorder = ViewRecorder(self._monitor)
        self._monitor_key = saved and saved.key
        self._saved_index = self._index = self._at(saved.header.at_s) if saved else 0
        if job.start - self._index > self._at(_LONGEST_LEAD_IN_S if saved else _LEAD_IN_S):
            self._index = job.start - self._at(_LEAD_IN_S)
        carried = saved.header.episodes if saved else None
        self._has_had_late_signal = carried is not None
        if carried is None:
            clinical = (each for each in self._monitor.open_alerts if each.severity != "technical")
            carried = [Episode(changes=[self._as_raised(each)], was_live=True) for each in clinical]
        self._episodes = Episodes(job, around.known_alerts, carried)
        self._episodes.reached_s, self._outcome.alerts = (
            self._index / job.fs_hz,
            self._episodes.found,
        )

    def run(self) -> Outcome:
        job, outcome, conditions = self._job, self._outcome, self._job.conditions
        due_end, pushed = job.due[-1][1] if job.due else job.start, 0
        for frame, is_late in stored_frames(self._reader, job, self._index, conditions.end):
            if conditions.is_uploading and frame.index > self._index >= due_end:
                break  # this gap is about to be filled
            if (
                self._index > job.start
                and self._index >= self._until
                and not self._episodes.has_news
            ):
                outcome.reached = self._index
                return outcome
            if pushed >= self._at(SLICE_S):
                outcome.has_more = True
                break
            self._push(frame, is_late)
            pushed += len(frame.samples_uv) * (frame.index >= job.start)

        outcome.reached = self._index if outcome.has_more else max(self._index, due_end, job.start)
        is_paused = outcome.has_more or conditions.is_uploading
        if is_paused or not conditions.is_over or conditions.live_may_raise:
            self._save_monitor()
            outcome.resumption = Resumption(outcome.reached, self._until, self._monitor_key)
        live = self._monitor.live_session
        if not is_paused and live and live.name == job.session:
            end = live.signal_time(live.received_s)
            self._take(self._monitor.finish() if conditions.is_over else [])
            self._episodes.report_open(end.at_s, end.time)
        return outcome

    def _at(self, seconds: float) -> int:
        return round(seconds * self._job.fs_hz)

    def _restore(self) -> tuple[Monitor, saved_monitors.SavedMonitor | None]:
        job, around = self._job, self._around
        near = (r for r in job.resumptions if 0 <= job.start - r.index <= self._at(SETTLE_S))
        preferred = next((each.monitor_key for each in near), None)
        for saved in saved_monitors.find(
            self._reader, job.session, job.start / job.fs_hz, preferred
        ):
            with suppress(StateError):
                return Monitor.restore(saved.saved, around.settings), saved
        monitor = Monitor(around.device, around.settings)
        monitor.set_profile(job.profile)
        with suppress(ProtocolError):  # the service's own limits may have crossed them since
            monitor.execute(Command("set_limits", limits=vars(job.limits)))
        return monitor, None

    def _as_raised(self, alert: Alert) -> Alert:
        onset_s = alert.onset_s if alert.session == self._job.session else 0.0
        return replace(alert, state="raised", onset_s=onset_s)

    def _push(self, frame: Frame, is_late: bool) -> None:
        job, first, end = self._job, frame.index, frame.end_index
        if not self._has_begun:
            self._monitor.replay_as(job.session, frame)
        if job.start <= self._index < self._until:
            self._until += first - self._index  # a gap is no signal to settle on
        for resumption in job.resumptions:
            if self._index <= resumption.index < end:
                self._until = max(self._until, resumption.until + first - self._index)
        if ranges.count(job.due, first, end):
            self._until = end + self._at(SETTLE_S)
        if is_late:
            ranges.add(self._late, first, end)
            self._has_had_late_signal = True
        else:
            self._episodes.count_live_signal(frame.duration_s)
        self._has_begun, self._index = True, end
        self._episodes.reached_s = end / job.fs_hz
        self._take(self._monitor.push(frame))

    def _take(self, events: list[Event]) -> None:
        evidence, outcome = self._recorder.take_alert_evidence(), self._outcome
        for event in events:
            if isinstance(event, Alert):
                self._episodes.add(event, evidence.pop(event.id, None), self._has_had_late_signal)
            elif isinstance(event, Result) and self._is_completed(event):
                outcome.results.append(event)
                if not ranges.missing(self._late, self._at(event.start_s), self._at(event.end_s)):
                    outcome.tally.add(event)

    def _is_completed(self, result: Result) -> bool:
        """Tell whether a window is new or has gained signal since anyone last reported it."""
        job, first, end = self._job, self._at(result.start_s), self._at(result.end_s)
        reach = end + self._at(LOOK_AHEAD_S)
        is_new = ranges.count(job.due, first, reach) or any(
            first < each.index < reach for each in job.resumptions
        )
        has_late_signal = ranges.count(self._late, first, end) or self._is_before_replay(first)
        return bool(is_new and (has_late_signal or result.end_s > job.reported_s))

    def _is_before_replay(self, first: int) -> bool:
        """Tell whether a window began in signal that only an earlier job has seen come late."""
        return first < self._saved_index and any(
            each.until - self._at(SETTLE_S) > first for each in self._job.resumptions
        )

    def _save_monitor(self) -> None:
        job, around = self._job, self._around
        if self._has_begun and self._index - self._saved_index >= self._at(_SAVE_EVERY_S):
            at_s = self._index / job.fs_hz
            header = saved_monitors.MonitorHeader(
                at_s=at_s, episodes=[*self._episodes.open.values()]
            )
            record = saved_monitors.to_record(header, self._monitor.save())
            file = monitor_file(around.device, job.stay, job.session, at_s, around.now, record)
            self._outcome.saved_monitor, self._monitor_key = file, file.key
