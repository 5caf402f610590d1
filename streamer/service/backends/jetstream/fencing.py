"""The right to write one partition's state, and the writes that depend on it.

An instance takes a partition by writing a message to the partition's `owner` subject. That
message's sequence number is its fencing token. Every write carries the token, and JetStream
rejects the write if the `owner` subject has had a newer message. So a former owner can change
nothing, even if it does not yet know that it has been replaced.
"""

import asyncio
import json
import zlib
from itertools import count
from typing import Self

from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.service.backends.jetstream.client import WRONG_SEQUENCE, ApiError, JetStream
from streamer.service.backends.jetstream.records import Blob
from streamer.service.errors import ClusterError

MAX_MESSAGE_BYTES = MAX_PAYLOAD_BYTES - 4096  # leaves room for the headers


class Replaced(ClusterError):
    """Another instance has a newer fencing token for the partition."""

    def __init__(self, partition: int) -> None:
        super().__init__(f"another instance has taken over partition {partition}")


class FencingToken:
    """One partition's token. It reads and writes that partition's messages in the state stream.

    Hold `lock` while writing: a replicated stream checks only one write of a partition at a time.
    """

    def __init__(self, js: JetStream, partition: int, member: str, seq: int) -> None:
        self.partition = partition
        self.seq = seq
        self.lock = asyncio.Lock()
        self._js = js
        self._member = member
        self._write_numbers = count()

    @classmethod
    async def acquire(
        cls, js: JetStream, partition: int, member: str, last_seq: int
    ) -> Self | None:
        """Replace the owner whose token is `last_seq`. Return None if another instance has."""
        token = cls(js, partition, member, last_seq)
        try:
            token.seq = await token.put("owner", json.dumps({"member": member}).encode())
        except Replaced:
            return None
        return token

    async def release(self) -> None:
        """Leave the partition without an owner, so that another instance can take it at once."""
        async with self.lock:
            await self.put("owner", json.dumps({"member": None}).encode())

    async def rewrite(self, last_seq: int, ttl_s: int) -> None:
        """Write each message up to `last_seq` again as it is, and the token too. One that was to
        expire gets `ttl_s` anew."""
        start = self._subject("")

        async def write_again(subject: str) -> None:
            async with self.lock:
                message = await self._js.get("state", last_by_subj=subject)
                if message and message.payload and message.seq <= last_seq:
                    name = subject.removeprefix(start)
                    seq = await self.put(name, message.payload, ttl_s if message.expires else None)
                    self.seq = seq if name == "owner" else self.seq

        for subject in await self._js.subjects("state", f"{start}>"):
            await asyncio.shield(write_again(subject))  # a new token must not go unnoticed

    async def put(self, name: str, payload: bytes, ttl_s: int | None = None) -> int:
        """Replace the message of this name. Raises `Replaced`."""
        # With an id, a delayed retry of this write cannot overwrite a later write.
        message_id = f"{self._member}/{self.partition}/{self.seq}/{next(self._write_numbers)}"
        try:
            return await self._js.publish(
                self._subject(name),
                payload,
                message_id,
                Expected_Last_Subject_Sequence=str(self.seq),
                Expected_Last_Subject_Sequence_Subject=self._subject("owner"),
                **({"TTL": str(ttl_s)} if ttl_s else {}),
            )
        except ApiError as error:
            if error.code == WRONG_SEQUENCE:
                raise Replaced(self.partition) from None
            raise

    async def get(self, name: str) -> bytes | None:
        message = await self._js.get("state", last_by_subj=self._subject(name))
        return message.payload if message else None

    async def names(self, prefix: str) -> list[str]:
        """Return what follows `prefix` and a dot in the name of each message that has it."""
        start = self._subject(f"{prefix}.")
        return [each.removeprefix(start) for each in await self._js.subjects("state", f"{start}>")]

    async def put_blob(self, name: str, content: bytes, present: Blob | None) -> Blob:
        """Write content of any size into the slot that the `present` blob does not use.

        The present blob therefore stays whole until a record points to the new one.
        """
        starts = range(0, len(content), MAX_MESSAGE_BYTES)
        blob = Blob(1 - present.slot if present else 0, len(starts), zlib.crc32(content))
        for number, start in enumerate(starts):
            chunk = content[start : start + MAX_MESSAGE_BYTES]
            await self.put(f"{name}.{blob.slot}.{number}", chunk)
        return blob

    async def get_blob(self, name: str, blob: Blob) -> bytes:
        """Return whatever is left of a blob. The caller must check it with `Blob.matches`."""
        names = [f"{name}.{blob.slot}.{number}" for number in range(blob.chunks)]
        chunks = [await self._js.get_unchecked("state", self._subject(each)) for each in names]
        if blob.matches(content := b"".join(chunks)):
            return content
        return b"".join([await self.get(each) or b"" for each in names])

    async def drop_blob(self, name: str, blob: Blob) -> None:
        """A purge cannot carry the token, so each chunk is replaced by one that soon expires."""
        for number in range(blob.chunks):
            await self.put(f"{name}.{blob.slot}.{number}", b"", ttl_s=1)

    async def set_aside(self, device: str, item: str, content: bytes) -> None:
        """Keep the bytes of something damaged, under a name that nothing reads."""
        async with self.lock:
            await self.put_blob(
                f"set_aside.{device}.{item}-{zlib.crc32(content):08x}", content, None
            )

    def _subject(self, name: str) -> str:
        return self._js.names.subject("state", self.partition, name)
