"""The batch processor: it turns work items into work results, for all devices of one worker."""

import logging
import math
from collections.abc import Callable

from streamer.dsp.timing import StageTimer, untimed
from streamer.monitor.settings import Settings
from streamer.protocol.errors import ProtocolError
from streamer.protocol.events import Alert, Hrv, HrvSummary, Result
from streamer.service.messages import Entry, EntryKind, Outbound
from streamer.service.stay_list import forgotten_row
from streamer.service.worker.archive_step import settle_archive, take_outcome
from streamer.service.worker.archiving.requests import SnapshotReply
from streamer.service.worker.device import DeviceProcessor, Milestones, SerialisedEvent
from streamer.service.worker.frame_router import Applied
from streamer.service.worker.loading import load_device
from streamer.service.worker.work import (
    AlertEvidence,
    Count,
    NextWindow,
    Progress,
    Refusal,
    Step,
    WorkItem,
    WorkResult,
    refused_frame_label,
)
from streamer.views.encoding import pack

_log = logging.getLogger(__name__)

_CHANNELS = {Result: "results", Alert: "alerts", Hrv: "hrv", HrvSummary: "hrv"}
_FAILED = Refusal("internal", "the service failed on this message; its log has the cause")

# Which `Milestones` call for a checkpoint when they change, and which for a status. The API waits
# for its command to be committed, and a new status ensures that there is a commit.
_CHECKPOINT_ON = {
    "stay",
    "patient",
    "n_unseen",
    "needs_erasure",
    "has_stale_profile",
    "alert_settings",
}
_STATUS_ON = {
    "stay",
    "ward",
    "is_online",
    "api_commands",
    "n_unseen",
    "has_backfill",
    "alert_settings",
}


class BatchProcessor:
    """The devices that one worker has loaded. It does no I/O.

    `on_progress` is called before each step, so that a crash can be traced to its cause.
    """

    def __init__(
        self,
        settings: Settings,
        timer: StageTimer = untimed,
        on_progress: Callable[[Progress], object] = lambda _: None,
    ) -> None:
        self._settings = settings
        self._timer = timer
        self._on_progress = on_progress
        self._devices: dict[str, DeviceProcessor] = {}

    def process(self, item: WorkItem) -> WorkResult:
        """Apply a work item. A bad entry or checkpoint affects only its own device."""
        reached = item.entries[-1].seq if item.entries else item.done
        result = WorkResult(device=item.device, done=max(item.done, reached))
        was_loaded = item.device in self._devices
        device = self._devices.pop(item.device) if was_loaded else self._load(item, result)

        before, archive, work = device.milestones(), device.archive, item.archive
        if archive and work:
            archive.begin(work, item.entries[0].at if item.entries else work.now)
        for entry in item.entries:
            self._on_progress(Progress(Step.APPLYING, item.device, entry.seq))
            for event in device.record(device.end_pause(entry), entry):
                _add_event(result, event, entry.seq, device.stay)
            _apply(device, entry, result, is_replay=entry.seq <= item.done)
        result.receipts = device.take_receipts()
        if work:
            take_outcome(device, work, result)
        after = device.milestones()
        changed = _changed(before, after)
        stay_rows = device.patients.take_stay_rows()
        result.rows += stay_rows
        if result.erased_stays:
            _leave_out_erased(result)

        # Every alert is committed with a checkpoint. No alert then depends on a replay, which
        # could turn out differently after an upgrade or a change of settings.
        has_alerts = any(message.channel == "alerts" for message in result.messages)
        is_erasing = any(entry.kind == EntryKind.ERASE for entry in item.entries)
        must_save = bool(item.wants_checkpoint or result.damage or changed & _CHECKPOINT_ON)
        must_save = must_save or has_alerts or is_erasing or bool(stay_rows)
        has_work_left = False
        if archive and work:
            result.archive, must_save = settle_archive(device, work, before, must_save)
            has_work_left = archive.buffer.has_files or result.archive.job_due_at is not None
        if must_save:
            self._on_progress(Progress(Step.SAVING, item.device, item.done))
            result.checkpoint = device.checkpoint()
        if reached >= item.done or has_alerts:
            result.summary = device.summary(has_work_left)
            has_news = result.messages or changed & _STATUS_ON or (work and work.outcome)
            if item.wants_status or has_news:
                result.status = device.status()
        if result.messages and not result.refusals and item.entries:
            result.next_window = _next_window(device, item.entries[-1], result)
        if item.wants_view:
            self._on_progress(Progress(Step.VIEWING, item.device, item.done))
            result.view = _make_view(device)
        if item.wants_snapshot:
            job = archive.planner.next_job(device.situation(work.now)) if archive and work else None
            result.snapshot = SnapshotReply(device.snapshot(), job)

        ends_in_forget = bool(item.entries) and item.entries[-1].kind == EntryKind.FORGET
        result.is_forgotten = ends_in_forget and after.stay == reached
        if result.is_forgotten and device.patients.has_listed_stays:
            result.rows.append(forgotten_row(item.device, item.entries[-1].at))
        # An offline device need not stay in memory if its checkpoint is up to date.
        is_saved = bool(result.checkpoint) or not (was_loaded or item.entries)
        result.is_loaded = (after.is_online or not is_saved) and not item.unload
        if result.is_loaded:
            self._devices[item.device] = device
        return result

    def _load(self, item: WorkItem, result: WorkResult) -> DeviceProcessor:
        self._on_progress(Progress(Step.RESTORING, item.device, item.done))
        device, result.damage, events = load_device(item, self._settings, self._timer)
        device.use_archive(item.archive is not None)
        for event in device.record(list(events), None):
            _add_event(result, event, cause=0, stay=device.stay)
        return device


def _changed(before: Milestones, after: Milestones) -> set[str]:
    if before == after:
        return set()
    return {name for name in Milestones._fields if getattr(before, name) != getattr(after, name)}


def _next_window(device: DeviceProcessor, last: Entry, result: WorkResult) -> NextWindow | None:
    session, summary = device.live_session, result.summary
    is_accepted = summary and summary.last_frame == last.seq and not summary.is_ending
    if not (is_accepted and session and session.analysed_s == session.received_s):
        return None
    has_result = any(message.channel == "results" for message in result.messages)
    if not has_result or (window_s := session.next_window_s) is None:
        return None
    window_index = math.floor(window_s * session.fs_hz) - 1  # early, however it is rounded
    next_index, offset = session.reorder_buffer.next_index, session.offset
    return NextWindow(next_index - offset, window_index - offset, session.n_leads)


def _leave_out_erased(result: WorkResult) -> None:
    """Only the end of an erased stay's alerts is still published, so that no consumer keeps one
    open."""
    result.messages = [
        message
        for message in result.messages
        if message.stay not in result.erased_stays or message.channel == "alerts"
    ]


def _apply(device: DeviceProcessor, entry: Entry, result: WorkResult, is_replay: bool) -> None:
    """Apply one entry, and add its output to the result. A replay adds only its alerts."""
    alerts_before, stay = device.open_alerts, device.stay
    refusal = _FAILED if entry.kind == EntryKind.SKIPPED else None
    events: list[SerialisedEvent] | None  # None for a duplicate
    applied = Applied(None)
    try:
        try:
            applied = device.apply(entry)
        except ProtocolError as error:
            if not (entry.is_redelivered and error.code == "finished_session"):
                refusal = Refusal(error.code, error.message)
                applied = Applied(device.report_refusal(entry))
        events = None if applied.events is None else device.record(applied.events, entry)
    except Exception:
        _log.exception("the analysis of one device failed")
        events, refusal = device.record(device.recover(alerts_before), entry), _FAILED
    for event in events or []:
        # What a change of patient clears is the last patient's, and what it raises the next one's.
        is_raised = isinstance(event.event, Alert) and event.event.state == "raised"
        if isinstance(event.event, Alert) or not is_replay:
            own_stay = device.stay if is_raised else stay
            _add_event(result, event, entry.seq, own_stay if applied.stay is None else applied.stay)
    result.erased_stays.update(applied.erased_stays)
    rows, reviews = device.commands.take_records()
    if is_replay:
        return
    result.rows += rows
    result.reviews += reviews
    result.backfill_bytes += len(entry.payload) * applied.is_backfill
    if refusal:
        result.refusals.append(refusal)
    result.refusals += [Refusal(error.code, error.message) for error in applied.errors]
    if entry.kind in (EntryKind.FRAME, EntryKind.SKIPPED):
        label = "duplicate" if events is None else "backfill" if applied.is_backfill else "accepted"
        result.counts.append(
            Count("frames", refused_frame_label(refusal.code) if refusal else label)
        )


def _add_event(result: WorkResult, serialised: SerialisedEvent, cause: int, stay: int) -> None:
    event, text, evidence = serialised
    result.messages.append(Outbound(result.device, _CHANNELS[type(event)], text, cause, stay))
    if isinstance(event, Result):
        result.counts.append(Count("windows", "ok" if event.quality.ok else "poor"))
    elif isinstance(event, Alert) and event.state == "raised":
        result.counts.append(Count("alerts", event.kind))
        if evidence:
            is_clinical = event.severity != "technical"
            result.evidence.append(AlertEvidence(event.id, is_clinical, pack(evidence)))
    elif isinstance(event, Alert) and event.state == "cleared":
        result.cleared_alert_ids.append(event.id)


def _make_view(device: DeviceProcessor) -> str:
    """Looking at a patient must not be able to stop the worker."""
    try:
        return device.view()
    except Exception:
        _log.exception("the view of one device failed")
        return ""
