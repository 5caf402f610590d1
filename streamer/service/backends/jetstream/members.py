"""Which instances are alive, and which of them owns each partition."""

import asyncio
import json
import random
import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.streams import HEARTBEAT_TTL_S
from streamer.service.errors import ClusterError

_HEARTBEAT_S = 0.5
_LEASE_S = HEARTBEAT_TTL_S - 2
_GRACE_S = 3.0


class Owner(NamedTuple):
    """The last message on a partition's `owner` subject. `member` is None if it was released."""

    token_seq: int = 0
    member: str | None = None


class Members:
    """This instance's picture of the cluster. An instance is alive until its heartbeat expires.

    `me` is this instance's member name, which is new for each pipeline.
    """

    def __init__(self, js: JetStream, me: str, partitions: int) -> None:
        self.me = me
        self.alive: list[str] = []
        self.owners = [Owner()] * partitions
        self._js = js
        self._owners_seq = 0
        self._heartbeat_at = self._steady_since = self._refreshed_at = -HEARTBEAT_TTL_S

    @property
    def unowned(self) -> int:
        """How many partitions have no owner that is alive."""
        alive = set(self.alive)
        return sum(owner.member not in alive for owner in self.owners)

    def has_lease(self) -> bool:
        """Tell whether this instance can be sure that it still owns its partitions.

        It can if its last heartbeat and its last check of the owners are both so recent that no
        other instance can have taken it for dead since.
        """
        return time.monotonic() < min(self._heartbeat_at, self._refreshed_at) + _LEASE_S

    async def send_heartbeats(self) -> None:
        """Stay a member until cancelled."""
        while True:
            sent_at = time.monotonic()
            await self._js.publish(self._js.names.subject("members", self.me), b"")
            if time.monotonic() - self._heartbeat_at > _GRACE_S:
                self._steady_since = time.monotonic()
            self._heartbeat_at = sent_at
            await asyncio.sleep(_HEARTBEAT_S)

    async def leave(self) -> None:
        """Delete this instance's heartbeat, so that the others need not wait for it to expire."""
        with suppress(ClusterError, TimeoutError):
            async with asyncio.timeout(1):
                own = self._js.names.subject("members", self.me)
                await self._js.api("STREAM.PURGE", "members", {"filter": own})

    async def refresh(self) -> None:
        """Read the owners, and then the heartbeats.

        An instance sends a heartbeat before it takes a partition. In this order, an owner that is
        alive is therefore never missing from `alive`.
        """
        js, started = self._js, time.monotonic()
        wanted = js.names.subject("state", "*", "owner")
        async for message in js.scan("state", wanted, self._owners_seq + 1):
            self._owners_seq, partition = message.seq, int(message.subject.split(".")[-2])
            self.owners[partition] = Owner(message.seq, _member_in(message.payload))
        subjects = await js.subjects("members", js.names.subject("members", "*"))
        self.alive = sorted(subject.rpartition(".")[2] for subject in subjects)
        self._refreshed_at = started

    def fair_share(self) -> int | None:
        """Return how many partitions this instance should own, or None if it is not a member."""
        if self.me not in self.alive:
            return None
        each, rest = divmod(len(self.owners), len(self.alive))
        return each + (self.alive.index(self.me) < rest)

    def pick_free(self, held: Collection[int], most: int) -> list[int]:
        """Return up to `most` partitions that have no owner, or whose owner is dead.

        After an outage of NATS, every heartbeat has expired. So an owner counts as dead only once
        this instance's own heartbeats have been getting through for a few seconds.
        """
        is_steady = self.has_lease() and time.monotonic() - self._steady_since > _GRACE_S
        others = set(self.alive) - {self.me}
        free = [
            partition
            for partition, (_, member) in enumerate(self.owners)
            if partition not in held and (member is None or (is_steady and member not in others))
        ]
        return random.sample(free, max(0, min(most, len(free))))


def _member_in(payload: bytes) -> str | None:
    """A damaged message counts as a release. Taking the partition then replaces it."""
    with suppress(ValueError, KeyError, TypeError):
        if isinstance(member := json.loads(payload)["member"], str):
            return member
    return None
