"""Writing inbound messages to the log on one machine. A cluster's log receives them by itself."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Protocol

from streamer.protocol.errors import ProtocolError
from streamer.service.config import ServiceConfig
from streamer.service.ingest.admission import Admission
from streamer.service.ingest.in_flight import InFlight
from streamer.service.messages import Entry, EntryKind, Inbound
from streamer.service.metrics import Metrics
from streamer.service.mqtt import POLL_S
from streamer.service.scheduling.queue import DeviceQueue, QueuedEntry
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.sinks.outbox import Outbox

_MAX_UNWRITTEN_BYTES = 32 << 20
_DIGEST_AGE_S = 10.0
_BATCH_S, _BATCH_BYTES = 0.2, 4 << 20
_READ_AHEAD_S, _JUST_READ_S = 0.0005, 0.01
_MAX_BATCH_MESSAGES = 100  # half of the limit in deploy/mosquitto.conf


class WritableLog(Protocol):
    def append(self, entries: Sequence[Entry], digests: Collection[bytes], /) -> Awaitable[None]:
        """Store entries, and the digests by which redeliveries are recognised, in one commit."""


class Intake:
    """Numbers inbound messages, writes them to the log, and only then acknowledges them.

    A commit costs as much as many messages, so messages are batched for 0.2 s. A batch is written
    sooner if it holds as many unacknowledged messages as the broker allows, because the broker
    would otherwise wait.

    Back-pressure has two stages. Above `--max-backlog-mb`, acknowledgements are withheld, so the
    broker holds further messages. At twice that limit, reading is paused: messages that the broker
    will send again on a new connection are ignored, and all others are refused.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        log: WritableLog,
        digests: Iterable[bytes],
        registry: DeviceRegistry,
        outbox: Outbox,
        last_seq: int = 0,
    ) -> None:
        self.is_reading_paused = False
        self.backpressure_at = 0.0
        """The last monotonic time at which the broker was being held back."""
        self.written_seq = max([last_seq, *(queue.newest for queue in registry.queues.values())])
        self._seq = self.written_seq
        self._config = config
        self._metrics = metrics
        self._log = log
        self._registry = registry
        self._admission = Admission(config, metrics, registry, outbox, self.submit)
        self._limit_bytes = config.max_backlog_bytes
        self._digests = dict.fromkeys(digests, time.monotonic())
        self._unwritten: list[tuple[Entry, DeviceQueue, QueuedEntry]] = []
        self._unwritten_bytes = 0
        self._unwritten_digests: list[bytes] = []
        self._unwritten_acks: list[Callable[[], object]] = []
        self._withheld_acks: list[Callable[[], object]] = []
        self._in_flight = InFlight(_MAX_BATCH_MESSAGES)
        self._batch_due_at = self._unread_s = 0.0
        self._has_work, self._is_batch_due = asyncio.Event(), asyncio.Event()
        metrics.backpressure.set_function(lambda: self.is_over_limit)
        metrics.in_flight_limit.set_function(lambda: self._in_flight.limit)

    @property
    def is_over_limit(self) -> bool:
        return self._registry.backlog_bytes > self._limit_bytes

    def next_read_s(self, is_busy: bool) -> float:
        """Return how long the connection may go unread. Messages wait for their batch anyway, so
        one read just before it is enough, unless the broker may be waiting for acknowledgements."""
        self._unread_s = 0.0
        if self._in_flight.limit or not is_busy:
            return 0.0
        now = time.monotonic()
        if self._in_flight.may_be_reached:
            return POLL_S
        wait_s = self._batch_due_at - _READ_AHEAD_S - now
        wait_s = wait_s if wait_s > _JUST_READ_S else max(wait_s, -_READ_AHEAD_S) + _BATCH_S
        self._unread_s = wait_s
        return wait_s

    def has_room(self) -> bool:
        """Tell whether the disk keeps up. If it does not, the connection should not be read."""
        return self._unwritten_bytes < _MAX_UNWRITTEN_BYTES

    def receive(self, message: Inbound) -> None:
        """Add a message to the next commit, refuse it, or leave it with the broker."""
        load = self._registry.backlog_bytes / self._limit_bytes
        if message.acknowledge and self._config.broker is None:
            load = 0  # the embedded broker is known to wait for acknowledgements
        elif message.acknowledge and self._config.state and (self.is_reading_paused or load > 2):
            self.is_reading_paused = True
            return
        if load > (2 if message.channel == "frames" else 3):
            text = "the service is overloaded, and dropped a message"
            self._admission.refuse(message, ProtocolError("overload", text))
        elif self._admission.admits(message) and not self._is_repeat(message):
            flags = message.is_retained, message.is_redelivered
            self.submit(message.device, message.channel, message.payload, *flags)
        if message.acknowledge:
            self._unwritten_acks.append(message.acknowledge)  # MQTT wants them in order
            self._in_flight.on_received(time.monotonic())
            self._has_work.set()
            if len(self._unwritten_acks) >= (self._in_flight.limit or _MAX_BATCH_MESSAGES):
                self._is_batch_due.set()

    def on_connection_lost(self) -> None:
        """Forget what was learned about the broker: the next one may have other limits."""
        self.is_reading_paused = False
        self._in_flight = InFlight(_MAX_BATCH_MESSAGES)

    def submit(
        self,
        device: str,
        kind: str,
        payload: bytes,
        is_retained: bool = False,
        is_redelivered: bool = False,
    ) -> int:
        """Add an entry to the next commit, and return its `seq`."""
        self._seq += 1
        entry = Entry(self._seq, device, kind, time.time(), payload, is_retained, is_redelivered)
        queued = QueuedEntry.of(entry.seq, len(payload))
        queued.arrived -= self._unread_s / 2  # on average, it has lain that long in the socket
        queue = self._registry.reserve(device, queued, is_forget=kind == EntryKind.FORGET)
        self._unwritten.append((entry, queue, queued))
        self._unwritten_bytes += queued.size
        self._has_work.set()
        if self._unwritten_bytes >= _BATCH_BYTES:
            self._is_batch_due.set()
        return entry.seq

    async def run(self) -> None:
        """Write batches until cancelled."""
        loop = asyncio.get_running_loop()
        timer: asyncio.TimerHandle | None = None
        self._is_batch_due.set()
        while True:
            await self._has_work.wait()
            await self._is_batch_due.wait()
            self._has_work.clear()
            self._is_batch_due.clear()
            if timer:
                timer.cancel()
            self._batch_due_at = time.monotonic() + _BATCH_S
            timer = loop.call_later(_BATCH_S, self._is_batch_due.set)
            await self._write_batch()

    def acknowledge_written(self) -> None:
        """Acknowledge the messages that are on disk, unless the broker must be held back."""
        now = time.monotonic()
        if self.is_over_limit or self.is_reading_paused:
            self.backpressure_at = now
        if self._withheld_acks and not self.is_over_limit:
            for acknowledge in self._withheld_acks:
                acknowledge()
            held_back_s = self._in_flight.on_acknowledged(len(self._withheld_acks), now)
            if self.backpressure_at < now - held_back_s:  # or the service itself was the cause
                self._metrics.throttled.inc(held_back_s)
            self._withheld_acks.clear()

    def expire_digests(self, since: float, until: float) -> list[bytes]:
        """Forget and return the digests of messages that the broker can no longer redeliver.

        Only the time from `since` to `until` counts, during which acknowledgements got through.
        """
        old = [key for key, at in self._digests.items() if until - max(at, since) > _DIGEST_AGE_S]
        for key in old:
            del self._digests[key]
        return old

    async def _write_batch(self) -> None:
        batch, digests, acks = self._unwritten, self._unwritten_digests, self._unwritten_acks
        self._unwritten, self._unwritten_digests, self._unwritten_acks = [], [], []
        if batch:
            with self._metrics.time_stage("journal"):
                await self._log.append([entry for entry, _, _ in batch], digests)
        for entry, queue, queued in batch:
            self._unwritten_bytes -= queued.size
            self._registry.offer(queue, queued, entry)
            self.written_seq = entry.seq
        self._withheld_acks += acks
        self.acknowledge_written()

    def _is_repeat(self, message: Inbound) -> bool:
        """Recognise a redelivered command or profile that is in the log already.

        A frame is harmless twice, but a second discharge, later in the stream, is not.
        """
        if message.channel == "frames" or message.is_retained:
            return False
        packet_id = message.packet_id if self._config.broker else 0  # nats-server renumbers them
        head = f"{message.device}/{message.channel}/{packet_id}/"
        key = hashlib.sha256(head.encode() + message.payload).digest()[:16]
        is_repeat = message.is_redelivered and key in self._digests
        self._digests[key] = time.monotonic()
        self._unwritten_digests.append(key)
        return is_repeat
