"""The pipeline of one machine: MQTT in, SQLite for storage, and perhaps the embedded broker."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TYPE_CHECKING

from streamer.protocol.events import DAY_S
from streamer.service.backends.pipeline import Backend, Pipeline, Task
from streamer.service.backends.sqlite.set_aside import delete_naming
from streamer.service.backends.sqlite.store import SqliteStore, StoredState, open_store
from streamer.service.config import ServiceConfig
from streamer.service.ingest.intake import Intake
from streamer.service.messages import INBOUND_CHANNELS, Inbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import DATABASE, StateFolder, open_state_folder
from streamer.service.runtime.tasks import until
from streamer.service.scheduling.queue import QueuedEntry
from streamer.service.scheduling.timers import run_timers
from streamer.service.scheduling.view_requests import request_snapshot
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import DeviceSnapshot

if TYPE_CHECKING:
    from streamer.service.ingest.embedded_broker import EmbeddedBroker

_log = logging.getLogger(__name__)

_DRAIN_S, _SAVE_S = 5.0, 10.0
_PRUNE_S = 1.0


class SqliteBackend(Backend):
    """Opens the state folder anew for each pipeline, so that it can be replaced in between."""

    max_retry_s = 15.0

    @asynccontextmanager
    async def open_pipeline(self, after_failure: bool) -> AsyncIterator["SqlitePipeline"]:
        config, metrics = self._config, self._metrics
        async with AsyncExitStack() as stack:
            folder = await asyncio.to_thread(stack.enter_context, open_state_folder(config.state))
            path = folder.path / DATABASE if folder.is_persistent else None
            store = await stack.enter_async_context(open_store(path, metrics.report_damage))
            if after_failure:  # the disk may still be full
                await store.checkpoints.probe_free_space()
            stored, embedded = await store.load(), None
            if config.broker is None:
                from streamer.service.ingest.embedded_broker import embedded_broker  # loads nats

                watch = partial(metrics.processes.watch, "broker")
                starting = embedded_broker(config, folder.path, watch)
                embedded = await stack.enter_async_context(starting)
            _log.info(
                "starting with %d devices, %d log entries and %d messages to deliver",
                *(len(stored.devices), len(stored.entries), len(stored.outbox)),
            )
            pipeline = SqlitePipeline(config, metrics, folder, store, stored, embedded)
            del stored
            yield pipeline


class SqlitePipeline(Pipeline):
    """Subscribes to the devices' topics, and writes what arrives to its own log."""

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        folder: StateFolder,
        store: SqliteStore,
        stored: StoredState,
        embedded: "EmbeddedBroker | None",
    ) -> None:
        broker = embedded.broker if embedded else config.broker
        assert broker
        super().__init__(
            config,
            metrics,
            folder.identity,
            store,
            broker,
            # nats-server keeps order only within one subscription, and a new patient's profile
            # must not overtake the last patient's frames. So one subscription covers all channels,
            # although the service then receives its own output too.
            channels=("+",) if embedded else INBOUND_CHANNELS,
            # Without --state the client id is never used again, and its session would go on
            # filling an external broker for ever.
            keeps_session=folder.is_persistent or bool(embedded),
            before_connecting=embedded.wait_for_redelivery if embedded else None,
        )
        self._folder, self._store, self._embedded = folder, store, embedded
        self._resume(stored)
        registry, outbox = self._registry, self._outbox
        self._intake = Intake(
            config, metrics, store.log, stored.digests, registry, outbox, stored.last_seq
        )

    def on_message(self, message: Inbound) -> None:
        # On a resumed session, nats-server sends a retained profile ahead of the session's queue.
        # If that profile is new, the queue has it too, in its right place.
        is_early = message.is_retained and self._embedded and self._mqtt.is_resumed
        is_known = self._registry.has(message.device)
        if message.channel in INBOUND_CHANNELS and not (is_early and is_known):
            self._intake.receive(message)
        elif message.acknowledge:
            message.acknowledge()

    async def append(self, device: str, kind: str, payload: bytes) -> int:
        seq = self._intake.submit(device, kind, payload)
        await until(lambda: self._intake.written_seq >= seq, float("inf"))
        return seq

    async def summaries(self) -> Mapping[str, DeviceSummary]:
        return self._registry.summaries

    async def view(self, device: str) -> str:
        return await self._view_requests.view(device)

    async def snapshot(self, device: str) -> DeviceSnapshot:
        return (await request_snapshot(self._registry, device)).snapshot

    async def delete_set_aside(self, patient: str, devices: list[str]) -> None:
        await asyncio.to_thread(delete_naming, self._folder.path, patient, devices)

    async def rewrite_files(self) -> list[str]:
        await self._store.delete_finished(self._outbox.take_finished_rows(), ())
        await self._store.rewrite_files()
        return await self._embedded.rewrite_files() if self._embedded else []

    def may_read(self) -> bool:
        return self._intake.has_room()

    def next_read_s(self, is_busy: bool) -> float:
        return self._intake.next_read_s(is_busy)

    def on_lost(self) -> None:
        self._intake.on_connection_lost()

    def _resume(self, stored: StoredState) -> None:
        """Queue the stored log for a replay, and the stored outbox for delivery."""
        registry = self._registry
        for summary, needs_repair, is_summary_lost in stored.devices:
            queue = registry.add_stored(summary)
            queue.needs_repair, queue.is_summary_lost = needs_repair, is_summary_lost
            registry.schedule(queue)
        for seq, device, payload_bytes in stored.entries:
            entry = QueuedEntry.of(seq, payload_bytes)
            registry.enqueue(registry.reserve(device, entry), entry)
        for row, message in stored.outbox.items():
            known = registry.summaries.get(message.device)
            self._outbox.resume(message.or_of_stay(known.stay if known else 0), row)

    def _on_committed(self) -> None:
        self._intake.acknowledge_written()

    def _backend_tasks(self) -> list[Task]:
        tasks = [self._intake.run(), self._maintain_store()]
        if embedded := self._embedded:
            tasks += [embedded.keep_running(), self._once_connected(embedded.limit_queues)]
        return tasks

    async def _housekeep(self) -> None:
        config, mqtt, intake, registry = self._config, self._mqtt, self._intake, self._registry
        intake.acknowledge_written()
        if intake.is_reading_paused and not intake.is_over_limit:
            await mqtt.disconnect()  # on the next connection, the broker resends what was ignored
        old_digests = []
        if mqtt.subscribed_since is not None and not self._is_stopping:
            since = max(mqtt.subscribed_since, intake.backpressure_at, self._store.salvaged_at)
            queues = registry.queues.values()
            if run_timers(config, registry, queues, intake.submit, since, mqtt.heard_at):
                self._announce()
            old_digests = intake.expire_digests(since, mqtt.heard_at)
        await self._store.delete_finished(self._outbox.take_finished_rows(), old_digests)

    async def _maintain_store(self) -> None:
        """This can take long, so it has a task of its own, and delays no timer."""
        config = self._config
        while True:
            await asyncio.sleep(_PRUNE_S)
            await self._store.maintain()
            expired_at = time.time() - config.keep_days * DAY_S
            await self._store.history.prune(expired_at, config.keep_rows, config.keep_strips)

    async def _save_devices(self) -> None:
        queues = self._registry.queues
        due = [(queue, queue.newest) for queue in queues.values()]
        for queue in queues.values():
            queue.held.expires_at = 0.0
            self._registry.schedule(queue)
        if not await until(lambda: all(queue.summary.done >= seq for queue, seq in due), _DRAIN_S):
            fate = "stay in the log" if self._folder.is_persistent else "are lost without --state"
            waiting = sum(len(queue.waiting) for queue in queues.values())
            _log.warning("%d messages are not yet analysed, and %s", waiting, fate)
        for dispatcher in self._dispatchers:
            dispatcher.is_stopping = True
        await until(self._request_checkpoints, _SAVE_S)
        self._send_offline_statuses(s for s in self._registry.summaries.values() if s.is_online)

    def _request_checkpoints(self) -> bool:
        """Ask for every checkpoint that is out of date, and return whether all are done."""
        queues = self._registry.queues.values() if self._folder.is_persistent else ()
        unsaved = [queue for queue in queues if queue.applied]
        for queue in unsaved:
            queue.wants_checkpoint, queue.archive.closing = True, "all"
            self._registry.schedule(queue)
        return not unsaved and all(dispatcher.is_idle for dispatcher in self._dispatchers)
