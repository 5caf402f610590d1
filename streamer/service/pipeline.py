"""One run on an open state: broker, journal, workers and outbox, tied together."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

from streamer.protocol.addresses import Broker
from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION
from streamer.service.broker.mqtt import Identity, MqttLink
from streamer.service.clock import DAY_S, keep_time
from streamer.service.config import ServiceConfig
from streamer.service.intake import Intake
from streamer.service.messages import INBOUND_CHANNELS, Inbound
from streamer.service.metrics import Metrics
from streamer.service.outbox import Outbox
from streamer.service.roster import Roster
from streamer.service.storage.folder import State
from streamer.service.storage.store import Store, Stored
from streamer.service.webhook import Webhook
from streamer.service.workers import Worker

_log = logging.getLogger(__name__)

_TICK_S = 0.5
_ANNOUNCE_S = 5.0
_DRAIN_S, _SAVE_S, _FLUSH_S, _CALL_S = 5.0, 10.0, 5.0, 2.0


class Pipeline:
    """It is the link's listener. Cancelling its duties at any point loses nothing."""

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        state: State,
        store: Store,
        stored: Stored,
        broker: Broker,
        settle: Callable[[], Awaitable[None]] | None,
    ) -> None:
        self.run = secrets.token_hex(4)
        self.store = store
        self.roster = roster = Roster(config, metrics, stored)
        self._config = config
        self._metrics = metrics
        self._state = state
        self._webhook = Webhook(config.hook, metrics, roster.lanes) if config.hook else None
        self._outbox = outbox = Outbox(config.topics, metrics, stored.outbox, self._webhook)
        self.intake = intake = Intake(config, metrics, store, stored, roster, outbox)
        self._workers = [
            Worker(config, metrics, store, roster, rota, intake, outbox) for rota in roster.rotas
        ]
        self._is_embedded, self._is_closing = config.broker is None, False
        identity = Identity(
            client_id=f"ecg-streamer-{state.instance}",
            # A session that nobody will return to would fill up another's broker for ever.
            keeps_session=state.is_lasting or self._is_embedded,
            will=self._announcement(online=False),
            topics=config.topics,
            # nats-server keeps order only within one subscription, and a new patient's profile
            # must not overtake the last one's frames. So there the service hears its own output.
            channels=("+",) if self._is_embedded else INBOUND_CHANNELS,
            keepalive_s=config.keepalive_s,
            before_dialling=settle,
        )
        self._link = link = MqttLink(broker, identity, self)
        self._announced = 0.0
        metrics.connected.set_function(lambda: link.subscribed_since is not None)

    @property
    def problem(self) -> str | None:
        """Why it is not ready."""
        if self._is_closing:
            return "stopping"
        if self._link.subscribed_since is None:
            return self._link.problem
        return None if all(worker.is_ready for worker in self._workers) else "a worker is starting"

    def duties(self, stop: asyncio.Event) -> list[Coroutine[Any, Any, None]]:
        """Return what must run. One of them returns after `stop`, when all is put away."""
        working = [worker.run() for worker in self._workers]
        working += [] if self._webhook is None else [self._webhook.run()]
        return [self._link.run(), self.intake.run(), *working, self._tick(), self._close(stop)]

    def may_read(self) -> bool:
        return self.intake.has_room()

    def is_hurried(self) -> bool:
        return self.intake.is_hurried or self._outbox.is_held_up

    def on_message(self, message: Inbound) -> None:
        # nats-server also sends a retained profile ahead of the session's queue, which has it too.
        is_early = message.is_retained and self._is_embedded and self._link.is_resumed
        if message.channel in INBOUND_CHANNELS and not (
            is_early and self.roster.has(message.device)
        ):
            self.intake.receive(message)
        elif message.acknowledge:
            message.acknowledge()

    def on_subscribed(self) -> None:
        """Say every status again: the broker may have lost them, or they may say offline."""
        self._outbox.connect(self._link.publish)
        self._announced = 0.0
        for device, lane in self.roster.lanes.items():
            if lane.status:
                self._outbox.retain(self._config.topics.of(device, "status"), lane.status)

    def on_confirmed(self, number: int) -> None:
        self._outbox.confirm(number)

    def on_lost(self) -> None:
        self._outbox.disconnect()
        self.intake.start_over()

    async def _tick(self) -> None:
        config, link, intake = self._config, self._link, self.intake
        while True:
            await asyncio.sleep(_TICK_S)
            intake.release()
            if intake.is_deaf and not intake.is_over_limit:
                await link.hang_up()
            expired, now = [], time.monotonic()
            if link.subscribed_since is not None and not self._is_closing:
                heard = max(link.subscribed_since, intake.held_at), link.heard_at
                needs_proof = keep_time(config, self.roster, intake, *heard)
                expired = intake.expire_receipts(*heard)
                if needs_proof or now - self._announced >= _ANNOUNCE_S:
                    self._announce(now)
            if (confirmed := self._outbox.take_confirmed()) or expired:
                await self.store.tidy(confirmed, expired)
            before = time.time() - config.keep_days * DAY_S
            await self.store.prune(before, config.keep_rows, config.keep_strips)

    def _announce(self, now: float) -> None:
        """Its confirmation also proves that the connection is alive."""
        if self.problem is None:
            self._announced = now
            self._outbox.retain(*self._announcement(online=True), is_urgent=True)

    async def _close(self, stop: asyncio.Event) -> None:
        await stop.wait()
        roster, outbox, link = self.roster, self._outbox, self._link
        self._is_closing = True  # what still arrives goes into the journal, for the next start
        due = [(lane, lane.newest) for lane in roster.lanes.values()]
        if not await until(lambda: all(lane.done >= seq for lane, seq in due), _DRAIN_S):
            fate = "stay in the journal" if self._state.is_lasting else "are lost without --state"
            waiting = sum(len(lane.waiting) for lane in roster.lanes.values())
            _log.warning("%d messages are not yet analysed, and %s", waiting, fate)
        for worker in self._workers:
            worker.is_closing = True
        await until(self._save, _SAVE_S)
        for device, lane in roster.lanes.items():
            if lane.status and lane.standing.is_online:  # nobody will be watching it
                offline = to_json(json.loads(lane.status) | {"online": False})
                outbox.retain(self._config.topics.of(device, "status"), offline)
        outbox.retain(*self._announcement(online=False))
        await until(lambda: not outbox or link.subscribed_since is None, _FLUSH_S)
        if outbox:
            _log.warning("%d messages were not confirmed by the broker", len(outbox))
        if not await until(lambda: not self._webhook, _CALL_S):
            _log.warning("%d alerts have not reached the webhook", len(self._webhook or ()))
        await self.store.tidy(outbox.take_confirmed(), [])
        if not outbox:
            await link.hang_up()

    def _save(self) -> bool:
        """Ask for the checkpoints that are missing, and tell whether none is."""
        lanes = self.roster.lanes.values() if self._state.is_lasting else ()
        unsaved = [lane for lane in lanes if lane.unsaved]
        for lane in unsaved:
            lane.must_save = True
            self.roster.wake(lane)
        return not unsaved and all(worker.is_idle for worker in self._workers)

    def _announcement(self, online: bool) -> tuple[str, str]:
        instance = self._state.instance
        body = {"v": VERSION, "type": "service", "instance": instance, "online": online}
        if online:
            body |= {"hop_s": self._config.monitor.hop_s, "metrics": self._metrics.headline()}
        return self._config.topics.service(instance), to_json(body)


async def until(condition: Callable[[], bool], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.02)
    return True
