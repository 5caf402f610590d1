"""The cluster's `Store`. Each device's part of a commit goes to the state of its partition."""

import asyncio
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, partial
from itertools import chain, count

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.fencing import FencingToken
from streamer.service.backends.jetstream.history import JetStreamHistory
from streamer.service.backends.jetstream.key_values import JetStreamKeyValues
from streamer.service.backends.jetstream.log import as_entry
from streamer.service.backends.jetstream.names import partition_of
from streamer.service.backends.jetstream.partition_state import PartitionState
from streamer.service.messages import Entry, EntryKind
from streamer.service.runtime.tasks import until
from streamer.service.stay_list import StayList
from streamer.service.store import DeviceCommit, OnDamage

_StateOf = Callable[[str], PartitionState]


class JetStreamLog:
    """A `Log` that reads entries again. Their first reading is `PartitionReader`'s job."""

    def __init__(self, js: JetStream, state_of: _StateOf, on_damage: OnDamage) -> None:
        self._js = js
        self._state_of = state_of
        self._on_damage = on_damage

    async def read(self, seqs: Mapping[str, Sequence[int]]) -> dict[int, Entry]:
        runs = await asyncio.gather(*map(self._read_device, seqs, seqs.values()))
        return {entry.seq: entry for entry in chain.from_iterable(runs)}

    async def skip(self, device: str, seq: int) -> None:
        await self._state_of(device).skip_entry(device, seq)

    async def _read_device(self, device: str, seqs: Sequence[int]) -> list[Entry]:
        state = self._state_of(device)
        subject = self._js.names.subject("log", state.token.partition, device, "*")
        # One batched read nearly always has them all. It falls short if refused entries lie in
        # between, or if its replica lags. The leader is asked for the rest, and its word is final.
        batch = {m.seq: m async for m in self._js.scan("log", subject, seqs[0], len(seqs))}
        entries, lost = [], []
        for seq in seqs:
            if message := batch.get(seq) or await self._js.get("log", seq=seq):
                entries.append(as_entry(message, state.records[device].skipped_seqs))
            else:
                lost.append(Entry(seq, device, EntryKind.SKIPPED, time.time()))
        if lost:
            text = f"{len(lost)} from entry {lost[0].seq} on have left the log, and are skipped"
            self._on_damage("log_entry", text)
        return entries + lost


class JetStreamCheckpoints:
    """`Checkpoints`, in the state stream."""

    def __init__(self, state_of: _StateOf) -> None:
        self._state_of = state_of

    async def read(self, devices: Sequence[str]) -> dict[str, bytes]:
        found = await asyncio.gather(*(self._state_of(d).read_checkpoint(d) for d in devices))
        return {
            device: each for device, each in zip(devices, found, strict=True) if each is not None
        }

    async def set_aside(self, device: str) -> None:
        await self._state_of(device).set_aside_checkpoint(device)


class JetStreamStore:
    """The store of one instance. It can write only to the partitions that it has opened."""

    def __init__(
        self, js: JetStream, partitions: int, has_lease: Callable[[], bool], on_damage: OnDamage
    ) -> None:
        self.log = JetStreamLog(js, self._state_of, on_damage)
        self.checkpoints = JetStreamCheckpoints(self._state_of)
        self.history = JetStreamHistory(js, on_damage)
        self.stays = StayList(self.history.read)
        self.key_values = JetStreamKeyValues(js, on_damage)
        self.partition_of = lru_cache(1 << 15)(partial(partition_of, partitions=partitions))
        self._has_lease = has_lease
        self._on_damage = on_damage
        self._states: dict[int, PartitionState] = {}
        self._row_ids = count(1)
        self._device_of_row: dict[int, str] = {}

    async def open_partition(self, token: FencingToken) -> PartitionState:
        state = PartitionState(token, self._row_ids, self._on_damage)
        await state.load()
        self._states[token.partition] = state
        for device, rows in state.undelivered.items():
            self._device_of_row |= dict.fromkeys(rows, device)
        return state

    def close_partition(self, state: PartitionState) -> None:
        del self._states[state.token.partition]
        for row in chain.from_iterable(state.undelivered.values()):
            del self._device_of_row[row]

    async def commit(self, commits: Sequence[DeviceCommit]) -> list[list[int]]:
        # No fencing token guards the history, so an instance that may have been replaced waits.
        await until(self._has_lease, math.inf)
        await self.history.write([commit.result for commit in commits])
        rows = await asyncio.gather(*(self._state_of(c.result.device).commit(c) for c in commits))
        for commit, own_rows in zip(commits, rows, strict=True):
            self._device_of_row |= dict.fromkeys(own_rows, commit.result.device)
        return rows

    def mark_delivered(self, rows: Collection[int]) -> None:
        for row in rows:
            if device := self._device_of_row.pop(row, None):
                self._state_of(device).mark_delivered(device, row)

    def _state_of(self, device: str) -> PartitionState:
        return self._states[self.partition_of(device)]
