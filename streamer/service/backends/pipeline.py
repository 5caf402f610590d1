"""One run of a service: log, workers, outbox and the link to the broker, tied together.

Its abstract methods are the transport, and a `Store` is the storage. Nothing else differs between
one machine and a cluster.
"""

import asyncio
import json
import logging
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from typing import Any

from streamer.protocol.addresses import Broker
from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION
from streamer.service.config import ServiceConfig
from streamer.service.ingest.mqtt import Identity, MqttLink
from streamer.service.messages import Inbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import State
from streamer.service.runtime.tasks import until
from streamer.service.scheduling.dispatcher import Worker
from streamer.service.scheduling.queue import Lane
from streamer.service.scheduling.registry import Roster
from streamer.service.scheduling.view_requests import Viewer
from streamer.service.sinks.outbox import Outbox
from streamer.service.sinks.webhook import Webhook
from streamer.service.store import Store

_log = logging.getLogger(__name__)

Duty = Coroutine[Any, Any, None]

_TICK_S = 0.5
_ANNOUNCE_S = 5.0
_FLUSH_S, _CALL_S = 5.0, 2.0


class Pipeline(ABC):
    """It is the link's listener. Cancelling its duties at any point loses nothing.
    `run` changes whenever the versions of the fleet's lanes start anew."""

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        state: State,
        store: Store,
        broker: Broker,
        channels: tuple[str, ...],
        keeps_session: bool = False,
        before_dialling: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self.run = secrets.token_hex(4)
        self.store = store
        self.broker = broker
        self.roster = roster = Roster(config, metrics)
        self._config = config
        self._metrics = metrics
        self._state = state
        self._viewer = Viewer(roster)
        self._webhook = Webhook(config.hook, metrics, roster.lanes) if config.hook else None
        self._outbox = outbox = Outbox(config.topics, metrics, self._webhook)
        self._workers = [
            Worker(config, metrics, store, roster, rota, outbox, self._on_stored)
            for rota in roster.rotas
        ]
        self._is_closing = False
        identity = Identity(
            client_id=f"ecg-streamer-{state.instance}",
            keeps_session=keeps_session,
            will=self._announcement(online=False),
            topics=config.topics,
            channels=channels,
            keepalive_s=config.keepalive_s,
            before_dialling=before_dialling,
        )
        self._link = link = MqttLink(broker, identity, self)
        self._announced = 0.0
        metrics.connected.set_function(lambda: link.subscribed_since is not None)

    @abstractmethod
    def on_message(self, message: Inbound) -> None:
        """Take what the link has subscribed to."""

    @abstractmethod
    async def append(self, device: str, kind: str, payload: bytes) -> int:
        """Add an entry to the log, and return its `seq` once it is safe there."""

    @abstractmethod
    async def fleet(self) -> Mapping[str, Lane]:
        """Return every device, whoever analyses it."""

    @abstractmethod
    async def view(self, device: str) -> str:
        """Return any device's view. Raises `Unavailable`."""

    @abstractmethod
    def _own_duties(self) -> list[Duty]:
        """Return what must run to bring the log's entries to the roster."""

    @abstractmethod
    async def _tend(self) -> None:
        """Twice a second: see to the clock, and to what the broker has confirmed."""

    @abstractmethod
    async def _wind_down(self) -> None:
        """Put every device's state away."""

    @property
    def problem(self) -> str | None:
        """Why it is not ready."""
        if self._is_closing:
            return "stopping"
        if self._link.subscribed_since is None:
            return self._link.problem
        return None if all(worker.is_ready for worker in self._workers) else "a worker is starting"

    def duties(self, stop: asyncio.Event) -> list[Duty]:
        """Return what must run. One of them returns after `stop`, when all is put away."""
        working = [worker.run() for worker in self._workers]
        working += [] if self._webhook is None else [self._webhook.run()]
        return [self._link.run(), *self._own_duties(), *working, self._tick(), self._close(stop)]

    def may_read(self) -> bool:
        return True

    def is_hurried(self) -> bool:
        return self._outbox.is_held_up

    def on_subscribed(self) -> None:
        """Say every status again: the broker may have lost them, or they may say offline."""
        self._outbox.connect(self._link.publish)
        self._announced = 0.0
        for device, lane in self.roster.lanes.items():
            if lane.status:
                self._outbox.retain_status(device, lane.status)

    def on_confirmed(self, number: int) -> None:
        self._outbox.confirm(number)

    def on_lost(self) -> None:
        self._outbox.disconnect()

    def _on_stored(self) -> None:  # noqa: B027
        """A batch's outcomes are stored, and so the backlog is shorter."""

    def _about(self) -> dict[str, object]:
        """Return what else the service says about itself."""
        return {}

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            await self._tend()
            if time.monotonic() - self._announced >= _ANNOUNCE_S:
                self._announce()

    def _announce(self) -> None:
        """Its confirmation also proves that the connection is alive."""
        if self.problem is None:
            self._announced = time.monotonic()
            self._outbox.retain(*self._announcement(online=True), is_urgent=True)

    async def _close(self, stop: asyncio.Event) -> None:
        await stop.wait()
        outbox, link = self._outbox, self._link
        self._is_closing = True  # what still arrives goes into the log, for the next start
        await self._wind_down()
        outbox.retain(*self._announcement(online=False))
        await until(lambda: not outbox or link.subscribed_since is None, _FLUSH_S)
        if outbox:
            _log.warning("%d messages were not confirmed by the broker", len(outbox))
        if not await until(lambda: not self._webhook, _CALL_S):
            _log.warning("%d alerts have not reached the webhook", len(self._webhook or ()))
        await self._tend()
        if not outbox:
            await link.hang_up()

    def _say_offline(self, lanes: Iterable[Lane]) -> None:
        """For devices that nobody will be watching."""
        for lane in lanes:
            if lane.status:
                offline = to_json(json.loads(lane.status) | {"online": False})
                self._outbox.retain_status(lane.device, offline)

    def _announcement(self, online: bool) -> tuple[str, str]:
        instance = self._state.instance
        body = {"v": VERSION, "type": "service", "instance": instance, "online": online}
        if online:
            body |= {"hop_s": self._config.monitor.hop_s, "metrics": self._metrics.headline()}
            body |= self._about()
        return self._config.topics.service(instance), to_json(body)
