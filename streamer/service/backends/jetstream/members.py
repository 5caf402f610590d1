"""Who is there, and who owns what. JetStream's expiry and its conditional writes decide both."""

import asyncio
import json
import random
import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.streams import MEMBER_S
from streamer.service.errors import ClusterError

_BEAT_S = 0.5
_SURE_S = MEMBER_S - 2
_STEADY_S = 3.0


class Owner(NamedTuple):
    """The last message on a partition's `owner` subject."""

    seq: int = 0
    member: str | None = None


class Members:
    """`me` is new for each run of an instance."""

    def __init__(self, js: JetStream, me: str, partitions: int) -> None:
        self.me = me
        self.present: list[str] = []
        self.owners = [Owner()] * partitions
        self._js = js
        self._owners_seq = 0
        self._beat_at = self._steady_since = self._looked_at = -MEMBER_S

    def is_sure(self) -> bool:
        """Whether nobody can have taken this instance for gone since it last looked."""
        return time.monotonic() < min(self._beat_at, self._looked_at) + _SURE_S

    async def beat(self) -> None:
        """Stay a member until cancelled."""
        while True:
            sent_at = time.monotonic()
            await self._js.publish(self._js.names.subject("members", self.me), b"")
            if time.monotonic() - self._beat_at > _STEADY_S:
                self._steady_since = time.monotonic()
            self._beat_at = sent_at
            await asyncio.sleep(_BEAT_S)

    async def leave(self) -> None:
        """Spare the others the wait for the last heartbeat to expire."""
        with suppress(ClusterError, TimeoutError):
            async with asyncio.timeout(1):
                own = self._js.names.subject("members", self.me)
                await self._js.ask("STREAM.PURGE", "members", {"filter": own})

    async def look(self) -> None:
        """The owners come first: one that is alive has had a heartbeat before its claim."""
        js, started = self._js, time.monotonic()
        wanted = js.names.subject("state", "*", "owner")
        async for message in js.scan("state", wanted, self._owners_seq + 1):
            self._owners_seq, partition = message.seq, int(message.subject.split(".")[-2])
            self.owners[partition] = Owner(message.seq, json.loads(message.payload)["member"])
        subjects = await js.subjects("members", js.names.subject("members", "*"))
        self.present = sorted(subject.rpartition(".")[2] for subject in subjects)
        self._looked_at = started

    @property
    def unowned(self) -> int:
        present = set(self.present)
        return sum(owner.member not in present for owner in self.owners)

    def share(self) -> int | None:
        """Return how many partitions this instance should own, or None if it is no member."""
        if self.me not in self.present:
            return None
        each, rest = divmod(len(self.owners), len(self.present))
        return each + (self.present.index(self.me) < rest)

    def free(self, held: Collection[int], most: int) -> list[int]:
        """Return some partitions to claim. After an outage every heartbeat has expired, so the
        others get a moment to come back before theirs are taken."""
        is_steady = self.is_sure() and time.monotonic() - self._steady_since > _STEADY_S
        others = set(self.present) - {self.me}
        free = [
            partition
            for partition, (_, member) in enumerate(self.owners)
            if partition not in held and (member is None or (is_steady and member not in others))
        ]
        return random.sample(free, max(0, min(most, len(free))))
