"""What the passing of time means for devices: checkpoints, pauses, silence and expiry.

A decision that changes a device's output is written to the log as an entry. So it waits behind
the frames that came first, and a replay repeats it.
"""

import json
import math
import time
from collections.abc import Callable, Iterable

from streamer.monitor.ordering import REORDER_S
from streamer.protocol.alert_kinds import DEVICE_SILENT, severity_of
from streamer.protocol.events import DAY_S
from streamer.service.config import ServiceConfig
from streamer.service.messages import EntryKind
from streamer.service.scheduling.queue import ARCHIVE_AHEAD_S, DeviceQueue
from streamer.service.scheduling.registry import DeviceRegistry

Submit = Callable[[str, str, bytes], int]
"""Sends an entry (device, kind, payload) to the log, and returns a lower bound on its `seq`."""


def run_timers(
    config: ServiceConfig,
    registry: DeviceRegistry,
    queues: Iterable[DeviceQueue],
    submit: Submit,
    since: float,
    until: float,
) -> bool:
    """Act on whatever is due for these devices.

    Silence counts only from `since` to `until`, the span of monotonic time in which messages are
    known to have been getting through. Return whether a device would count as silent if `until`
    were now. The caller should then check that the broker is still there.
    """
    now, unix_now = time.monotonic(), time.time()
    expired_at = unix_now - config.keep_days * DAY_S
    shortest_limit_s = min(config.silent_s, REORDER_S)
    recently, should_check_broker = max(now, until) - shortest_limit_s, False
    for queue in queues:
        if now < queue.timers_due_at and not queue.wants_checkpoint:
            continue
        checkpoint_in_s, requests = queue.checkpoint_due_at - now, queue.archive
        is_window_near = now < queue.held.due_at  # its work item will take any request along
        queue.wants_checkpoint |= checkpoint_in_s <= 0 and not (is_window_near and requests.closing)
        if config.archive and not requests.has_closed and checkpoint_in_s <= ARCHIVE_AHEAD_S:
            requests.closing, requests.has_closed = requests.closing or "due", True
        has_work = queue.wants_checkpoint or requests or queue.held.entries
        if (has_work and not is_window_near) or queue.crashes.paused_until:
            registry.schedule(queue)
        summary = queue.summary
        if (summary.paused_until or math.inf) <= unix_now and not queue.has_timer_entry:
            payload = json.dumps(summary.paused_until).encode()
            queue.timer_seq = submit(queue.device, EntryKind.PAUSE_END, payload)
        is_awaited = _is_awaited(queue)
        queue.awaited_since = (queue.awaited_since or now) if is_awaited else None
        is_sending = summary.is_online and max(queue.last_frame_arrived, since) > recently
        if is_sending or queue.has_timer_entry or queue.needs_repair:
            continue
        if summary.is_online or is_awaited:
            limit_s = shortest_limit_s if summary.is_ending else config.silent_s
            if (silent_s := _silent_s(queue, since, until)) >= limit_s:
                is_silent = silent_s >= config.silent_s
                kind = EntryKind.SILENCE if is_silent else EntryKind.SESSION_TIMEOUT
                payload = json.dumps([summary.last_frame, silent_s]).encode()
                queue.timer_seq = submit(queue.device, kind, payload)
                queue.silence_reported_at = summary.last_message_at if is_silent else None
            else:
                should_check_broker |= _silent_s(queue, since, now) >= limit_s
        elif summary.last_message_at < expired_at and _may_be_forgotten(queue):
            queue.timer_seq = submit(queue.device, EntryKind.FORGET, b"")
    return should_check_broker


def _is_awaited(queue: DeviceQueue) -> bool:
    """Tell whether a patient is admitted to a device that is not sending, and nobody knows yet."""
    summary = queue.summary
    if summary.is_online or summary.patient is None or DEVICE_SILENT.name in summary.open_kinds:
        return False
    return queue.silence_reported_at != summary.last_message_at  # if they are equal, it is muted


def _silent_s(queue: DeviceQueue, since: float, until: float) -> float:
    """An entry that is still waiting may be a frame, so silence counts only up to its arrival."""
    known_until = min(until, queue.waiting[0].arrived) if queue.waiting else until
    return known_until - max(queue.last_frame_arrived, since, queue.awaited_since or 0.0)


def _may_be_forgotten(queue: DeviceQueue) -> bool:
    is_technical = (severity_of(kind) == "technical" for kind in queue.summary.open_kinds)
    return queue.is_caught_up and not queue.summary.has_work_left and all(is_technical)
