"""The right to write one partition's state.

A claim is a message on the partition's `owner` subject. JetStream accepts a write only while that
message is still the last one there, so an owner that has been replaced can change nothing.
"""

import asyncio
import json
import zlib
from itertools import count
from typing import Self

from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.service.backends.jetstream.client import WRONG_SEQUENCE, JetStream, Refusal
from streamer.service.backends.jetstream.records import Blob, join
from streamer.service.errors import ClusterError

LARGEST_BYTES = MAX_PAYLOAD_BYTES - 4096  # leaves room for the headers


class Replaced(ClusterError):
    def __init__(self, partition: int) -> None:
        super().__init__(f"another instance has taken over partition {partition}")


class Claim:
    """Hold `lock` while writing: a replicated stream checks one write a partition at a time."""

    def __init__(self, js: JetStream, partition: int, member: str, seq: int) -> None:
        self.partition = partition
        self.seq = seq
        self.lock = asyncio.Lock()
        self._js = js
        self._member = member
        self._numbers = count()

    @classmethod
    async def make(cls, js: JetStream, partition: int, member: str, last_seq: int) -> Self | None:
        """Replace the owner's message at `last_seq`. Return None if someone else was quicker."""
        claim = cls(js, partition, member, last_seq)
        try:
            claim.seq = await claim.put("owner", json.dumps({"member": member}).encode())
        except Replaced:
            return None
        return claim

    async def give_up(self) -> None:
        async with self.lock:
            await self.put("owner", json.dumps({"member": None}).encode())

    def subject(self, name: str) -> str:
        return self._js.names.subject("state", self.partition, name)

    async def put(self, name: str, payload: bytes, lasts_s: int | None = None) -> int:
        """Replace a message. With its key, a late repeat of this write cannot undo a later one."""
        key = f"{self._member}/{self.partition}/{self.seq}/{next(self._numbers)}"
        try:
            return await self._js.publish(
                self.subject(name),
                payload,
                key,
                Expected_Last_Subject_Sequence=str(self.seq),
                Expected_Last_Subject_Sequence_Subject=self.subject("owner"),
                **({"TTL": str(lasts_s)} if lasts_s else {}),
            )
        except Refusal as refusal:
            if refusal.code == WRONG_SEQUENCE:
                raise Replaced(self.partition) from None
            raise

    async def get(self, name: str) -> bytes | None:
        message = await self._js.get("state", last_by_subj=self.subject(name))
        return message.payload if message else None

    async def put_blob(self, name: str, content: bytes, present: Blob | None) -> Blob:
        """Write beside the `present` one, which stays whole until a record points to the new."""
        starts = range(0, len(content), LARGEST_BYTES)
        blob = Blob(1 - present.slot if present else 0, len(starts), zlib.crc32(content))
        for number, start in enumerate(starts):
            await self.put(f"{name}.{blob.slot}.{number}", content[start : start + LARGEST_BYTES])
        return blob

    async def get_blob(self, name: str, blob: Blob) -> bytes:
        chunks = [await self.get(f"{name}.{blob.slot}.{n}") or b"" for n in range(blob.chunks)]
        return join(blob, chunks)

    async def drop_blob(self, name: str, blob: Blob) -> None:
        """A purge would not be checked against the claim, so this writes what soon expires."""
        for number in range(blob.chunks):
            await self.put(f"{name}.{blob.slot}.{number}", b"", lasts_s=1)
