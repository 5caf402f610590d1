"""The archive's part of a work item, after its entries have been applied."""

import logging

from streamer.service.worker.archiving.requests import ArchiveReply, ArchiveWork
from streamer.service.worker.device import DeviceProcessor, Milestones
from streamer.service.worker.late_output import NOT_ANALYSED, apply_outcome
from streamer.service.worker.work import WorkResult

_log = logging.getLogger(__name__)


def take_outcome(device: DeviceProcessor, work: ArchiveWork, result: WorkResult) -> None:
    """A fault in backfill must not be able to stop the worker."""
    try:
        if work.outcome:
            apply_outcome(device, work.outcome, work.now, result)
    except Exception:
        _log.exception("the outcome of one device's backfill could not be applied")
        result.refusals.append(NOT_ANALYSED)


def settle_archive(
    device: DeviceProcessor, work: ArchiveWork, before: Milestones, must_save: bool
) -> tuple[ArchiveReply, bool]:
    """Make the files that are due. Return the reply, and whether a checkpoint must follow.

    When the signal ends or changes hands, nothing more will join it, so it all becomes files.
    """
    archive = device.archive
    assert archive
    must_save = must_save or bool(work.outcome) or archive.can_take_again(work)
    is_complete = device.has_signal_ended(before) or (must_save and not device.is_online)
    archive.close_files("all" if is_complete else work.closing, work.now)
    if must_save:
        archive.before_checkpoint(work)
    dropped_s, archive.archiver.dropped_s = archive.archiver.dropped_s, 0.0
    files, planner = archive.buffer.take_new_files(), archive.planner
    if planner.is_idle:
        return ArchiveReply(files, None, 0.0, dropped_s), must_save
    due_at = planner.next_due_at(device.situation(work.now))
    return ArchiveReply(files, due_at, planner.waiting_s, dropped_s), must_save
