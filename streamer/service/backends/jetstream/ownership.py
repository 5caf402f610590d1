"""Keeping an even share of the partitions: claiming free ones, and handing on any beyond it."""

import asyncio
import logging
from collections.abc import Callable

from streamer.service.backends.jetstream.fencing import Claim, Replaced
from streamer.service.backends.jetstream.log import trim
from streamer.service.backends.jetstream.members import Members
from streamer.service.backends.jetstream.partition_runner import Instance, Tenure
from streamer.service.backends.jetstream.remote_views import RemoteViews
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import cancel_all, until, until_first_ends

_log = logging.getLogger(__name__)

_LOOK_S, _TRIM_S, _HAND_ON_S = 0.5, 10.0, 35.0


class Ownership:
    """`held` has the claims that have succeeded. A wrong guess about who is there can only make
    partitions move: what keeps two owners apart is the claim."""

    def __init__(
        self, instance: Instance, members: Members, views: RemoteViews, metrics: Metrics
    ) -> None:
        self.held: dict[int, Claim] = {}
        self._instance = instance
        self._members = members
        self._views = views
        self._tenures: dict[int, tuple[asyncio.Task[None], asyncio.Event]] = {}
        self._told = 0
        metrics.partitions.set_function(lambda: len(self.held))
        metrics.unowned.set_function(lambda: members.unowned if members.present else 0)

    async def run(self, may_claim: Callable[[], bool]) -> None:
        """Work until cancelled, or until a partition fails."""
        try:
            await until_first_ends([self._balance(may_claim), self._trim()])
        finally:
            await cancel_all([task for task, _ in self._tenures.values()])
            self.held.clear()

    async def hand_on_all(self) -> None:
        for _, ending in self._tenures.values():
            ending.set()
        await until(lambda: all(task.done() for task, _ in self._tenures.values()), _HAND_ON_S)

    async def _balance(self, may_claim: Callable[[], bool]) -> None:
        members, tenures = self._members, self._tenures
        while True:
            await members.look()
            for partition, (task, ending) in list(tenures.items()):
                if task.done():
                    del tenures[partition]
                    task.result()
                claim = None if ending.is_set() else self.held.get(partition)
                if claim and members.owners[partition].seq > claim.seq:
                    raise Replaced(partition)
            share = members.share()
            if share is not None and may_claim():
                staying = [ending for _, ending in tenures.values() if not ending.is_set()]
                for ending in staying[share:]:
                    ending.set()
                for partition in members.free(tenures, share - len(staying)):
                    ending = asyncio.Event()
                    tenures[partition] = asyncio.create_task(self._own(partition, ending)), ending
            self._tell()
            await asyncio.sleep(_LOOK_S)

    async def _own(self, partition: int, ending: asyncio.Event) -> None:
        instance, members = self._instance, self._members
        claim = await Claim.make(instance.js, partition, members.me, members.owners[partition].seq)
        if claim is None:
            return
        self.held[partition] = claim
        tenure = Tenure(instance, claim, await instance.store.open(claim))
        await until_first_ends([tenure.run(ending), self._views.serve(partition)])
        del self.held[partition]

    async def _trim(self) -> None:
        while True:
            await asyncio.sleep(_TRIM_S)
            if 0 in self.held:
                await trim(self._instance.js, len(self._members.owners))

    def _tell(self) -> None:
        if len(self.held) != self._told:
            self._told, members = len(self.held), self._members
            counts = self._told, len(members.owners), len(members.present)
            _log.info("owning %d of %d partitions, among %d instance(s)", *counts)
