"""The summary of every device in the cluster, for the API. It is read only when someone asks."""

import asyncio
import time
from collections.abc import Mapping

from msgspec.structs import replace

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.records import DeviceRecord
from streamer.service.backends.jetstream.streams import LOG_AGE_S
from streamer.service.summary import DeviceSummary


class ClusterSummaries:
    """Follows the device records in the state stream.

    A summary's version is its record's sequence number, and so is the same on every instance.
    """

    def __init__(self, js: JetStream) -> None:
        self._js = js
        self._summaries: dict[str, DeviceSummary] = {}
        self._seq = 0
        self._read_at = 0.0
        self._lock = asyncio.Lock()

    async def read(self) -> Mapping[str, DeviceSummary]:
        """Return the summaries as they are now. Callers that wait together share one read."""
        asked_at = time.monotonic()
        async with self._lock:
            if (started := time.monotonic()) - self._read_at > LOG_AGE_S / 2:
                # The record that says a device is forgotten may have expired unread.
                self._summaries, self._seq = {}, 0
            if self._read_at < asked_at:
                self._read_at = started
                await self._catch_up()
        return self._summaries

    async def _catch_up(self) -> None:
        wanted = self._js.names.subject("state", "*", "device", "*")
        async for message in self._js.scan("state", wanted, self._seq + 1):
            device, self._seq = message.subject.rpartition(".")[2], message.seq
            record = DeviceRecord.decode(device, message.payload)
            if record is None:
                continue  # the partition's owner writes a new one
            if record.is_forgotten or not (record.summary.status or record.summary.patient):
                self._summaries.pop(device, None)
            else:
                self._summaries[device] = replace(record.summary, version=message.seq)
