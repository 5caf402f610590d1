"""One run of an instance in a cluster. If it loses its place, the service starts another run."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.connection import connected
from streamer.service.backends.jetstream.fencing import LARGEST_BYTES
from streamer.service.backends.jetstream.members import Members
from streamer.service.backends.jetstream.names import Names
from streamer.service.backends.jetstream.ownership import Ownership
from streamer.service.backends.jetstream.partition_runner import Instance
from streamer.service.backends.jetstream.remote_views import RemoteViews
from streamer.service.backends.jetstream.store import ClusterStore
from streamer.service.backends.jetstream.streams import Layout, prepare
from streamer.service.backends.jetstream.summaries import Fleet
from streamer.service.backends.pipeline import Duty, Pipeline
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError
from streamer.service.ingest.admission import Admission
from streamer.service.messages import FIRST_PROFILE, Inbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import State
from streamer.service.runtime.tasks import until, until_first_ends
from streamer.service.scheduling.queue import Lane

_log = logging.getLogger(__name__)

_GATHER_S = 0.1  # a batch of one frame would cost more than its analysis
_UNFIT_S = 10.0
_SENT_AT_ONCE = 64


class ClusterPipeline(Pipeline):
    """Gateways' messages reach the log by themselves. The link is for publishing."""

    def __init__(
        self, config: ServiceConfig, metrics: Metrics, state: State, js: JetStream, layout: Layout
    ) -> None:
        assert config.broker
        self.members = Members(js, f"{state.instance}-{secrets.token_hex(3)}", layout.partitions)
        self._js, self._store = js, ClusterStore(js, layout.partitions, self.members.is_sure)
        # The log has no profile that was retained before it was made, so a new one is given those.
        channels = ("profile",) if layout.is_new else ()
        super().__init__(config, metrics, state, self._store, config.broker, channels)
        self.run = layout.born
        self._fleet = Fleet(js)
        self._views = RemoteViews(js, self._viewer, self.members.is_sure)
        self._submitted: asyncio.Queue[tuple[str, str, bytes]] = asyncio.Queue()
        self._woken: dict[str, Lane] = {}
        instance = Instance(
            config=config,
            js=js,
            store=self._store,
            roster=self.roster,
            outbox=self._outbox,
            admission=Admission(config, metrics, self.roster, self._outbox, self._submit),
            submit=self._submit,
            wake_soon=self._wake_soon,
        )
        self._ownership = Ownership(instance, self.members, self._views, metrics)
        self._outbox.may_send = lambda: self.members.is_sure() or not self._ownership.held
        self._fit_at = time.monotonic()
        metrics.backpressure.set_function(lambda: not instance.has_room())
        metrics.connected.set_function(
            lambda: js.client.is_connected and self._link.subscribed_since is not None
        )

    @property
    def problem(self) -> str | None:
        if problem := super().problem:
            return problem
        if not self._js.client.is_connected:
            return f"lost the connection to {self._config.cluster}"
        return None if self.members.is_sure() else "not in touch with the cluster"

    async def append(self, device: str, kind: str, payload: bytes) -> int:
        subject = self._js.names.subject("log", self._store.partition_of(device), device, kind)
        return await self._js.publish(subject, payload, secrets.token_hex(8))

    async def fleet(self) -> Mapping[str, Lane]:
        return await self._fleet.lanes()

    async def view(self, device: str) -> str:
        return await self._views.ask(self._store.partition_of(device), device)

    def on_message(self, message: Inbound) -> None:
        is_sound = is_device_id(message.device) and 0 < len(message.payload) < LARGEST_BYTES
        if message.is_retained and is_sound:
            self._submitted.put_nowait((message.device, FIRST_PROFILE, message.payload))
        if message.acknowledge:
            message.acknowledge()

    def _own_duties(self) -> list[Duty]:
        return [self._take_part(), self._send_submitted()]

    async def _take_part(self) -> None:
        """Only an instance that can analyse and publish joins."""
        await until(lambda: self._is_fit, float("inf"))
        if not self._is_closing:
            _log.info("joining the cluster as %s", self.members.me)
            await until_first_ends([self.members.beat(), self._ownership.run(lambda: self._is_fit)])
        await asyncio.Event().wait()

    @property
    def _is_fit(self) -> bool:
        return super().problem is None

    def _submit(self, device: str, kind: str, payload: bytes) -> int:
        self._submitted.put_nowait((device, kind, payload))
        if kind == "forget":
            self.roster.give_up(device)
        return self.roster.lanes[device].newest + 1

    async def _send_submitted(self) -> None:
        while True:
            some = [await self._submitted.get()]
            while len(some) < _SENT_AT_ONCE and not self._submitted.empty():
                some.append(self._submitted.get_nowait())
            await asyncio.gather(*(self.append(*each) for each in some))

    def _wake_soon(self, lane: Lane) -> None:
        if not self._woken:
            asyncio.get_running_loop().call_later(_GATHER_S, self._wake)
        self._woken[lane.device] = lane

    def _wake(self) -> None:
        for lane in self._woken.values():
            self.roster.wake(lane)
        self._woken.clear()

    async def _tend(self) -> None:
        self._store.confirm(self._outbox.take_confirmed())
        self._outbox.send()
        if self._is_fit or self._is_closing:
            self._fit_at = time.monotonic()
        elif time.monotonic() - self._fit_at > _UNFIT_S and len(self.members.present) > 1:
            raise ClusterError(f"leaving the devices to the other instances: {self.problem}")

    async def _wind_down(self) -> None:
        lanes, is_last = list(self.roster.lanes.values()), len(self.members.present) <= 1
        was_online = [lane for lane in lanes if lane.standing.is_online]
        await self._ownership.hand_on_all()
        if is_last:
            self._say_offline(was_online)

    def _about(self) -> dict[str, object]:
        return {"partitions": sorted(self._ownership.held)}


@asynccontextmanager
async def open_cluster(
    config: ServiceConfig, metrics: Metrics, state: State
) -> AsyncIterator[ClusterPipeline]:
    assert config.cluster
    async with connected(config.cluster, f"ecg-streamer-{state.instance}") as connection:
        js = JetStream(connection, Names(config.topics.prefix))
        layout = await prepare(js, config, config.cluster)
        pipeline = ClusterPipeline(config, metrics, state, js, layout)
        try:
            yield pipeline
        finally:
            await pipeline.members.leave()
