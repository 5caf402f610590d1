"""The stored state of one partition's devices, as the partition's owner reads and writes it."""

import asyncio
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import msgpack
import msgspec

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.fencing import MAX_MESSAGE_BYTES, FencingToken
from streamer.service.backends.jetstream.records import Blob, DeviceRecord
from streamer.service.backends.jetstream.streams import LOG_AGE_S
from streamer.service.messages import RoutedMessage
from streamer.service.store import DeviceCommit, OnDamage, is_intact_message
from streamer.service.summary import DeviceSummary
from streamer.service.worker.checkpoint import Checkpoint
from streamer.service.worker.work import UNREADABLE
from streamer.state import StateError

COMMITTED_OFFSET = "mark"
"""The name under which a partition's committed offset is stored."""

_READS_AT_ONCE = 50
_RESULT_FLUSH_S = 12.0  # longer than any hop, so a live device's next commit comes first


class PartitionState:
    """The records, checkpoints and undelivered messages of one partition's devices.

    Every entry of the partition up to `committed_offset` is in a checkpoint or was refused, so the
    log may delete it. `undelivered` has each device's outbox messages by row id. `lost_records`
    names the devices whose records were damaged.
    """

    def __init__(self, token: FencingToken, row_ids: Iterator[int], on_damage: OnDamage) -> None:
        self.token = token
        self.committed_offset = 0
        self.records: dict[str, DeviceRecord] = {}
        self.undelivered: dict[str, dict[int, RoutedMessage]] = {}
        self.lost_records: set[str] = set()
        self._row_ids = row_ids
        self._on_damage = on_damage
        self._flush_at: dict[str, float] = {}

    async def load(self) -> None:
        offset = await self.token.get(COMMITTED_OFFSET) or b"0"
        if offset.isdigit():
            self.committed_offset = int(offset)
        else:  # reading the log from its start is safe: each record says what it has already
            self._on_damage("partition_state", "the committed offset is reset")
        devices = list(filter(is_device_id, await self.token.names("device")))
        for start in range(0, len(devices), _READS_AT_ONCE):
            await asyncio.gather(*map(self._load_device, devices[start : start + _READS_AT_ONCE]))

    async def read_checkpoint(self, device: str) -> bytes | None:
        if (blob := self.records[device].checkpoint) is None:
            return None
        content = await self.token.get_blob(f"checkpoint.{device}", blob)
        return content if blob.matches(content) else UNREADABLE

    async def set_aside_checkpoint(self, device: str) -> None:
        if blob := self.records[device].checkpoint:
            content = await self.token.get_blob(f"checkpoint.{device}", blob)
            await self.token.set_aside(device, "checkpoint", content)

    async def commit(self, commit: DeviceCommit) -> list[int]:
        """Store one device's commit, and return the row ids of its outbox messages.

        The checkpoint is written first, beside the old one. Writing the record then makes the
        whole commit take effect at once.
        """
        result, token = commit.result, self.token
        record, name = self.records[result.device], f"checkpoint.{result.device}"
        async with token.lock:
            old = record.checkpoint
            if result.is_forgotten:
                record.checkpoint = None
            elif result.checkpoint:
                record.checkpoint = await token.put_blob(name, result.checkpoint, old)
            record.checkpoint_seq = max([record.checkpoint_seq, *commit.checkpointed])
            record.skipped_seqs = [
                seq for seq in record.skipped_seqs if seq > record.checkpoint_seq
            ]
            record.is_forgotten = result.is_forgotten
            status = None if result.is_forgotten else result.status or record.summary.status
            summary = result.summary or record.summary
            record.summary = msgspec.structs.replace(summary, done=result.done, status=status)
            rows = {next(self._row_ids): message for message in commit.outbox}
            self.undelivered.setdefault(result.device, {}).update(rows)
            await self._write_record(result.device)
            if old and old is not record.checkpoint:
                await token.drop_blob(name, old)
        return list(rows)

    async def skip_entry(self, device: str, seq: int) -> None:
        async with self.token.lock:
            self.records[device].skipped_seqs.append(seq)
            await self._write_record(device)

    def mark_delivered(self, device: str, row: int) -> None:
        """Take a message off the device's record, at the next commit or `flush`.

        The next owner sends again whatever the record still lists. A repeated result is harmless,
        so it can wait for the next commit. Any other message is taken off at the next flush.
        """
        is_result = '"type":"result"' in self.undelivered[device].pop(row).payload[:32]
        due = time.monotonic() + (_RESULT_FLUSH_S if is_result else 0)
        self._flush_at[device] = min(due, self._flush_at.get(device, due))

    async def flush(self, everything: bool = False) -> None:
        """Rewrite the records that still list delivered messages, if that is due."""
        now = time.monotonic()
        for device in [name for name, due in self._flush_at.items() if everything or due <= now]:
            async with self.token.lock:
                await self._write_record(device)

    async def commit_offset(self, offset: int) -> None:
        if offset > self.committed_offset:
            async with self.token.lock:
                await self.token.put(COMMITTED_OFFSET, b"%d" % offset)
            self.committed_offset = offset

    def discard(self, device: str) -> None:
        """Drop a forgotten device from memory, once nothing of it is left to deliver or write."""
        if not self.undelivered.get(device) and device not in self._flush_at:
            del self.records[device]
            self.undelivered.pop(device, None)

    async def _write_record(self, device: str) -> None:
        record, name = self.records[device], f"unsent.{device}"
        self._flush_at.pop(device, None)
        # The present stay goes without saying, so that version 0.1.0 knows these routes too.
        messages = [
            (each.route if each.stay == record.summary.stay else each.stored_route, each.payload)
            for each in self.undelivered.get(device, {}).values()
        ]
        old, record.undelivered_blob = record.undelivered_blob, None
        payload = replace(record, undelivered=messages).encode()
        if len(payload) > MAX_MESSAGE_BYTES:
            record.undelivered_blob = await self.token.put_blob(name, msgpack.packb(messages), old)
            payload = record.encode()
        # A forgotten device's record must outlast its log entries, or they would bring it back.
        await self.token.put(
            f"device.{device}", payload, LOG_AGE_S if record.is_forgotten else None
        )
        if old:
            await self.token.drop_blob(name, old)

    async def _load_device(self, device: str) -> None:
        if (payload := await self.token.get(f"device.{device}")) is None:
            return
        record = DeviceRecord.decode(device, payload)
        if record is None:
            await self.token.set_aside(device, "record", payload)
            record = await self._rebuild_record(device)
            self.lost_records.add(device)
            self._on_damage(
                "device_summary",
                "it is set aside with any undelivered messages, and rebuilt from the checkpoint",
            )
        self.records[device] = record
        self.undelivered[device] = {
            next(self._row_ids): RoutedMessage.from_stored(device, route, text).or_of_stay(
                record.summary.stay
            )
            for route, text in await self._take_undelivered(device, record)
        }

    async def _take_undelivered(self, device: str, record: DeviceRecord) -> list[tuple[str, str]]:
        messages, record.undelivered = record.undelivered, []
        damaged = [
            text.encode(errors="replace") for _, text in messages if not is_intact_message(text)
        ]
        messages = [(route, text) for route, text in messages if is_intact_message(text)]
        if blob := record.undelivered_blob:
            content = await self.token.get_blob(f"unsent.{device}", blob)
            if blob.matches(content):
                messages = msgpack.unpackb(content)
            else:
                damaged.append(content)
        for content in damaged:
            await self.token.set_aside(device, "outbox", content)
            self._on_damage("outbox_message", "it is set aside, and not delivered")
            self._flush_at[device] = 0.0
        return messages

    async def _rebuild_record(self, device: str) -> DeviceRecord:
        """Make a new record that points to the device's checkpoint, if one can be found.

        If none can, the record points to an empty one, and the device starts afresh with an alert.
        """
        name = f"checkpoint.{device}"
        chunk_counts = Counter(each.partition(".")[0] for each in await self.token.names(name))
        blob, seq = Blob(0, 0, zlib.crc32(UNREADABLE)), -1
        for slot in (0, 1):  # both are in use for a moment during each commit
            found = Blob(slot, chunk_counts[str(slot)], 0)
            content = await self.token.get_blob(name, found)
            if content and (found_seq := _last_seq_in(content)) > seq:
                blob, seq = found._replace(crc=zlib.crc32(content)), found_seq
        seq = max(seq, self.committed_offset)
        summary = DeviceSummary(device=device, done=seq)
        return DeviceRecord(summary=summary, checkpoint_seq=seq, checkpoint=blob)


def _last_seq_in(checkpoint: bytes) -> int:
    """Return the last frame or discharge that a checkpoint includes, or 0 if it is unreadable.

    Any later entries that it includes are of kinds that can safely be applied twice.
    """
    try:
        state = Checkpoint.decode(checkpoint).device_state
    except StateError:
        return 0
    return max(state.last_frame, state.stay)
