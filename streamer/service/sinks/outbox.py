"""Messages that wait for the broker. A stored one leaves the disk only once it is confirmed."""

import time
from collections import deque
from collections.abc import Callable, Container
from typing import NamedTuple

from streamer.protocol.topics import Topics
from streamer.service.messages import WEBHOOK, Outbound
from streamer.service.metrics import Metrics
from streamer.service.sinks.error_limits import Refusals
from streamer.service.sinks.webhook import Webhook

Publish = Callable[[str, str, bool], int]
"""Takes a topic, a payload and whether to retain it, and returns a number for its confirmation."""

_IN_FLIGHT = 200
_FULL = 20_000
_WAITING_ERRORS = 5000
_LONGEST_NAME = 256


class _Letter(NamedTuple):
    topic: str
    payload: str
    is_retained: bool = False
    row: int | None = None
    arrived: float | None = None


class Outbox:
    """Publishes in order. Errors go last, so that a flood of them delays no alert.

    Retained messages describe the present, so they are dropped when the connection is: the
    service says them anew on the next one. What is stored for a webhook stays there without one.
    """

    def __init__(self, topics: Topics, metrics: Metrics, webhook: Webhook | None = None) -> None:
        self.may_send: Callable[[], bool] = lambda: True
        self._webhook = webhook
        self._topics = topics
        self._metrics = metrics
        self._publish: Publish | None = None
        self._queue: deque[_Letter] = deque()
        self._errors: deque[_Letter] = deque()
        self._in_flight: dict[int, _Letter] = {}
        self._confirmed: list[int] = []
        self._refusals = Refusals()
        metrics.outbox.set_function(self.__len__)

    def __len__(self) -> int:
        return len(self._queue) + len(self._errors) + len(self._in_flight)

    @property
    def is_full(self) -> bool:
        """Whether the analysis should wait."""
        return len(self._queue) >= _FULL

    @property
    def is_held_up(self) -> bool:
        """Whether messages wait for the confirmation of earlier ones."""
        return len(self._in_flight) >= _IN_FLIGHT

    def copies_for_webhook(self, reports: list[tuple[Outbound, int]]) -> list[tuple[Outbound, int]]:
        """Return what must be stored beside these reports."""
        if self._webhook is None:
            return []
        return [(r._replace(channel=WEBHOOK), stay) for r, stay in reports if r.channel == "alerts"]

    def add(self, message: Outbound, row: int, arrived: float | None = None) -> None:
        """Queue a stored message. `arrived` is when the frame behind a result did."""
        if message.channel == WEBHOOK:
            if self._webhook is not None:
                self._webhook.add(message, row)
            return
        topic = self._topics.of(message.device, message.channel)
        self._queue.append(_Letter(topic, message.payload, False, row, arrived))
        self.send()

    def retain(self, topic: str, payload: str, is_urgent: bool = False) -> None:
        if self._publish:
            add = self._queue.appendleft if is_urgent else self._queue.append
            add(_Letter(topic, payload, True))
            self.send()

    def retain_status(self, device: str, status: str) -> None:
        self.retain(self._topics.of(device, "status"), status)

    def drop(self, devices: Container[str]) -> None:
        """Leave what waits about these devices to their next owner."""

        def stays(letter: _Letter) -> bool:
            return self._topics.split(letter.topic)[0] not in devices

        self._queue = deque(filter(stays, self._queue))
        self._in_flight = {n: letter for n, letter in self._in_flight.items() if stays(letter)}
        if self._webhook is not None:
            self._webhook.drop(devices)

    def refuse(self, device: str, code: str, text: str) -> None:
        """Count a refusal, and tell the device unless it, or everyone, has had too many."""
        self._metrics.errors.labels(code).inc()
        if _can_answer(device) and len(self._errors) < _WAITING_ERRORS:
            for error in self._refusals.report(device, code, text, time.monotonic()):
                self._errors.append(_Letter(self._topics.of(device, "errors"), error.payload))
            self.send()

    def connect(self, publish: Publish) -> None:
        self._publish = publish
        self.send()

    def disconnect(self) -> None:
        letters = [*self._in_flight.values(), *self._queue]
        self._queue = deque(letter for letter in letters if not letter.is_retained)
        self._publish, self._in_flight = None, {}

    def confirm(self, number: int) -> None:
        letter = self._in_flight.pop(number, None)
        if letter and letter.row is not None:
            self._confirmed.append(letter.row)
        self.send()

    def take_confirmed(self) -> list[int]:
        """Return the rows that have been confirmed since the last call."""
        confirmed, self._confirmed = self._confirmed, []
        return confirmed if self._webhook is None else confirmed + self._webhook.take_confirmed()

    def send(self) -> None:
        """Publish what waits, unless `may_send` forbids that for now."""
        if not self.may_send():
            return
        while self._publish and len(self._in_flight) < _IN_FLIGHT and (self._queue or self._errors):
            letter = (self._queue or self._errors).popleft()
            if letter.arrived is not None:
                self._metrics.latency.observe(time.monotonic() - letter.arrived)
            self._in_flight[self._publish(*letter[:3])] = letter._replace(arrived=None)


def _can_answer(device: str) -> bool:
    """Tell whether an error can be published under this name without upsetting the broker."""
    is_plain = device.isprintable() and not set(device) & set("+#/ *>")
    return is_plain and 0 < len(device) <= _LONGEST_NAME and device != "_service"
