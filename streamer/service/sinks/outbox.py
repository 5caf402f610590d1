"""The outbox: it gives each outbound message to every sink that accepts it."""

import logging
import time
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

from streamer.service.messages import DURABLE_CHANNELS, Outbound, RoutedMessage
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until, until_first_ends
from streamer.service.sinks.base import Sink
from streamer.service.sinks.delivery import SinkQueue
from streamer.service.sinks.error_limiter import ErrorLimiter
from streamer.service.sinks.receipt_pacer import ReceiptPacer

_log = logging.getLogger(__name__)

_LONGEST_DEVICE_NAME = 256


class Copy(NamedTuple):
    """One sink's copy of a message, before it is stored."""

    route: str
    message: Outbound

    def to_stored(self) -> RoutedMessage:
        message = self.message
        return RoutedMessage(message.device, self.route, message.payload, message.stay)


class _Destination(NamedTuple):
    queue: SinkQueue
    channel: str


class Outbox:
    """The undelivered messages of all sinks. Each sink has its own queue and its own tasks.

    A result, alert or HRV message is stored once for each sink before it is queued, and leaves the
    store only after delivery. Statuses, errors and receipts are not stored.

    Nothing is delivered while `may_send` returns false. A cluster sets it.
    """

    def __init__(self, sinks: Iterable[Sink], metrics: Metrics) -> None:
        self.may_send: Callable[[], bool] = lambda: True
        self.receipts = ReceiptPacer(self._send_unstored)
        self._metrics = metrics
        self._finished_rows: list[int] = []
        self._unrouted: dict[int, tuple[str, int | None]] = {}  # each row's device and stay
        self._error_limiter = ErrorLimiter()
        self._queues = [
            SinkQueue(sink, metrics, lambda: self.may_send(), self._finished_rows.append)
            for sink in sinks
        ]
        self._destinations = {
            _route(queue.sink, channel): _Destination(queue, channel)
            for queue in self._queues
            for channel in (*DURABLE_CHANNELS, "refreshes")
        }

    @property
    def is_full(self) -> bool:
        """Whether the analysis must wait for a sink."""
        return any(queue.sink.pauses_analysis and queue.is_full for queue in self._queues)

    async def run(self) -> None:
        """Deliver until cancelled."""
        await until_first_ends(queue.run() for queue in self._queues)

    def copy_for_sinks(self, messages: Iterable[Outbound]) -> list[Copy]:
        """Return the copies to store: one of each message for each sink that accepts it."""
        return [
            Copy(_route(queue.sink, message.channel), queue.sink.to_stored(message))
            for message in messages
            for queue in self._queues
            if queue.admits(message)
        ]

    def send_stored(self, copy: Copy, row: int) -> None:
        """Queue a copy that has just been stored as `row`."""
        self._destinations[copy.route].queue.add(copy.message, row)

    def resume(self, stored: RoutedMessage, row: int) -> None:
        """Queue a message that an earlier run stored. If its sink is not enabled, it stays put."""
        if destination := self._destinations.get(stored.route):
            device, _, payload, stay = stored
            message = Outbound(device, destination.channel, payload, stay=stay or 0)
            destination.queue.add(message, row)
        else:
            self._unrouted[row] = stored.device, stored.stay

    def send_status(self, device: str, status: str) -> None:
        """Queue a device's status, in place of any older one that is still waiting."""
        self._send_unstored(Outbound(device, "status", status))

    def send_error(self, device: str, code: str, text: str) -> None:
        """Count a refused message, and tell the device unless it has had too many errors."""
        self._metrics.errors.labels(code).inc()
        if _is_safe_in_topic(device) and (
            error := self._error_limiter.allow(device, code, text, time.monotonic())
        ):
            self._send_unstored(error)

    def take_finished_rows(self) -> list[int]:
        """Return the stored rows that can be deleted, each of them once."""
        rows = self._finished_rows.copy()
        self._finished_rows.clear()
        return rows

    def drop(self, devices: Container[str]) -> None:
        """Leave the undelivered messages of these devices to their next owner."""
        for queue in self._queues:
            queue.drop(devices)
        self._unrouted = {row: of for row, of in self._unrouted.items() if of[0] not in devices}

    def erase(self, device: str, stays: Container[int]) -> None:
        """Delete the stored messages of these stays, undelivered."""
        for queue in self._queues:
            queue.erase(device, stays)
        for row, (own_device, stay) in list(self._unrouted.items()):
            if own_device == device and stay in stays:
                del self._unrouted[row]
                self._finished_rows.append(row)

    def wake(self) -> None:
        """Resume delivery if a sink has become ready, or `may_send` has become true."""
        for queue in self._queues:
            queue.wake()

    async def flush(self, timeout_s: float) -> None:
        """Before stopping, give the sinks that are ready some time to deliver what waits."""
        await until(lambda: not any(q.sink.is_ready and len(q) for q in self._queues), timeout_s)
        for queue in self._queues:
            if count := len(queue):
                _log.warning("%d messages have not reached the %s sink", count, queue.sink.name)

    def _send_unstored(self, message: Outbound) -> None:
        for queue in self._queues:
            if queue.sink.accepts(message):
                queue.add(message)


def _route(sink: Sink, channel: str) -> str:
    return sink.stored_routes.get(channel) or f"{sink.name}:{channel}"


def _is_safe_in_topic(device: str) -> bool:
    """An invalid device id still gets its error, unless publishing it would upset the broker."""
    is_plain = device.isprintable() and not set(device) & set("+#/ *>")
    return is_plain and 0 < len(device) <= _LONGEST_DEVICE_NAME and device != "_service"
