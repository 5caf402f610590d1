"""What the two backends share: a pipeline that ties the log, the workers and the outbox together.

A backend supplies a `Store`, and the abstract methods of `Pipeline`. Nothing else differs between
one machine and a cluster.
"""

import asyncio
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, ExitStack
from typing import Any, ClassVar

from streamer.protocol.addresses import Broker
from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION
from streamer.service.archive_writer import ArchiveWriter
from streamer.service.archiving.backfill_runner import BackfillRunner
from streamer.service.archiving.background import BackgroundProcess
from streamer.service.archiving.daily_pdf import DailyPdfMaker
from streamer.service.archiving.stay_loader import StayLoader
from streamer.service.config import ServiceConfig
from streamer.service.erasure.eraser import Eraser
from streamer.service.errors import ErasureDelayed
from streamer.service.escalation.behind import BehindEscalator
from streamer.service.escalation.escalator import Escalator
from streamer.service.lateness.sharing import SharedLateness
from streamer.service.lateness.watch import LatenessWatch
from streamer.service.messages import Inbound
from streamer.service.metrics import Metrics
from streamer.service.mqtt import POLL_S, MqttConnection, Publication, SessionOptions
from streamer.service.notes import Verdicts
from streamer.service.runtime.folder import ARCHIVE, Identity
from streamer.service.runtime.processes import return_freed_memory
from streamer.service.runtime.tasks import until
from streamer.service.scheduling.dispatcher import Dispatcher
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.view_requests import ViewRequests
from streamer.service.sinks.base import SinkContext
from streamer.service.sinks.catalog import SINKS
from streamer.service.sinks.outbox import Outbox
from streamer.service.store import Store
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import DeviceSnapshot

Task = Coroutine[Any, Any, None]

_TICK_S = 0.5
_ANNOUNCE_S = _RETURN_MEMORY_S = 5.0
_FLUSH_S, _LAST_ANNOUNCEMENT_S = 5.0, 2.0


class Backend(ExitStack, ABC):
    """Opens pipelines. As a context manager, it holds whatever must outlast each of them."""

    max_retry_s: ClassVar[float]
    """The longest wait before another attempt to open a pipeline."""

    def __init__(self, config: ServiceConfig, metrics: Metrics) -> None:
        super().__init__()
        self._config = config
        self._metrics = metrics

    @abstractmethod
    def open_pipeline(self, after_failure: bool) -> AbstractAsyncContextManager["Pipeline"]:
        """Open the storage, and build a pipeline from what it holds. Raises `StorageError`."""


class Pipeline(ABC):
    """One run of the service, from opening the storage to a stop or a storage failure.

    Its tasks can be cancelled at any point without losing anything that was acknowledged. It is
    also the `Listener` of the MQTT connection.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        identity: Identity,
        store: Store,
        broker: Broker,
        channels: tuple[str, ...],
        keeps_session: bool = False,
        before_connecting: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        self.epoch = secrets.token_hex(4)
        """Changes whenever the versions of the summaries start again from 1."""
        self.store = store
        self.broker = broker
        self._config = config
        self._metrics = metrics
        self._instance_id = identity.instance
        self._registry = registry = DeviceRegistry(config, metrics)
        self._view_requests = ViewRequests(registry)
        options = SessionOptions(
            client_id=config.client_id or identity.client_id,
            keeps_session=keeps_session,
            will=self._announcement(online=False),
            topics=config.topics,
            channels=channels,
            keepalive_s=config.keepalive_s,
            before_connecting=before_connecting,
        )
        self._mqtt = mqtt = MqttConnection(broker, options, self)
        self.reviewing = BackgroundProcess(metrics)
        """Makes reports and overviews."""
        loader = StayLoader(config, metrics, store.history.read)
        pdfs = DailyPdfMaker(loader, self.snapshot, self.reviewing)
        context = SinkContext(config, metrics, registry.summaries, mqtt, store, pdfs.make)
        self._outbox = Outbox([sink(context) for sink in SINKS if sink.is_enabled(config)], metrics)
        self._archive: ArchiveWriter | None = None
        if config.archive:
            self._archive = ArchiveWriter(config.archive, metrics, registry.on_file_written)
        outputs = self._outbox, self._archive
        self._dispatchers = [
            Dispatcher(config, metrics, store, registry, each, *outputs, self._on_committed)
            for each in registry.schedulers
        ]
        self.verdicts = Verdicts(store.history.read, metrics)
        self._eraser = Eraser(self, registry.summaries, _archive_location(config), metrics)
        shared = SharedLateness(store.key_values, identity.instance) if config.cluster else None
        self.lateness = LatenessWatch(registry, metrics, self._announce, shared)
        self._is_stopping = False
        self._announced_at = 0.0
        metrics.connected.set_function(lambda: mqtt.subscribed_since is not None)

    @abstractmethod
    def on_message(self, message: Inbound) -> None:
        """Handle a message from the MQTT connection."""

    @abstractmethod
    async def append(self, device: str, kind: str, payload: bytes) -> int:
        """Add an entry to the log, and return its `seq` once it is durable."""

    @abstractmethod
    async def summaries(self) -> Mapping[str, DeviceSummary]:
        """Return the summary of every device, whichever instance analyses it."""

    @abstractmethod
    async def view(self, device: str) -> str:
        """Return any device's view as JSON. Raises `Unavailable`."""

    @abstractmethod
    async def snapshot(self, device: str) -> DeviceSnapshot:
        """Return any device's snapshot. Raises `Unavailable`."""

    @abstractmethod
    async def delete_set_aside(self, patient: str, devices: list[str]) -> None:
        """Delete the damaged data that was set aside, where it may be about this patient."""

    @abstractmethod
    async def rewrite_files(self) -> list[str]:
        """Remove what has been deleted from the stored bytes too, and say where some may remain.
        Raises `ErasureDelayed`."""

    @abstractmethod
    def _backend_tasks(self) -> list[Task]:
        """Return the tasks that bring the log's entries to the registry."""

    @abstractmethod
    async def _housekeep(self) -> None:
        """Do the backend's periodic work, such as deleting delivered messages. Called each tick."""

    @abstractmethod
    async def _save_devices(self) -> None:
        """Checkpoint every device, because the service is stopping."""

    @property
    def problem(self) -> str | None:
        """Why the pipeline is not ready, or None if it is."""
        if self._is_stopping:
            return "stopping"
        if self._mqtt.subscribed_since is None:
            return self._mqtt.problem
        return None if all(each.is_ready for each in self._dispatchers) else "a worker is starting"

    def tasks(self, stop: asyncio.Event) -> list[Task]:
        """Return the tasks to run. One of them returns after `stop`, once everything is saved."""
        return [
            self._mqtt.run(),
            *self._backend_tasks(),
            *(dispatcher.run() for dispatcher in self._dispatchers),
            self._outbox.run(),
            *self._archive_tasks(),
            self.reviewing.run(),
            self._eraser.run(),
            self.verdicts.run(),
            self.lateness.run(),
            *self._escalation_tasks(),
            self._tick(),
            _keep_returning_memory(),
            self._stop_when(stop),
        ]

    async def delete_retained_profile(self, device: str) -> None:
        """Raises `ErasureDelayed`."""
        deletion = Publication(self._config.topics.of(device, "profile"), "", True)
        if not await self._mqtt.publish([deletion]):
            raise ErasureDelayed("the broker cannot be reached")

    def may_read(self) -> bool:
        return True

    def next_read_s(self, is_busy: bool) -> float:
        return POLL_S * is_busy

    def on_subscribed(self) -> None:
        """Send every status again: the broker may have lost them, or they may say offline."""
        self._announced_at = 0.0
        for device, summary in self._registry.summaries.items():
            if summary.status:
                self._outbox.send_status(device, summary.status)
        self._outbox.wake()

    def on_lost(self) -> None:  # noqa: B027
        """The MQTT connection is lost."""

    def _archive_tasks(self) -> list[Task]:
        if self._archive is None:
            return []
        backfill = BackfillRunner(self._config, self._metrics, self._registry, self.store.history)
        return [self._archive.run(), backfill.run()]

    def _escalation_tasks(self) -> list[Task]:
        if (config := self._config.escalation) is None:
            return []
        own, may_send = self._registry.summaries, self._outbox.may_send
        behind = BehindEscalator(self._instance_id, lambda: self.lateness.own, own, self._metrics)
        tasks = [Escalator(config, own, self.store, self._metrics, may_send).run()]
        return [*tasks, behind.run(config.steps)] if config.unmonitored_s else tasks

    def _on_committed(self) -> None:  # noqa: B027
        """A batch is committed, so the backlog is shorter."""

    def _announcement_extras(self) -> dict[str, object]:
        """Return what the backend adds to the `_service` message."""
        return {}

    async def _once_connected(self, job: Callable[[], Awaitable[None]]) -> None:
        """Do a job after the first MQTT connection. Like every task, this then does not return."""
        await until(lambda: self._mqtt.subscribed_since is not None, float("inf"))
        await job()
        await asyncio.Event().wait()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(_TICK_S)
            self._outbox.wake()
            for dispatcher in self._dispatchers:
                dispatcher.tally.flush()
            await self._housekeep()
            if time.monotonic() - self._announced_at >= _ANNOUNCE_S:
                self._announce()

    def _announce(self) -> None:
        """Publish the `_service` message. Its confirmation proves that the connection works."""
        if self.problem is None:
            self._announced_at = time.monotonic()
            self._mqtt.publish([self._announcement(online=True)])

    async def _stop_when(self, stop: asyncio.Event) -> None:
        await stop.wait()
        self._is_stopping = True  # messages that still arrive go into the log, for the next start
        await self._save_devices()
        if self._archive:
            await self._archive.flush(_FLUSH_S)
        await self._outbox.flush(_FLUSH_S)
        confirmed = self._mqtt.publish([self._announcement(online=False)])
        await asyncio.wait([confirmed], timeout=_LAST_ANNOUNCEMENT_S)
        await self._housekeep()
        if confirmed.done() and confirmed.result():  # otherwise the broker publishes the will
            await self._mqtt.disconnect()

    def _send_offline_statuses(self, summaries: Iterable[DeviceSummary]) -> None:
        """Mark devices as offline, because nobody will be monitoring them."""
        for summary in summaries:
            if summary.status:
                offline = to_json({**summary.parsed_status(), "online": False})
                self._outbox.send_status(summary.device, offline)

    def _announcement(self, online: bool) -> Publication:
        body = {"v": VERSION, "type": "service", "instance": self._instance_id, "online": online}
        if online:
            body |= {"hop_s": self._config.monitor.hop_s, "metrics": self._metrics.totals()}
            body["behind"] = self.lateness.own and self.lateness.own.headline()
            body |= self._announcement_extras()
        return Publication(self._config.topics.service(self._instance_id), to_json(body), True)


async def _keep_returning_memory() -> None:
    while True:
        await asyncio.sleep(_RETURN_MEMORY_S)
        return_freed_memory()


def _archive_location(config: ServiceConfig) -> str | None:
    """If the archive is off, the state folder may still have one from an earlier run."""
    if config.archive:
        return config.archive.location
    return str(config.state / ARCHIVE) if config.state else None
