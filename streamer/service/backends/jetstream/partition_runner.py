"""One instance's time as the owner of one partition: taking it over, feeding it, handing it on."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.backends.jetstream.fencing import Claim
from streamer.service.backends.jetstream.log import Reader, as_entry
from streamer.service.backends.jetstream.partition_state import Ledger
from streamer.service.backends.jetstream.records import Record
from streamer.service.backends.jetstream.store import ClusterStore
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError
from streamer.service.ingest.admission import Admission
from streamer.service.messages import FIRST_PROFILE, INBOUND_CHANNELS, Inbound
from streamer.service.runtime.tasks import until, until_first_ends
from streamer.service.scheduling.queue import Item, Lane
from streamer.service.scheduling.registry import Roster
from streamer.service.scheduling.timers import Submit, keep_time
from streamer.service.sinks.outbox import Outbox

_TICK_S, _MARK_S = 0.5, 5.0
_PARTING_S, _CONFIRMING_S = 30.0, 3.0


@dataclass(frozen=True, kw_only=True)
class Instance:
    """What all tenures share. `wake_soon` has a lane served together with others."""

    config: ServiceConfig
    js: JetStream
    store: ClusterStore
    roster: Roster
    outbox: Outbox
    admission: Admission
    submit: Submit
    wake_soon: Callable[[Lane], None]

    def has_room(self) -> bool:
        return self.roster.backlog_bytes <= self.config.max_backlog_bytes


class Tenure:
    def __init__(self, instance: Instance, claim: Claim, ledger: Ledger) -> None:
        self.claim = claim
        self._instance = instance
        self._ledger = ledger
        place = claim.partition, ledger.mark
        self._reader = Reader(instance.js, *place, self._take, instance.has_room)

    async def run(self, ending: asyncio.Event) -> None:
        """Work until `ending` is set, and then leave the partition free."""
        self._take_over()
        await until_first_ends([self._reader.run(), self._tend(ending)])
        await self._hand_on()

    def _take_over(self) -> None:
        """The devices are replayed from their checkpoints, as after a restart."""
        roster, outbox = self._instance.roster, self._instance.outbox
        for device, record in self._ledger.records.items():
            for row, message in self._ledger.unsent[device].items():
                outbox.add(message, row)
            if not record.is_gone:
                roster.adopt(device, record.done, record.standing, record.status)
            if record.status:
                outbox.retain_status(device, record.status)

    def _take(self, message: Message) -> None:
        roster, records = self._instance.roster, self._ledger.records
        record = records.get(device := message.subject.split(".")[-2])
        if record and message.seq <= record.base:
            return
        entry = as_entry(message, record.faults if record else ())
        channel = "profile" if entry.kind == FIRST_PROFILE else entry.kind
        if channel in INBOUND_CHANNELS:
            if not self._instance.admission.admits(Inbound(device, channel, entry.payload)):
                return
        elif not (is_device_id(device) and device in roster.lanes):
            return
        if record is None:
            records[device] = Record(base=entry.seq - 1)
        item = Item.of(entry.seq, len(entry.payload))
        lane = roster.expect(device, item, is_leaving=entry.kind == "forget")
        roster.recent.add(entry)
        lane.waiting.append(item)
        self._instance.wake_soon(lane)

    def _lanes(self) -> list[Lane]:
        lanes = self._instance.roster.lanes
        return [lanes[device] for device in self._ledger.records if device in lanes]

    async def _tend(self, ending: asyncio.Event) -> None:
        instance, reader, marked_at = self._instance, self._reader, time.monotonic()
        while not ending.is_set():
            await asyncio.sleep(_TICK_S)
            heard = reader.since, reader.until
            keep_time(instance.config, instance.roster, self._lanes(), instance.submit, *heard)
            await self._ledger.tidy()
            if time.monotonic() - marked_at > _MARK_S:
                marked_at = time.monotonic()
                await self._ledger.advance(self._safe_seq())
                for device in self._ledger.records.keys() - instance.roster.lanes.keys():
                    if self._ledger.records[device].base <= reader.position:
                        self._ledger.forget(device)

    def _safe_seq(self) -> int:
        """Return the entry up to which all are refused, or in a checkpoint."""
        needed = (lane.unsaved or lane.waiting for lane in self._lanes())
        return min((items[0].seq - 1 for items in needed if items), default=self._reader.position)

    async def _hand_on(self) -> None:
        """With a checkpoint of every device, the next owner has nothing to replay."""
        instance, ledger, lanes = self._instance, self._ledger, self._lanes()
        for lane in lanes:
            lane.is_parting = True
            instance.roster.wake(lane)
        if not await until(lambda: not any(e.is_queued or e.is_held for e in lanes), _PARTING_S):
            raise ClusterError("a worker does not give up its devices")

        def is_published() -> bool:
            instance.store.confirm(instance.outbox.take_confirmed())
            return not any(ledger.unsent.values())

        await until(is_published, _CONFIRMING_S)
        instance.outbox.drop(ledger.records.keys())
        await ledger.tidy(everything=True)
        await ledger.advance(self._safe_seq())
        for lane in self._lanes():
            instance.roster.drop(lane)
        instance.store.close(ledger)
        await self.claim.give_up()
