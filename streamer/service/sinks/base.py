"""`Sink`: one destination for the service's messages.

To add a destination, subclass `Sink` and list the class in `catalog.SINKS`:

    class AlertPrinter(Sink):
        name = "printer"

        def accepts(self, message: Outbound) -> bool:
            return message.channel == "alerts"

        async def deliver(self, batch: Sequence[Outbound]) -> None:
            for message in batch:
                print(message.payload)

The outbox does the rest. It stores each accepted result, alert and HRV message until it has been
delivered, keeps each device's messages in order, retries failures, and keeps the metrics.
Delivery is at least once: after a failure or a crash, a sink may get a message again.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

from streamer.fhir.reports import DailyPdf
from streamer.service.config import ServiceConfig
from streamer.service.messages import Outbound
from streamer.service.metrics import Metrics
from streamer.service.mqtt import MqttConnection
from streamer.service.store import Store
from streamer.service.summary import DeviceSummary

ALERT_CHANNELS = ("alerts", "refreshes")
"""A refresh has the `id` of an alert that has not changed, but has gained strips."""


@dataclass(frozen=True)
class SinkContext:
    """What a sink may use of the service. `summaries` has this instance's devices, and is live."""

    config: ServiceConfig
    metrics: Metrics
    summaries: Mapping[str, DeviceSummary]
    mqtt: MqttConnection
    store: Store
    make_pdf: Callable[[str, int, float, float], Awaitable[DailyPdf | None]]
    """Makes the report on a device's stay between two Unix times, in the background process."""


class DeliveryError(Exception):
    """A sink could not deliver a whole batch. The text is logged, so it must hold no secret.

    `delivered` is how many messages at the start of the batch did get through. The next one is
    retried, unless the failure `is_permanent`: then it is dropped.
    """

    def __init__(self, text: str, delivered: int = 0, is_permanent: bool = False) -> None:
        super().__init__(text)
        self.delivered = delivered
        self.is_permanent = is_permanent


class Backlog(Protocol):
    """The messages that wait for one sink."""

    def __len__(self) -> int: ...

    def has_messages_for(self, device: str, /) -> bool: ...

    def add(self, message: Outbound, /) -> None:
        """Queue a message of the sink's own making. It is not stored."""


class Sink(ABC):
    """A destination for messages. Its methods run on the event loop, and must not block it."""

    name: ClassVar[str]
    """Labels the sink in metrics, logs and stored messages, so it must never change."""
    batch_size: ClassVar[int] = 50
    """The most messages in one call of `deliver`. They may be of several devices."""
    concurrency: ClassVar[int] = 1
    """How many calls of `deliver` may run at once. No device is in two of them."""
    retry_s: ClassVar[tuple[float, float]] = (0.5, 30.0)
    """The first and the longest wait before a device's messages are tried again."""
    keeps_order: ClassVar[bool] = True
    """If false, a device's alerts go before its other messages, and a message that has failed waits
    for its retry without holding up later ones."""
    max_stored: ClassVar[int] = 20_000
    """The backlog is full at this many messages."""
    pauses_analysis: ClassVar[bool] = False
    """What happens when the sink's backlog is full. If true, the analysis waits for the sink.
    If false, the sink misses new results and HRV messages, but still gets every alert."""
    wants_refreshes: ClassVar[bool] = False
    """Whether the sink is offered the channel `refreshes`."""
    stored_routes: ClassVar[Mapping[str, str]] = {}
    """By channel, the routes under which messages are stored, where not `name:channel`."""

    def __init__(self, context: SinkContext) -> None:
        self.context = context

    @classmethod
    def is_enabled(cls, config: ServiceConfig) -> bool:
        """Tell whether the operator wants this sink. If not, its stored messages are left alone."""
        return True

    @property
    def is_ready(self) -> bool:
        """Whether `deliver` may be called. A sink with a connection says no while that is down."""
        return True

    @abstractmethod
    def accepts(self, message: Outbound) -> bool:
        """Tell whether the sink wants this message."""

    def to_stored(self, message: Outbound) -> Outbound:
        """Return what to store of an accepted message. `deliver` gets that in its place."""
        return message

    @abstractmethod
    async def deliver(self, batch: Sequence[Outbound]) -> None:
        """Return once the destination has every message. Any exception counts as a failure."""

    async def run(self, backlog: Backlog) -> None:
        """Hold connections open, or do other background work, until cancelled."""
        await asyncio.Event().wait()
