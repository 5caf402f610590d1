"""One run on one machine's state folder."""

import logging
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from streamer.service.backends.pipeline import Duty, Pipeline
from streamer.service.backends.sqlite.store import SqliteStore, Stored, open_store
from streamer.service.config import ServiceConfig
from streamer.service.ingest.embedded_broker import EmbeddedBroker, embedded_broker
from streamer.service.ingest.intake import Intake
from streamer.service.messages import INBOUND_CHANNELS, Inbound
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import DATABASE, State
from streamer.service.runtime.tasks import until
from streamer.service.scheduling.queue import Item, Lane
from streamer.service.scheduling.timers import DAY_S, keep_time

_log = logging.getLogger(__name__)

_DRAIN_S, _SAVE_S = 5.0, 10.0


class SinglePipeline(Pipeline):
    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        state: State,
        store: SqliteStore,
        stored: Stored,
        embedded: EmbeddedBroker | None,
    ) -> None:
        broker = embedded.broker if embedded else config.broker
        assert broker
        super().__init__(
            config,
            metrics,
            state,
            store,
            broker,
            # nats-server keeps order only within one subscription, and a new patient's profile
            # must not overtake the last one's frames. So there the service hears its own output.
            channels=("+",) if embedded else INBOUND_CHANNELS,
            # A session that nobody will return to would fill up another's broker for ever.
            keeps_session=state.is_lasting or bool(embedded),
            before_dialling=embedded.settle if embedded else None,
        )
        self._store, self._embedded = store, embedded
        for device, (done, standing, status) in stored.devices.items():
            self.roster.adopt(device, done, standing, status)
        for device, seq, size in stored.journal:
            item = Item.of(seq, size)
            self.roster.enqueue(self.roster.expect(device, item), item)
        for row, message in stored.outbox.items():
            self._outbox.add(message, row)
        self._intake = Intake(config, metrics, store, stored.receipts, self.roster, self._outbox)

    def on_message(self, message: Inbound) -> None:
        # nats-server also sends a retained profile ahead of the session's queue, which has it too.
        is_early = message.is_retained and self._embedded and self._link.is_resumed
        if message.channel in INBOUND_CHANNELS and not (
            is_early and self.roster.has(message.device)
        ):
            self._intake.receive(message)
        elif message.acknowledge:
            message.acknowledge()

    async def append(self, device: str, kind: str, payload: bytes) -> int:
        seq = self._intake.submit(device, kind, payload)
        await until(lambda: self._intake.written >= seq, float("inf"))
        return seq

    async def fleet(self) -> Mapping[str, Lane]:
        return self.roster.lanes

    async def view(self, device: str) -> str:
        return await self._viewer.view(device)

    def may_read(self) -> bool:
        return self._intake.has_room()

    def is_hurried(self) -> bool:
        return self._intake.is_hurried or super().is_hurried()

    def on_lost(self) -> None:
        super().on_lost()
        self._intake.start_over()

    def _on_stored(self) -> None:
        self._intake.release()

    def _own_duties(self) -> list[Duty]:
        return [self._intake.run(), *([self._embedded.keep_running()] if self._embedded else [])]

    async def _tend(self) -> None:
        config, link, intake, expired = self._config, self._link, self._intake, []
        intake.release()
        if intake.is_deaf and not intake.is_over_limit:
            await link.hang_up()
        if link.subscribed_since is not None and not self._is_closing:
            heard = max(link.subscribed_since, intake.held_at), link.heard_at
            if keep_time(config, self.roster, self.roster.lanes.values(), intake.submit, *heard):
                self._announce()
            expired = intake.expire_receipts(*heard)
        if (confirmed := self._outbox.take_confirmed()) or expired:
            await self._store.tidy(confirmed, expired)
        before = time.time() - config.keep_days * DAY_S
        await self._store.prune(before, config.keep_rows, config.keep_strips)

    async def _wind_down(self) -> None:
        lanes = self.roster.lanes
        due = [(lane, lane.newest) for lane in lanes.values()]
        if not await until(lambda: all(lane.done >= seq for lane, seq in due), _DRAIN_S):
            fate = "stay in the journal" if self._state.is_lasting else "are lost without --state"
            waiting = sum(len(lane.waiting) for lane in lanes.values())
            _log.warning("%d messages are not yet analysed, and %s", waiting, fate)
        for worker in self._workers:
            worker.is_closing = True
        await until(self._save, _SAVE_S)
        self._say_offline(lane for lane in lanes.values() if lane.standing.is_online)

    def _save(self) -> bool:
        """Ask for the checkpoints that are missing, and tell whether none is."""
        lanes = self.roster.lanes.values() if self._state.is_lasting else ()
        unsaved = [lane for lane in lanes if lane.unsaved]
        for lane in unsaved:
            lane.must_save = True
            self.roster.wake(lane)
        return not unsaved and all(worker.is_idle for worker in self._workers)


@asynccontextmanager
async def open_single(
    config: ServiceConfig, metrics: Metrics, state: State, has_failed: bool
) -> AsyncIterator[SinglePipeline]:
    """If the last run `has_failed`, the disk must first prove that it has room."""
    async with AsyncExitStack() as stack:
        path, embedded = state.folder / DATABASE if state.is_lasting else None, None
        store = await stack.enter_async_context(open_store(path))
        if has_failed:
            await store.prove_room()
        stored = await store.recall()
        if config.broker is None:
            watch = partial(metrics.processes.watch, "broker")
            embedded = await stack.enter_async_context(embedded_broker(config, state.folder, watch))
        _log.info(
            "starting with %d devices, %d journal entries and %d messages to publish",
            *map(len, (stored.devices, stored.journal, stored.outbox)),
        )
        pipeline = SinglePipeline(config, metrics, state, store, stored, embedded)
        del stored
        yield pipeline
