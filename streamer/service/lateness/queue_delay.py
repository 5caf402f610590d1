"""How long each device's messages wait between the log and the end of their analysis."""

from collections.abc import Iterable
from dataclasses import dataclass

from streamer.service.scheduling.queue import DeviceQueue

# More than 16 leads at 2,000 Hz in 32 bits, so no device sends this much in real time.
_UPLOAD_BYTES_PER_S = 150_000
_SHORTEST_UPLOAD_S = 10.0
_PROMPT_S = 2.0


@dataclass(slots=True)
class _Progress:
    """A device at the last measurement. `done` last rose at the monotonic time `served_at`."""

    done: int
    last_message_at: float
    served_at: float
    is_uploading: bool = False


class QueueDelay:
    """Call `measure` about once a second.

    A device that sends faster than real time builds a queue of its own, however much CPU is free.
    So until it has caught up, only the time for which it gets no turn at all counts.
    """

    def __init__(self) -> None:
        self._progress: dict[str, _Progress] = {}
        self._measured_at = 0.0

    def measure(
        self, queues: Iterable[DeviceQueue], now: float, unix_now: float
    ) -> dict[str, float]:
        """Return the delay in seconds of each device that has any."""
        known, self._progress, delays_s = self._progress, {}, {}
        for queue in queues:
            summary, wait_s = queue.summary, _wait_s(queue, now) if queue.waiting else 0.0
            progress = self._progress[summary.device] = known.get(summary.device) or _Progress(
                summary.done, summary.last_message_at, now - wait_s
            )
            if summary.done != progress.done or not wait_s:
                progress.done, progress.served_at = summary.done, now
            if summary.last_message_at != progress.last_message_at:
                # This message was in the log at the last measurement, and not yet analysed. That
                # shows a wait that no queue does: in a cluster's log, or across a restart. But
                # a frame that was held has waited on purpose.
                progress.last_message_at = summary.last_message_at
                if summary.last_frame != queue.last_held_seq:
                    wait_s = max(wait_s, self._measured_at - summary.last_message_at)
            progress.is_uploading = wait_s > _PROMPT_S and (
                progress.is_uploading or _holds_upload(queue, wait_s)
            )
            if delay_s := now - progress.served_at if progress.is_uploading else wait_s:
                delays_s[summary.device] = delay_s
        self._measured_at = unix_now
        return delays_s


def _wait_s(queue: DeviceQueue, now: float) -> float:
    """Entries that are only replayed have had their results, so nobody waits for them. A device
    that is paused for crashing its worker waits for another reason than CPU."""
    for entry in queue.waiting:
        if entry.seq > queue.summary.done:
            return 0.0 if queue.is_paused else now - entry.arrived
    return 0.0


def _holds_upload(queue: DeviceQueue, wait_s: float) -> bool:
    """Tell whether more waits than a live device could have sent. One entry's size stands for all,
    since adding them up would cost most just when CPU is short."""
    waiting = queue.waiting
    size = len(waiting) * waiting[len(waiting) // 2].size if waiting else 0
    return size > _UPLOAD_BYTES_PER_S * max(wait_s, _SHORTEST_UPLOAD_S)
