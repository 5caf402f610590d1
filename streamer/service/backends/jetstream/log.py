"""The log stream: following one partition of it, and deleting what no partition needs."""

import asyncio
import json
import secrets
import time
from collections.abc import Callable, Container
from contextlib import suppress

from nats import errors
from nats.aio.msg import Msg

from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.backends.jetstream.partition_state import COMMITTED_OFFSET
from streamer.service.messages import Entry, EntryKind

_PULL_S, _LATE_S, _IDLE_S = 2.0, 2.0, 20.0
_PULL_BYTES = 256 << 10  # small, because all partitions pull at once over one connection
_EXPIRED, _CONFLICT = "408", "409"


def as_entry(message: Message, skipped_seqs: Container[int] = ()) -> Entry:
    *_, device, kind = message.subject.split(".")
    kind = EntryKind.SKIPPED if message.seq in skipped_seqs else kind
    return Entry(message.seq, device, kind, message.at, message.payload)


class PartitionReader:
    """Passes each of a partition's messages after `position` to `on_message`, once and in order.

    It pauses while `has_room` is false. Its JetStream consumer is temporary and acknowledges
    nothing, because the partition's committed offset records the progress. From `connected_since`
    to `caught_up_at`, on the monotonic clock, it is known to have missed no message.
    """

    def __init__(
        self,
        js: JetStream,
        partition: int,
        position: int,
        on_message: Callable[[Message], None],
        has_room: Callable[[], bool],
    ) -> None:
        self.position = position
        self.connected_since = self.caught_up_at = time.monotonic()
        self._js = js
        self._wanted = js.names.subject("log", partition, ">")
        self._on_message = on_message
        self._has_room = has_room
        self._delivered = 0  # by the present consumer, or -1 once that has missed a message
        self._statuses: asyncio.Queue[str] = asyncio.Queue()

    async def run(self) -> None:
        """Read until cancelled. If anything goes wrong with a consumer, make a new one."""
        while True:
            with suppress(errors.Error, OSError):
                await self._read_with(secrets.token_hex(8))
            await asyncio.sleep(0.1)

    async def _read_with(self, name: str) -> None:
        js, client = self._js, self._js.client
        settings = {
            "name": name,
            "filter_subject": self._wanted,
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": self.position + 1,
            "ack_policy": "none",
            "inactive_threshold": round(_IDLE_S * 1e9),
            "num_replicas": 1,
            "mem_storage": True,
        }
        stream, inbox = js.names.stream("log"), client.new_inbox()
        # No retry under this name: the consumer may have been placed on a server that has died.
        body = json.dumps({"stream_name": stream, "config": settings}).encode()
        created = await client.request(f"$JS.API.CONSUMER.CREATE.{stream}.{name}", body, _LATE_S)
        if "error" in json.loads(created.data):
            await js.api("STREAM.INFO", "log")  # raises if the log itself is at fault
            return await asyncio.sleep(0.5)
        self._delivered, self._statuses, self.connected_since = 0, asyncio.Queue(), time.monotonic()
        subscription = await client.subscribe(inbox, cb=self._receive)
        try:
            await self._pull(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}", inbox)
        finally:
            self._delivered = -1
            await subscription.unsubscribe()
            await client.publish(f"$JS.API.CONSUMER.DELETE.{stream}.{name}", reply=inbox)

    async def _pull(self, subject: str, inbox: str) -> None:
        room, was_behind = _PULL_BYTES, False
        while True:
            while not self._has_room():
                await asyncio.sleep(0.1)
                self.connected_since = time.monotonic()
            before = self._delivered
            request = {"batch": 1 << 20, "max_bytes": room, "expires": round(_PULL_S * 1e9)}
            await self._js.client.publish(subject, json.dumps(request).encode(), inbox)
            async with asyncio.timeout(_PULL_S + _LATE_S):
                status = await self._statuses.get()
            if status not in (_EXPIRED, _CONFLICT) or self._delivered < 0:
                return
            is_empty, ended_at = self._delivered == before, time.monotonic()
            is_idle = status == _EXPIRED and is_empty
            # After a split, a replica can lag for a long time, and a consumer on it sees nothing.
            is_behind = is_idle and await self._leader_has_more()
            if is_behind and was_behind:
                return
            if is_idle and not is_behind:
                self.caught_up_at = ended_at
            is_too_large = status == _CONFLICT and is_empty
            room, was_behind = 2 * room if is_too_large else _PULL_BYTES, is_behind

    async def _leader_has_more(self) -> bool:
        return bool(await self._js.get("log", seq=self.position + 1, next_by_subj=self._wanted))

    async def _receive(self, message: Msg) -> None:
        if not message.reply:
            headers = message.headers or {}
            status = headers.get("Status", "")
            is_usual = status != _CONFLICT or "MaxBytes" in headers.get("Description", "")
            return self._statuses.put_nowait(status if is_usual else "")
        tokens = message.reply.split(".")
        seq, number, at_ns, pending = map(int, tokens[5:9] if len(tokens) == 9 else tokens[7:11])
        if self._delivered < 0 or number != self._delivered + 1:
            self._delivered = -1
            return self._statuses.put_nowait("")
        self._delivered = number
        if seq > self.position:
            self._on_message(Message(seq, message.subject, at_ns // 1000 / 1e6, message.data))
            self.position = seq
        if not pending:
            self.caught_up_at = time.monotonic()


async def trim_log(js: JetStream, partitions: int) -> None:
    """Delete the log up to the first entry that is past its partition's committed offset.

    An offset that is out of date is only too low, so any instance may do this at any time.
    """
    needed = (await js.api("STREAM.INFO", "log"))["state"]["last_seq"] + 1
    offsets = {
        int(message.subject.split(".")[-2]): int(message.payload)
        async for message in js.scan("state", js.names.subject("state", "*", COMMITTED_OFFSET), 1)
        if message.payload.isdigit()
    }
    for partition in range(partitions):
        wanted, first = js.names.subject("log", partition, ">"), offsets.get(partition, 0) + 1
        if first < needed and (message := await js.get("log", seq=first, next_by_subj=wanted)):
            needed = min(needed, message.seq)
    await js.api("STREAM.PURGE", "log", {"seq": needed})
