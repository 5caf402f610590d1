"""The log: reading one partition of it in order, and deleting what every partition is done with."""

import asyncio
import json
import logging
import secrets
import time
from collections.abc import Callable, Container
from contextlib import suppress

from nats import errors
from nats.aio.msg import Msg

from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.messages import Entry

_log = logging.getLogger(__name__)

_PULL_S, _LATE_S, _IDLE_S = 2.0, 2.0, 20.0
_PULL_BYTES = 256 << 10  # of every partition at once, so far below what a server holds for a client
_EXPIRED, _CONFLICT = "408", "409"


def as_entry(message: Message, faults: Container[int] = ()) -> Entry:
    *_, device, kind = message.subject.split(".")
    kind = "fault" if message.seq in faults else kind
    return Entry(message.seq, device, kind, message.at, message.payload)


class Reader:
    """Gives `take` each message after `position`, once and in order, while there is room.

    Its consumer is disposable, and acknowledges nothing: the partition's mark does that. Between
    `since` and `until`, on the monotonic clock, it has had all that there was.
    """

    def __init__(
        self,
        js: JetStream,
        partition: int,
        position: int,
        take: Callable[[Message], None],
        has_room: Callable[[], bool],
    ) -> None:
        self.position = position
        self.since = self.until = time.monotonic()
        self._js = js
        self._wanted = js.names.subject("log", partition, ">")
        self._take = take
        self._has_room = has_room
        self._delivered = 0
        self._statuses: asyncio.Queue[str] = asyncio.Queue()

    async def run(self) -> None:
        """Read until cancelled. Whatever goes wrong with a consumer, the next one starts anew."""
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
        # One attempt: a consumer may be placed on a server that has just died, and stay there.
        body = json.dumps({"stream_name": stream, "config": settings}).encode()
        created = await client.request(f"$JS.API.CONSUMER.CREATE.{stream}.{name}", body, _LATE_S)
        if "error" in json.loads(created.data):
            await js.ask("STREAM.INFO", "log")  # raises if the log itself is at fault
            return await asyncio.sleep(0.5)
        self._delivered, self._statuses, self.since = 0, asyncio.Queue(), time.monotonic()
        subscription = await client.subscribe(inbox, cb=self._receive)
        try:
            await self._pull(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}", inbox)
        finally:
            self._delivered = -1
            await subscription.unsubscribe()
            await client.publish(f"$JS.API.CONSUMER.DELETE.{stream}.{name}", reply=inbox)

    async def _pull(self, subject: str, inbox: str) -> None:
        room = _PULL_BYTES
        while True:
            while not self._has_room():
                await asyncio.sleep(0.1)
                self.since = time.monotonic()
            before = self._delivered
            request = {"batch": 1 << 20, "max_bytes": room, "expires": round(_PULL_S * 1e9)}
            await self._js.client.publish(subject, json.dumps(request).encode(), inbox)
            async with asyncio.timeout(_PULL_S + _LATE_S):
                status = await self._statuses.get()
            if status not in (_EXPIRED, _CONFLICT) or self._delivered < 0:
                return
            if status == _EXPIRED:
                self.until = time.monotonic()
            is_too_large = status == _CONFLICT and self._delivered == before
            room = 2 * room if is_too_large else _PULL_BYTES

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
            try:
                self._take(Message(seq, message.subject, at_ns // 1000 / 1e6, message.data))
            except Exception:  # nats-py would swallow it, and the same entry would fail anywhere
                _log.exception("passing over entry %d of the log", seq)
            self.position = seq
        if not pending:
            self.until = time.monotonic()


async def trim(js: JetStream, partitions: int) -> None:
    """Delete the log up to the first entry that is past its partition's mark. A mark that is read
    late is only lower, so any instance may do this at any time."""
    needed = (await js.ask("STREAM.INFO", "log"))["state"]["last_seq"] + 1
    marks = {
        int(message.subject.split(".")[-2]): int(message.payload)
        async for message in js.scan("state", js.names.subject("state", "*", "mark"), 1)
    }
    for partition in range(partitions):
        wanted, first = js.names.subject("log", partition, ">"), marks.get(partition, 0) + 1
        if first < needed and (message := await js.get("log", seq=first, next_by_subj=wanted)):
            needed = min(needed, message.seq)
    await js.ask("STREAM.PURGE", "log", {"seq": needed})
