"""The pipeline of one instance in a cluster. If it fails, the service starts a new one."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, nullcontext
from typing import Self

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.connection import connected
from streamer.service.backends.jetstream.fencing import MAX_MESSAGE_BYTES
from streamer.service.backends.jetstream.members import Members
from streamer.service.backends.jetstream.names import Names
from streamer.service.backends.jetstream.ownership import Ownership
from streamer.service.backends.jetstream.partition_runner import Instance
from streamer.service.backends.jetstream.remote_views import RemoteViews
from streamer.service.backends.jetstream.rewriting import Limits, read_limits, rewrite_streams
from streamer.service.backends.jetstream.store import JetStreamStore
from streamer.service.backends.jetstream.streams import Layout, ensure_streams
from streamer.service.backends.jetstream.summaries import ClusterSummaries
from streamer.service.backends.pipeline import Backend, Pipeline, Task
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError, StartupError, StorageError
from streamer.service.ingest.admission import Admission
from streamer.service.ingest.queue_limit import limit_queues
from streamer.service.ingest.retained_files import rewrite_retained
from streamer.service.messages import EntryKind, Inbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import Identity, open_state_folder
from streamer.service.runtime.tasks import until, until_first_ends
from streamer.service.scheduling.entry_cache import EntryCache
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import DeviceSnapshot

_log = logging.getLogger(__name__)

_BATCH_S = 0.1  # a batch of one frame would cost more than its analysis
_UNHEALTHY_S, _AFTER_DEVICE_CRASH_S = 10.0, 60.0
_APPENDS_AT_ONCE = 64
_LIMITS_S = 1.0
_CACHE_BYTES_PER_WORKER = 128 << 20  # room for a takeover's replay, lest the log be read twice


class JetStreamBackend(Backend):
    """Keeps one instance id for all its pipelines, even without a state folder."""

    max_retry_s = 3.0

    def __enter__(self) -> Self:
        try:
            self._identity = self.enter_context(open_state_folder(self._config.state)).identity
        except StorageError as error:
            raise StartupError(str(error)) from None
        return self

    @asynccontextmanager
    async def open_pipeline(self, after_failure: bool) -> AsyncIterator["JetStreamPipeline"]:
        config = self._config
        assert config.cluster
        async with connected(
            config.cluster, f"ecg-streamer-{self._identity.instance}"
        ) as connection:
            js = JetStream(connection, Names(config.topics.prefix))
            layout = await ensure_streams(js, config, config.cluster)
            pipeline = JetStreamPipeline(config, self._metrics, self._identity, js, layout)
            try:
                yield pipeline
            finally:
                await pipeline.members.leave()


class JetStreamPipeline(Pipeline):
    """Reads its partitions of the shared log, which nats-server fills from the devices' topics.

    The MQTT connection is for publishing.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        identity: Identity,
        js: JetStream,
        layout: Layout,
    ) -> None:
        assert config.broker
        members = Members(js, f"{identity.instance}-{secrets.token_hex(3)}", layout.partitions)
        store = JetStreamStore(js, layout.partitions, members.has_lease, metrics.report_damage)
        # A new log lacks the profiles that were retained before it existed, so they are copied in.
        channels = ("profile",) if layout.is_log_new else ()
        super().__init__(config, metrics, identity, store, config.broker, channels)
        self.members, self.epoch = members, layout.epoch
        self._js, self._store = js, store
        self._registry.entry_cache = EntryCache(_CACHE_BYTES_PER_WORKER * config.workers)
        self._summaries = ClusterSummaries(js)
        self._views = RemoteViews(js, self._view_requests, self._registry, members.has_lease)
        self._submitted: asyncio.Queue[tuple[str, str, bytes]] = asyncio.Queue()
        self._waiting_calls: list[Callable[[], None]] = []
        self._limits, self._limits_changed = Limits(), asyncio.Condition()
        instance = Instance(
            config=config,
            js=js,
            store=store,
            registry=self._registry,
            outbox=self._outbox,
            admission=Admission(config, metrics, self._registry, self._outbox, self._submit),
            submit=self._submit,
            call_soon=self._call_soon,
            new_limits=self._new_limits,
        )
        self._ownership = Ownership(instance, members, self._views, metrics)
        self._outbox.may_send = lambda: members.has_lease() or not self._ownership.tokens
        if self._archive:
            self._archive.may_prune = lambda: 0 in self._ownership.tokens
        self._eraser.is_in_charge = lambda: 0 in self._ownership.tokens
        self._healthy_at = time.monotonic()
        metrics.backpressure.set_function(lambda: not instance.has_room())
        metrics.connected.set_function(
            lambda: js.client.is_connected and self._mqtt.subscribed_since is not None
        )

    @property
    def problem(self) -> str | None:
        if problem := super().problem:
            return problem
        if not self._js.client.is_connected:
            return f"lost the connection to {self._config.cluster}"
        return None if self.members.has_lease() else "not in touch with the cluster"

    async def append(self, device: str, kind: str, payload: bytes) -> int:
        subject = self._js.names.subject("log", self._store.partition_of(device), device, kind)
        return await self._js.publish(subject, payload, secrets.token_hex(8))

    async def summaries(self) -> Mapping[str, DeviceSummary]:
        return await self._summaries.read()

    async def view(self, device: str) -> str:
        return await self._views.ask(self._store.partition_of(device), device)

    async def snapshot(self, device: str) -> DeviceSnapshot:
        return await self._views.ask_snapshot(self._store.partition_of(device), device)

    async def delete_set_aside(self, patient: str, devices: list[str]) -> None:
        for device in devices:
            wanted = self._js.names.subject("state", "*", "set_aside", device, ">")
            await self._js.api("STREAM.PURGE", "state", {"filter": wanted})

    async def rewrite_files(self) -> list[str]:
        await rewrite_retained(self._js.client)
        await rewrite_streams(self._js, self._store.key_values, len(self.members.owners))
        return []

    def on_message(self, message: Inbound) -> None:
        is_valid = is_device_id(message.device) and 0 < len(message.payload) < MAX_MESSAGE_BYTES
        if message.is_retained and is_valid:
            self._submitted.put_nowait((message.device, EntryKind.FIRST_PROFILE, message.payload))
        if message.acknowledge:
            message.acknowledge()

    @property
    def _is_healthy(self) -> bool:
        """Whether this instance can analyse and publish."""
        return super().problem is None

    def _backend_tasks(self) -> list[Task]:
        limiting = self._once_connected(self._limit_queues)
        return [
            self._join_when_healthy(),
            self._append_submitted(),
            self._follow_limits(),
            limiting,
        ]

    async def _follow_limits(self) -> None:
        while True:
            await asyncio.sleep(_LIMITS_S)
            if (limits := await read_limits(self._store.key_values)) != self._limits:
                async with self._limits_changed:
                    self._limits = limits
                    self._limits_changed.notify_all()

    async def _new_limits(self, passed: Limits) -> Limits:
        async with self._limits_changed:
            await self._limits_changed.wait_for(lambda: self._limits not in (passed, Limits()))
            return self._limits

    async def _limit_queues(self) -> None:
        max_bytes = self._config.max_broker_queue_bytes
        await limit_queues(lambda: nullcontext(self._js.client), max_bytes, replace=False)

    async def _join_when_healthy(self) -> None:
        await until(lambda: self._is_healthy, float("inf"))
        if not self._is_stopping:
            _log.info("joining the cluster as %s", self.members.me)
            owning = self._ownership.run(lambda: self._is_healthy)
            await until_first_ends([self.members.run(), owning])
        await asyncio.Event().wait()

    def _submit(self, device: str, kind: str, payload: bytes) -> int:
        self._submitted.put_nowait((device, kind, payload))
        if kind == EntryKind.FORGET:
            self._registry.mark_being_forgotten(device)
        return self._registry.queues[device].newest + 1

    async def _append_submitted(self) -> None:
        while True:
            some = [await self._submitted.get()]
            while len(some) < _APPENDS_AT_ONCE and not self._submitted.empty():
                some.append(self._submitted.get_nowait())
            await asyncio.gather(*(self.append(*each) for each in some))

    def _call_soon(self, function: Callable[[], None]) -> None:
        if not self._waiting_calls:
            asyncio.get_running_loop().call_later(_BATCH_S, self._call_waiting)
        self._waiting_calls.append(function)

    def _call_waiting(self) -> None:
        functions, self._waiting_calls = self._waiting_calls, []
        for function in functions:
            function()

    async def _housekeep(self) -> None:
        self._store.mark_delivered(self._outbox.take_finished_rows())
        now = time.monotonic()
        # A device that crashes this instance's worker would crash its next owner's too. So the
        # instance stays, and keeps its count of the crashes, until it has removed their cause.
        is_handling_crash = self._mqtt.subscribed_since is not None and any(
            now - each.device_crash_at < _AFTER_DEVICE_CRASH_S for each in self._dispatchers
        )
        if self._is_healthy or self._is_stopping or is_handling_crash:
            self._healthy_at = now
        elif now - self._healthy_at > _UNHEALTHY_S and len(self.members.alive) > 1:
            raise ClusterError(f"leaving the devices to the other instances: {self.problem}")

    async def _save_devices(self) -> None:
        is_last_instance = len(self.members.alive) <= 1
        online = [queue for queue in self._registry.queues.values() if queue.summary.is_online]
        await self._ownership.hand_over_all()
        if is_last_instance:
            self._send_offline_statuses(queue.summary for queue in online)

    def _announcement_extras(self) -> dict[str, object]:
        return {"partitions": sorted(self._ownership.tokens)}
