"""Which instances are alive, and which of them owns each partition."""

import asyncio
import json
import math
import random
import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.backends.jetstream.probing import ANSWERS_PROBES, answer_probes, watch_next
from streamer.service.backends.jetstream.streams import HEARTBEAT_TTL_S
from streamer.service.errors import ClusterError
from streamer.service.runtime.tasks import until_first_ends

_HEARTBEAT_S = 0.5
_LEASE_S = HEARTBEAT_TTL_S - 2
_GRACE_S = 3.0


class Owner(NamedTuple):
    """The last message on a partition's `owner` subject. `member` is None if it was released."""

    token_seq: int = 0
    member: str | None = None


class Members:
    """This instance's picture of the cluster. An instance is alive while it has a heartbeat.

    `me` is this instance's member name, which is new for each pipeline.
    """

    def __init__(self, js: JetStream, me: str, partitions: int) -> None:
        self.me = me
        self.alive: list[str] = []
        self.owners = [Owner()] * partitions
        self._js = js
        self._owners_seq = 0
        self._heartbeat_at = self._steady_since = self._refreshed_at = -math.inf
        self._confirmed_at = -math.inf

    @property
    def unowned(self) -> int:
        """How many partitions have no owner that is alive."""
        alive = set(self.alive)
        return sum(owner.member not in alive for owner in self.owners)

    def has_lease(self) -> bool:
        """Tell whether this instance can be sure that it still owns its partitions.

        It can if its last heartbeat and its last check of the owners are both so recent that no
        other instance can have taken it for dead since. After a break in its connection or its
        heartbeats, the state's leader must first have confirmed the owners.
        """
        is_confirmed = (
            self._js.connection.connected_since <= self._steady_since < self._confirmed_at
        )
        expires_at = min(self._heartbeat_at, self._refreshed_at) + _LEASE_S
        return is_confirmed and time.monotonic() < expires_at

    async def run(self) -> None:
        """Stay a member, and watch the next one, until cancelled."""
        await answer_probes(self._js, self.me)
        await until_first_ends([self._send_heartbeats(), watch_next(self._js, self._next_member)])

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
            self._owners_seq = message.seq
            self._note_owner(message)
        if needs_confirming := self._confirmed_at <= self._steady_since:
            await self._confirm_own()
        subjects = await js.subjects("members", js.names.subject("members", "*"))
        self.alive = sorted(subject.rpartition(".")[2] for subject in subjects)
        self._refreshed_at = started
        self._confirmed_at = started if needs_confirming else self._confirmed_at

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

    async def _send_heartbeats(self) -> None:
        js = self._js
        while True:
            sent_at = time.monotonic()
            await js.publish(js.names.subject("members", self.me), ANSWERS_PROBES)
            has_moved = js.connection.connected_since > self._steady_since
            if has_moved or time.monotonic() - self._heartbeat_at > _GRACE_S:
                self._steady_since = time.monotonic()
            self._heartbeat_at = sent_at
            await asyncio.sleep(_HEARTBEAT_S)

    def _next_member(self) -> str | None:
        alive = self.alive
        if len(alive) > 1 and self.me in alive and self.has_lease():
            return alive[(alive.index(self.me) + 1) % len(alive)]
        return None

    async def _confirm_own(self) -> None:
        """Ask the leader: a replica that was cut off with this instance has missed any takeover."""
        js = self._js
        own = [number for number, owner in enumerate(self.owners) if owner.member == self.me]
        reads = (js.get("state", last_by_subj=js.names.subject("state", n, "owner")) for n in own)
        for message in filter(None, await asyncio.gather(*reads)):
            self._note_owner(message)

    def _note_owner(self, message: Message) -> None:
        partition = int(message.subject.split(".")[-2])
        if message.seq > self.owners[partition].token_seq:
            self.owners[partition] = Owner(message.seq, _member_in(message.payload))


def _member_in(payload: bytes) -> str | None:
    """A damaged message counts as a release. Taking the partition then replaces it."""
    with suppress(ValueError, KeyError, TypeError):
        if isinstance(member := json.loads(payload)["member"], str):
            return member
    return None
