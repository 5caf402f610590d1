"""Every device of the cluster, for the API. It is read only when someone asks."""

import asyncio
import time

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.records import Record
from streamer.service.backends.jetstream.streams import LOG_AGE_S
from streamer.service.scheduling.queue import Lane


class Fleet:
    """A lane's version is its record's place in the stream, and so the same on every instance."""

    def __init__(self, js: JetStream) -> None:
        self._js = js
        self._lanes: dict[str, Lane] = {}
        self._seq = 0
        self._read_at = 0.0
        self._reading = asyncio.Lock()

    async def lanes(self) -> dict[str, Lane]:
        """Catch up, unless a read that began after this call has done so."""
        asked_at = time.monotonic()
        async with self._reading:
            if (started := time.monotonic()) - self._read_at > LOG_AGE_S / 2:
                self._lanes, self._seq = {}, 0  # the records of forgotten devices expire
            if self._read_at < asked_at:
                self._read_at = started
                await self._catch_up()
        return self._lanes

    async def _catch_up(self) -> None:
        wanted = self._js.names.subject("state", "*", "device", "*")
        async for message in self._js.scan("state", wanted, self._seq + 1):
            device, record = message.subject.rpartition(".")[2], Record.decode(message.payload)
            self._seq = message.seq
            if record.is_gone or not (record.status or record.standing.patient):
                self._lanes.pop(device, None)
                continue
            self._lanes[device] = Lane(
                device,
                record.done,
                standing=record.standing,
                status=record.status,
                version=self._seq,
            )
