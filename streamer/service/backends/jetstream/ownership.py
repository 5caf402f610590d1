"""Keeping an even share of the partitions, by taking free ones and handing over any surplus."""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from streamer.service.backends.jetstream.fencing import FencingToken, Replaced
from streamer.service.backends.jetstream.log import trim_log
from streamer.service.backends.jetstream.members import Members
from streamer.service.backends.jetstream.partition_runner import Instance, PartitionRunner
from streamer.service.backends.jetstream.remote_views import RemoteViews
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import cancel_all, until, until_first_ends

_log = logging.getLogger(__name__)

_BALANCE_S, _TRIM_S, _HAND_OVER_S = 0.5, 10.0, 35.0


class _Running(NamedTuple):
    """The task that acquires and runs a partition, and the event that makes it hand over."""

    task: asyncio.Task[None]
    hand_over: asyncio.Event


class Ownership:
    """Decides which partitions this instance runs. `tokens` has those that it owns.

    A wrong idea of which instances are alive can only make partitions move. It cannot give a
    partition two writers, because the fencing tokens prevent that.
    """

    def __init__(
        self, instance: Instance, members: Members, views: RemoteViews, metrics: Metrics
    ) -> None:
        self.tokens: dict[int, FencingToken] = {}
        self._instance = instance
        self._members = members
        self._views = views
        self._running: dict[int, _Running] = {}
        self._logged_count = 0
        metrics.partitions.set_function(lambda: len(self.tokens))
        metrics.unowned.set_function(lambda: members.unowned if members.alive else 0)

    async def run(self, may_acquire: Callable[[], bool]) -> None:
        """Work until cancelled, or until a partition fails."""
        try:
            await until_first_ends([self._balance(may_acquire), self._trim()])
        finally:
            await cancel_all([each.task for each in self._running.values()])
            self.tokens.clear()

    async def hand_over_all(self) -> None:
        for each in self._running.values():
            each.hand_over.set()
        await until(lambda: all(each.task.done() for each in self._running.values()), _HAND_OVER_S)

    async def _balance(self, may_acquire: Callable[[], bool]) -> None:
        members, running = self._members, self._running
        while True:
            await members.refresh()
            for partition, (task, hand_over) in list(running.items()):
                if task.done():
                    del running[partition]
                    task.result()
                token = None if hand_over.is_set() else self.tokens.get(partition)
                token_seq, owner = members.owners[partition]
                if token and token_seq > token.seq and owner != members.me:
                    raise Replaced(partition)
            share = members.fair_share()
            if share is not None and may_acquire():
                staying = [each for each in running.values() if not each.hand_over.is_set()]
                for surplus in staying[share:]:
                    surplus.hand_over.set()
                for partition in members.pick_free(running, share - len(staying)):
                    hand_over = asyncio.Event()
                    task = asyncio.create_task(self._own(partition, hand_over))
                    running[partition] = _Running(task, hand_over)
            self._log_changes()
            await asyncio.sleep(_BALANCE_S)

    async def _own(self, partition: int, hand_over: asyncio.Event) -> None:
        instance, members = self._instance, self._members
        last_seq = members.owners[partition].token_seq
        token = await FencingToken.acquire(instance.js, partition, members.me, last_seq)
        if token is None:
            return
        self.tokens[partition] = token
        runner = PartitionRunner(instance, await instance.store.open_partition(token))
        await until_first_ends([runner.run(hand_over), self._views.serve(partition)])
        del self.tokens[partition]

    async def _trim(self) -> None:
        while True:
            await asyncio.sleep(_TRIM_S)
            if 0 in self.tokens:  # one instance is enough
                await trim_log(self._instance.js, len(self._members.owners))

    def _log_changes(self) -> None:
        if len(self.tokens) != self._logged_count:
            self._logged_count, members = len(self.tokens), self._members
            counts = self._logged_count, len(members.owners), len(members.alive)
            _log.info("owning %d of %d partitions, among %d instance(s)", *counts)
