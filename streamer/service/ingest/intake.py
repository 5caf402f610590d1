"""From the broker to the journal. A message is acknowledged only once it is on disk."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Iterable

from streamer.protocol.errors import ProtocolError
from streamer.service.backends.sqlite.store import SqliteStore
from streamer.service.config import ServiceConfig
from streamer.service.ingest.admission import Admission
from streamer.service.messages import Entry, Inbound
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import Item, Lane
from streamer.service.scheduling.registry import Roster
from streamer.service.sinks.outbox import Outbox

_UNWRITTEN_BYTES = 32 << 20
_RECEIPT_S = 10.0
_GATHER_S, _GATHERED_BYTES = 0.1, 4 << 20
_GATHERED = (20, 100)  # Mosquitto's default for messages in flight, and half of what we advise


class Intake:
    """Takes messages in order, and writes them in shared commits.

    A commit costs as much as many messages, so it starts no sooner than 0.1 s after the last,
    unless so many wait that the broker may send no more until they are acknowledged. It
    `is_hurried` while they are few all the same: such a broker must not be kept waiting at all.

    Above the backlog's limit it withholds acknowledgements, so the broker holds back. At twice
    the limit it is deaf: it leaves to the broker what that will send again on a new connection,
    and refuses the rest. `held_at` is the last time at which it held anything back, and
    `written` the last `seq` on disk.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        store: SqliteStore,
        receipts: Iterable[bytes],
        roster: Roster,
        outbox: Outbox,
    ) -> None:
        self.held_at = 0.0
        self.is_deaf = self.is_hurried = False
        self._config = config
        self._metrics = metrics
        self._store = store
        self._roster = roster
        self._admission = Admission(config, metrics, roster, outbox, self.submit)
        self._limit_bytes = config.max_backlog_bytes
        self.written = self._seq = max((lane.newest for lane in roster.lanes.values()), default=0)
        self._receipts = dict.fromkeys(receipts, time.monotonic())
        self._unwritten: list[tuple[Entry, Lane, Item]] = []
        self._unwritten_bytes = 0
        self._new_receipts: list[bytes] = []
        self._unsafe: list[Callable[[], object]] = []
        self._withheld: list[Callable[[], object]] = []
        self._in_flight = 0
        self._enough = _GATHERED[0]
        self._has_work, self._has_gathered = asyncio.Event(), asyncio.Event()
        metrics.backpressure.set_function(lambda: self.is_over_limit)

    @property
    def is_over_limit(self) -> bool:
        return self._roster.backlog_bytes > self._limit_bytes

    def has_room(self) -> bool:
        """Whether the disk keeps up. If not, the connection should not be read."""
        return self._unwritten_bytes < _UNWRITTEN_BYTES

    def receive(self, message: Inbound) -> None:
        """Journal a message, refuse it, or leave it with the broker."""
        overload = self._roster.backlog_bytes / self._limit_bytes
        if message.acknowledge and self._config.broker is None:
            overload = 0  # the embedded broker is known to wait
        elif message.acknowledge and self._config.state and (self.is_deaf or overload > 2):
            self.is_deaf = True
            return
        if overload > (2 if message.channel == "frames" else 3):
            text = "the service is overloaded, and dropped a message"
            self._admission.refuse(message, ProtocolError("overload", text))
        elif self._admission.admits(message) and not self._is_repeat(message):
            self.submit(message.device, message.channel, *message[2:5])
        if message.acknowledge:
            self._unsafe.append(message.acknowledge)  # MQTT wants them in order
            self._in_flight += 1
            self._has_work.set()
            if len(self._unsafe) >= self._enough:
                self._has_gathered.set()
            # What a broker has once had in flight, it will again.
            self._enough = max(self._enough, min(self._in_flight, _GATHERED[1]))

    def start_over(self) -> None:
        """The connection is lost, and the next may be to a broker with other limits."""
        self.is_deaf, self._enough = False, _GATHERED[0]
        self._in_flight = 0

    def submit(self, device: str, kind: str, payload: bytes = b"", *flags: bool) -> int:
        """Add an entry to the next commit, and return its `seq`."""
        self._seq += 1
        item = Item.of(self._seq, len(payload))
        lane = self._roster.expect(device, item, is_leaving=kind == "forget")
        entry = Entry(self._seq, device, kind, time.time(), payload, *flags)
        self._unwritten.append((entry, lane, item))
        self._unwritten_bytes += item.size
        self._has_work.set()
        if self._unwritten_bytes >= _GATHERED_BYTES:
            self._has_gathered.set()
        return self._seq

    async def run(self) -> None:
        """Write until cancelled."""
        loop = asyncio.get_running_loop()
        alarm: asyncio.TimerHandle | None = None
        self._has_gathered.set()
        while True:
            await self._has_work.wait()
            await self._has_gathered.wait()
            self._has_work.clear()
            self._has_gathered.clear()
            if alarm:
                alarm.cancel()
            alarm = loop.call_later(_GATHER_S, self._has_gathered.set)
            self.is_hurried = _GATHERED[1] > len(self._unsafe) >= self._enough
            batch, receipts, acknowledgements = self._unwritten, self._new_receipts, self._unsafe
            self._unwritten, self._new_receipts, self._unsafe = [], [], []
            if batch:
                with self._metrics.time_stage("journal"):
                    await self._store.append([entry for entry, _, _ in batch], receipts)
            for entry, lane, item in batch:
                self._roster.recent.add(entry)
                self._unwritten_bytes -= item.size
                self._roster.enqueue(lane, item)
                self.written = entry.seq
            self._withheld += acknowledgements
            self.release()

    def release(self) -> None:
        """Acknowledge what is on disk, unless the broker must be held back."""
        if self.is_over_limit or self.is_deaf:
            self.held_at = time.monotonic()
        if not self.is_over_limit:
            for acknowledge in self._withheld:
                acknowledge()
            self._in_flight = max(0, self._in_flight - len(self._withheld))
            self._withheld.clear()

    def expire_receipts(self, since: float, until: float) -> list[bytes]:
        """Forget and return those whose acknowledgement the broker has long had."""
        old = [key for key, at in self._receipts.items() if until - max(at, since) > _RECEIPT_S]
        for key in old:
            del self._receipts[key]
        return old

    def _is_repeat(self, message: Inbound) -> bool:
        """A frame is harmless twice. A second discharge, later in the stream, is not."""
        if message.channel == "frames" or message.is_retained:
            return False
        number = message.number if self._config.broker else 0  # nats-server numbers them anew
        head = f"{message.device}/{message.channel}/{number}/"
        key = hashlib.sha256(head.encode() + message.payload).digest()[:16]
        is_repeat = message.is_redelivered and key in self._receipts
        self._receipts[key] = time.monotonic()
        self._new_receipts.append(key)
        return is_repeat
