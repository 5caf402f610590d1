"""Delivering one sink's messages: in order for each device, with retries and metrics."""

import asyncio
import json
import logging
from collections import deque
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import NamedTuple

from streamer.service.messages import Outbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until_first_ends
from streamer.service.sinks.base import ALERT_CHANNELS, DeliveryError, Sink
from streamer.service.sinks.retry_list import RetryList

_log = logging.getLogger(__name__)

_MAX_ERRORS = 5000
_ERRORS = ""  # the key of the one queue that the `errors` of all devices share
_URGENT, _NORMAL, _LAST = range(3)


class _Waiting(NamedTuple):
    """A queued message. `row` is its id in the store, if it is stored."""

    message: Outbound
    row: int | None
    is_urgent: bool
    failures: int = 0


@dataclass(eq=False, slots=True)
class _DeviceMessages:
    """One device's undelivered messages. Only its newest status is kept, and goes last."""

    key: str
    waiting: deque[_Waiting] = field(default_factory=deque)
    status: _Waiting | None = None
    urgent_count: int = 0
    is_busy: bool = False
    """Some of the messages are being delivered, or are waiting for a retry."""
    retry_s: float = 0.0
    """The wait before the last retry, or 0 if the last delivery succeeded."""
    in_flight: list[_Waiting] = field(default_factory=list)


_Batch = list[tuple[_DeviceMessages, _Waiting]]


class SinkQueue:
    """The messages that wait for one sink, and the tasks that deliver them.

    Devices are served round robin. Those with an urgent alert go first, and errors go last, so
    that a flood of errors delays no alert. A failure holds up only the device whose message failed,
    and not even that if the sink needs no order.

    `may_send` is asked before each delivery, and `on_finished` is told each stored row that needs
    no further attempt.
    """

    def __init__(
        self,
        sink: Sink,
        metrics: Metrics,
        may_send: Callable[[], bool],
        on_finished: Callable[[int], None],
    ) -> None:
        self.sink = sink
        self._may_send = may_send
        self._on_finished = on_finished
        self._devices: dict[str, _DeviceMessages] = {}
        self._due: list[dict[str, _DeviceMessages]] = [{}, {}, {}]  # by priority, oldest first
        self._retries = RetryList[_Waiting](sink.retry_s, self._enqueue)
        self._in_flight = 0
        self._stored_rows: set[int] = set()
        self._idle: list[asyncio.Future[None]] = []  # one for each sender that waits for work
        self._is_waking = False
        self._problem: str | None = None
        self._is_dropping = False
        self._counters = {
            label: metrics.sink_messages.labels(sink.name, label)
            for label in ("delivered", "failed", "refused", "dropped")
        }
        metrics.sink_waiting.labels(sink.name).set_function(self.__len__)

    def __len__(self) -> int:
        queued = sum(len(each.waiting) + bool(each.status) for each in self._devices.values())
        return queued + self._in_flight + len(self._retries)

    @property
    def is_full(self) -> bool:
        return len(self._stored_rows) >= self.sink.max_stored

    def has_messages_for(self, device: str) -> bool:
        return device in self._devices or device in self._retries.devices

    def admits(self, message: Outbound) -> bool:
        """Tell whether to store a copy of a new message for this sink."""
        is_offered = message.channel != "refreshes" or self.sink.wants_refreshes
        if not (is_offered and self.sink.accepts(message)):
            return False
        if not self.is_full or self.sink.pauses_analysis or message.channel in ALERT_CHANNELS:
            return True
        if not self._is_dropping:
            self._is_dropping = True
            _log.error("the %s sink is far behind, and gets only alerts for now", self.sink.name)
        self._counters["dropped"].inc()
        return False

    def add(self, message: Outbound, row: int | None = None) -> None:
        """Queue a message. `row` is its id in the store, if it is stored."""
        if row is not None:
            self._stored_rows.add(row)
        self._enqueue(_Waiting(message, row, _is_urgent(message)))

    def drop(self, devices: Container[str]) -> None:
        """Stop delivering these devices' messages. Stored ones stay in the store."""
        for key in [key for key in self._retries.devices if key in devices]:
            self._retry_all(key)
        for key in [key for key in self._devices if key in devices]:
            self._stored_rows -= {each.row for each in self._devices.pop(key).waiting}
            for due in self._due:
                due.pop(key, None)

    def erase(self, key: str, stays: Container[int]) -> None:
        """Give up the stored messages of a device's stays, even those that are being delivered."""
        self._retry_all(key)
        if (device := self._devices.get(key)) is None:
            return
        for waiting in (*device.in_flight, *device.waiting):
            if waiting.message.stay in stays:
                self._finish(waiting)
        device.waiting = deque(filter(self._is_wanted, device.waiting))
        device.urgent_count = sum(each.is_urgent for each in device.waiting)
        if not device.is_busy:
            for due in self._due:
                due.pop(key, None)
            self._schedule(device)

    def wake(self) -> None:
        """Check again whether the sink is ready, and sending is allowed."""
        while self._idle and not self._is_waking and any(self._due):
            if not (sender := self._idle.pop()).cancelled():
                self._is_waking = True
                sender.set_result(None)

    async def run(self) -> None:
        """Deliver until cancelled."""
        senders = [self._keep_delivering() for _ in range(self.sink.concurrency)]
        await until_first_ends([self.sink.run(self), *senders])

    def _enqueue(self, waiting: _Waiting) -> None:
        channel = waiting.message.channel
        key = _ERRORS if channel == "errors" else waiting.message.device
        device = self._devices.get(key) or self._devices.setdefault(key, _DeviceMessages(key))
        if channel == "status":
            device.status = waiting
        elif key != _ERRORS or len(device.waiting) < _MAX_ERRORS:
            goes_first = channel in ALERT_CHANNELS and not self.sink.keeps_order
            (device.waiting.appendleft if goes_first else device.waiting.append)(waiting)
            device.urgent_count += waiting.is_urgent
        if not device.is_busy:
            self._schedule(device)

    def _retry_all(self, key: str) -> None:
        for waiting in self._retries.take(key):
            self._enqueue(waiting._replace(failures=0))

    async def _keep_delivering(self) -> None:
        while True:
            if any(self._due) and self.sink.is_ready and self._may_send():
                batch = self._take_batch()
                self.wake()  # another sender, if that was not all
                await self._deliver(batch)
                await asyncio.sleep(0)  # a sink that never waits must not starve the event loop
            else:
                self._idle.append(woken := asyncio.get_running_loop().create_future())
                await woken
                self._is_waking = False

    def _take_batch(self) -> _Batch:
        batch: _Batch = []
        for due in self._due:
            while due and len(batch) < self.sink.batch_size:
                device = next(iter(due.values()))
                # A device that has failed is retried alone, so that it cannot hold up others.
                if batch and (device.retry_s or batch[0][0].retry_s):
                    return batch
                del due[device.key]
                device.is_busy = True
                while device.waiting and len(batch) < self.sink.batch_size:
                    batch.append((device, waiting := device.waiting.popleft()))
                    device.urgent_count -= waiting.is_urgent
                if device.status and len(batch) < self.sink.batch_size:
                    batch.append((device, device.status))
                    device.status = None
        return batch

    async def _deliver(self, batch: _Batch) -> None:
        self._in_flight += len(batch)
        for device, waiting in batch:
            device.in_flight.append(waiting)
        error = await self._attempt([waiting.message for _, waiting in batch])
        for device, _ in batch:
            device.in_flight.clear()
        self._in_flight -= len(batch)
        self._report(error, len(batch))
        finished = error.delivered + error.is_permanent if error else len(batch)
        for device, waiting in batch[:finished]:
            device.retry_s = 0.0
            self._finish(waiting)
            if waiting.failures:  # what made it fail has passed, so the others may succeed too
                self._retry_all(device.key)
        if finished < len(batch) and not self.sink.keeps_order:
            self._set_aside(*batch[finished])
            finished, error = finished + 1, None
        for device, waiting in reversed(batch[finished:]):
            self._put_back(device, waiting)
        # A sink that is not ready has lost its connection, which is no device's fault.
        must_wait = error and not error.is_permanent and self.sink.is_ready
        failed = next((device for device, _ in batch[finished:]), None) if must_wait else None
        for device in dict.fromkeys(device for device, _ in batch):
            if device is failed:
                first_s, longest_s = self.sink.retry_s
                device.retry_s = min(2 * device.retry_s or first_s, longest_s)
                asyncio.get_running_loop().call_later(device.retry_s, self._schedule, device)
            else:
                self._schedule(device)

    async def _attempt(self, messages: list[Outbound]) -> DeliveryError | None:
        try:
            await self.sink.deliver(messages)
        except DeliveryError as error:
            return error
        except Exception as error:  # its text could hold a secret or patient data
            return DeliveryError(f"it raises {type(error).__name__}")
        return None

    def _finish(self, waiting: _Waiting) -> None:
        if waiting.row in self._stored_rows:
            self._stored_rows.remove(waiting.row)
            self._on_finished(waiting.row)

    def _is_wanted(self, waiting: _Waiting) -> bool:
        return waiting.row is None or waiting.row in self._stored_rows

    def _set_aside(self, device: _DeviceMessages, waiting: _Waiting) -> None:
        if self._devices.get(device.key) is not device:  # it was dropped during the delivery
            self._stored_rows -= {waiting.row}
        elif self._is_wanted(waiting):
            failed = waiting._replace(failures=waiting.failures + 1)
            self._retries.add(device.key, failed, failed.failures)

    def _put_back(self, device: _DeviceMessages, waiting: _Waiting) -> None:
        if self._devices.get(device.key) is not device:  # it was dropped during the delivery
            self._stored_rows -= {waiting.row}
        elif waiting.message.channel == "status":
            device.status = device.status or waiting
        elif self._is_wanted(waiting):
            message = waiting.message._replace(arrived=None)  # its latency is measured once
            device.waiting.appendleft(waiting._replace(message=message))
            device.urgent_count += waiting.is_urgent

    def _schedule(self, device: _DeviceMessages) -> None:
        device.is_busy = False
        if self._devices.get(device.key) is not device:
            return
        if not (device.waiting or device.status):
            del self._devices[device.key]
            return
        if device.urgent_count:
            self._due[_NORMAL].pop(device.key, None)
        priority = _LAST if device.key == _ERRORS else _URGENT if device.urgent_count else _NORMAL
        self._due[priority][device.key] = device
        self.wake()

    def _report(self, error: DeliveryError | None, size: int) -> None:
        """Update the metrics, and log a failure unless it is the same as the last one."""
        name = self.sink.name
        self._counters["delivered"].inc(error.delivered if error else size)
        if error is None:
            if self._problem:
                _log.info("the %s sink works again", name)
            self._problem = None
            self._is_dropping &= len(self._stored_rows) > self.sink.max_stored // 2
        elif error.is_permanent:
            self._counters["refused"].inc()
            _log.error("the %s sink refuses a message, which is not sent again: %s", name, error)
        else:
            self._counters["failed"].inc()
            if self.sink.is_ready and str(error) != self._problem:
                self._problem = str(error)
                _log.error("the %s sink fails, and messages wait for it: %s", name, error)


def _is_urgent(message: Outbound) -> bool:
    return message.channel == "alerts" and json.loads(message.payload).get("severity") == "urgent"
