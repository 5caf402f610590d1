"""What to do about the device that a worker was busy with when it died or hung.

A worker can die for reasons of its own, such as a lack of memory. So nothing is discarded until
it has died three times in a row at the same step of the same device.
"""

import logging
import time

from streamer.service.scheduling.queue import DeviceQueue, RenderedView
from streamer.service.store import Log
from streamer.service.worker.work import Progress, Step

_log = logging.getLogger(__name__)

_ATTEMPTS = 3
_PAUSE_S = 60.0
_REFUSE_VIEWS_S = 600.0


async def handle_crash(queue: DeviceQueue, progress: Progress, log: Log) -> None:
    """Count a crash against a device, and remove its cause if it keeps happening."""
    record, now = queue.crashes, time.monotonic()
    record.repeats = record.repeats + 1 if progress == record.last else 1
    record.last = progress

    if progress.step is Step.VIEWING:
        _log.error("a device's view crashes its worker, and is refused for %g s", _REFUSE_VIEWS_S)
        record.views_refused_until = now + _REFUSE_VIEWS_S
        if queue.view_request:
            queue.view_request.set_result(RenderedView(queue.summary.version, None))
            queue.view_request = None
    elif progress.step is Step.APPLYING and progress.seq != record.skipped_seq:
        # A device that has had a poison entry before gets one attempt, and then waits, so that it
        # cannot keep the worker's other devices from being analysed.
        if record.skipped_seq:
            record.paused_until = now + _PAUSE_S
        if record.skipped_seq or record.repeats >= _ATTEMPTS:
            _log.error("entry %d of the log crashes its worker, and is skipped", progress.seq)
            await log.skip(queue.device, progress.seq)
            record.skipped_seq, record.repeats = progress.seq, 0
    elif record.repeats >= _ATTEMPTS:
        # The state cannot be restored or saved, or fails even on a skipped entry.
        if record.is_checkpoint_poison:  # starting afresh has not helped
            record.paused_until = now + _PAUSE_S
        _log.error("a device's state crashes its worker, so the device starts afresh")
        record.is_checkpoint_poison = True
