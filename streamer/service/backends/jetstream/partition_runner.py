"""Running one partition: taking it over, feeding it to the workers, and handing it over."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from streamer.protocol.fields import INT64_MAX
from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.backends.jetstream.log import PartitionReader, as_entry
from streamer.service.backends.jetstream.partition_state import PartitionState
from streamer.service.backends.jetstream.records import DeviceRecord
from streamer.service.backends.jetstream.rewriting import Limits
from streamer.service.backends.jetstream.store import JetStreamStore
from streamer.service.backends.jetstream.streams import LOG_AGE_S
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError
from streamer.service.ingest.admission import Admission
from streamer.service.messages import INBOUND_CHANNELS, EntryKind, Inbound
from streamer.service.runtime.tasks import until, until_first_ends
from streamer.service.scheduling.queue import DeviceQueue, QueuedEntry
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.timers import Submit, run_timers
from streamer.service.sinks.outbox import Outbox
from streamer.service.summary import DeviceSummary

_log = logging.getLogger(__name__)

_TICK_S, _COMMIT_OFFSET_S = 0.5, 5.0
_UNLOAD_S, _DELIVER_S = 30.0, 3.0
_TURNS = 32  # over which the partitions spread their checkpoints, lest those delay any result


@dataclass(frozen=True, kw_only=True)
class Instance:
    """The parts of an instance that all its partition runners share.

    `call_soon` calls a function after a short wait, together with those of the other partitions.
    `new_limits` waits until an erasure asks for other limits than those given.
    """

    config: ServiceConfig
    js: JetStream
    store: JetStreamStore
    registry: DeviceRegistry
    outbox: Outbox
    admission: Admission
    submit: Submit
    call_soon: Callable[[Callable[[], None]], None]
    new_limits: Callable[[Limits], Awaitable[Limits]]

    def has_room(self) -> bool:
        return self.registry.backlog_bytes <= self.config.max_backlog_bytes


class PartitionRunner:
    """Runs one partition for as long as this instance owns it."""

    def __init__(self, instance: Instance, state: PartitionState) -> None:
        self._instance = instance
        self._state = state
        self._arrived: list[Message] = []
        self._position = state.committed_offset  # of the last message that has left `_arrived`
        self._reader = PartitionReader(
            instance.js,
            state.token.partition,
            state.committed_offset,
            self._on_message,
            instance.has_room,
        )

    async def run(self, hand_over: asyncio.Event) -> None:
        """Work until `hand_over` is set, and then leave the partition without an owner."""
        self._take_over()
        try:
            await until_first_ends(
                [self._reader.run(), self._pass_limits(), self._housekeep(hand_over)]
            )
        finally:
            self._arrived.clear()
        await self._hand_over()

    def _take_over(self) -> None:
        """Register the stored devices. They are replayed from their checkpoints, as at a start."""
        registry, outbox, state = self._instance.registry, self._instance.outbox, self._state
        for device, record in state.records.items():
            for row, message in state.undelivered[device].items():
                outbox.resume(message, row)
            if not record.is_forgotten:
                queue = registry.add_stored(record.summary)
                queue.needs_repair = queue.is_summary_lost = device in state.lost_records
                registry.schedule(queue)
            if record.summary.status:
                outbox.send_status(device, record.summary.status)

    def _on_message(self, message: Message) -> None:
        if not self._arrived:
            self._instance.call_soon(self._queue_arrived)
        self._arrived.append(message)

    def _queue_arrived(self) -> None:
        messages, self._arrived = self._arrived, []
        for message in messages:
            try:
                self._queue(message)
            except Exception:  # a retry would fail the same way
                _log.exception("skipping entry %d of the log", message.seq)
            self._position = message.seq

    def _queue(self, message: Message) -> None:
        registry, records = self._instance.registry, self._state.records
        record = records.get(device := message.subject.split(".")[-2])
        if record and message.seq <= record.checkpoint_seq:
            return
        entry = as_entry(message, record.skipped_seqs if record else ())
        channel = "profile" if entry.kind == EntryKind.FIRST_PROFILE else entry.kind
        if channel == EntryKind.API_COMMAND and not registry.has(device):
            channel = "commands"  # it may admit a patient to a new device
        if channel in INBOUND_CHANNELS:
            if not self._instance.admission.admits(Inbound(device, channel, entry.payload)):
                return
        elif not (is_device_id(device) and device in registry.queues):
            return
        if record is None:
            summary = DeviceSummary(device=device)
            records[device] = DeviceRecord(summary=summary, checkpoint_seq=entry.seq - 1)
        queued = QueuedEntry.of(entry.seq, len(entry.payload))
        queue = registry.reserve(device, queued, is_forget=entry.kind == EntryKind.FORGET)
        queue.is_taken_over |= entry.seq <= queue.summary.done
        registry.offer(queue, queued, entry)

    def _queues(self) -> list[DeviceQueue]:
        queues = self._instance.registry.queues
        return [queues[device] for device in self._state.records if device in queues]

    async def _housekeep(self, hand_over: asyncio.Event) -> None:
        instance, reader, state = self._instance, self._reader, self._state
        committed_at = time.monotonic()
        while not hand_over.is_set():
            await asyncio.sleep(_TICK_S - time.monotonic() % _TICK_S)  # one wake-up for all
            self._queue_arrived()  # one of them may end a silence
            span = reader.connected_since, reader.caught_up_at
            run_timers(instance.config, instance.registry, self._queues(), instance.submit, *span)
            await state.flush()
            if time.monotonic() - committed_at > _COMMIT_OFFSET_S:
                committed_at = time.monotonic()
                await state.commit_offset(self._safe_offset())
                for device in state.records.keys() - instance.registry.queues.keys():
                    if state.records[device].checkpoint_seq <= self._position:
                        state.discard(device)

    async def _pass_limits(self) -> None:
        """Do this partition's part when an erasure has the streams rewritten."""
        state, passed = self._state, Limits()
        while True:
            limits = await self._instance.new_limits(passed)
            await asyncio.sleep(state.token.partition % _TURNS * _TICK_S)
            while behind := [q for q in self._queues() if _oldest_needed(q) <= limits.log]:
                for queue in behind:
                    queue.wants_checkpoint = True
                await asyncio.sleep(_TICK_S)
            await state.flush(everything=True)
            await state.token.rewrite(limits.state, round(LOG_AGE_S))
            await state.commit_offset(self._safe_offset())
            passed = limits

    def _safe_offset(self) -> int:
        """Return the `seq` up to which every entry is in a checkpoint, or was refused."""
        oldest = min(map(_oldest_needed, self._queues()), default=INT64_MAX)
        return self._position if oldest == INT64_MAX else oldest - 1

    async def _hand_over(self) -> None:
        """Checkpoint every device, so that the next owner has nothing to replay."""
        instance, state, queues = self._instance, self._state, self._queues()
        for queue in queues:
            queue.is_being_handed_over = True
            instance.registry.schedule(queue)
        if not await until(
            lambda: not any(q.is_scheduled or q.is_loaded for q in queues), _UNLOAD_S
        ):
            raise ClusterError("a worker does not unload the devices that are being handed over")

        def is_delivered() -> bool:
            instance.store.mark_delivered(instance.outbox.take_finished_rows())
            return not any(state.undelivered.values())

        await until(is_delivered, _DELIVER_S)
        instance.outbox.drop(state.records.keys())
        await state.flush(everything=True)
        await state.commit_offset(self._safe_offset())
        for queue in self._queues():
            instance.registry.remove(queue)
        instance.store.close_partition(state)
        await state.token.release()


def _oldest_needed(queue: DeviceQueue) -> int:
    needed = queue.applied or queue.waiting or queue.held.entries
    return needed[0].seq if needed else INT64_MAX
