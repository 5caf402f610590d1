"""The cluster's `Store`: each device's part goes to the ledger of its partition."""

import asyncio
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, partial
from itertools import count

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.fencing import Claim
from streamer.service.backends.jetstream.history import Archive
from streamer.service.backends.jetstream.log import as_entry
from streamer.service.backends.jetstream.names import partition_of
from streamer.service.backends.jetstream.partition_state import Ledger
from streamer.service.errors import ClusterError
from streamer.service.messages import Entry
from streamer.service.runtime.tasks import until
from streamer.service.worker.work import Outcome

_LAGGING_S = (0, 0.1, 0.5, 1, 2, 4)


class ClusterStore(Archive):
    place = "the state stream"

    def __init__(self, js: JetStream, partitions: int, is_sure: Callable[[], bool]) -> None:
        super().__init__(js)
        self._is_sure = is_sure
        self.ledgers: dict[int, Ledger] = {}
        self.partition_of = lru_cache(1 << 15)(partial(partition_of, partitions=partitions))
        self._rows = count(1)
        self._senders: dict[int, str] = {}

    async def open(self, claim: Claim) -> Ledger:
        ledger = Ledger(claim, self._rows)
        await ledger.load(self._js)
        self.ledgers[claim.partition] = ledger
        self._senders |= {row: device for device, rows in ledger.unsent.items() for row in rows}
        return ledger

    def close(self, ledger: Ledger) -> None:
        del self.ledgers[ledger.claim.partition]
        for row in (row for rows in ledger.unsent.values() for row in rows):
            del self._senders[row]

    async def fetch(
        self, seqs: Mapping[str, Sequence[int]], devices: Sequence[str]
    ) -> tuple[dict[int, Entry], dict[str, bytes]]:
        runs = await asyncio.gather(*map(self._reread, seqs, seqs.values()))
        saved = await asyncio.gather(*(self._ledger(each).checkpoint(each) for each in devices))
        checkpoints = {device: each for device, each in zip(devices, saved, strict=True) if each}
        return {entry.seq: entry for run in runs for entry in run}, checkpoints

    async def commit(
        self, outcomes: Sequence[Outcome], spent: Mapping[str, list[int]]
    ) -> list[list[int]]:
        # No claim guards the archive, so an instance that may have been replaced waits to know.
        await until(self._is_sure, math.inf)
        await self.keep(outcomes)
        rows = await asyncio.gather(
            *(self._ledger(each.device).keep(each, spent.get(each.device, [])) for each in outcomes)
        )
        for outcome, own in zip(outcomes, rows, strict=True):
            self._senders |= dict.fromkeys(own, outcome.device)
        return rows

    async def condemn(self, device: str, seq: int) -> None:
        await self._ledger(device).condemn(device, seq)

    def confirm(self, rows: Collection[int]) -> None:
        for row in rows:
            if device := self._senders.pop(row, None):
                self._ledger(device).confirm(device, row)

    def _ledger(self, device: str) -> Ledger:
        return self.ledgers[self.partition_of(device)]

    async def _reread(self, device: str, seqs: Sequence[int]) -> list[Entry]:
        """Read a run of one device's entries, between which may lie some that were refused."""
        wanted, entries = set(seqs), list[Entry]()
        subject = self._js.names.subject("log", self.partition_of(device), device, "*")
        faults = self._ledger(device).records[device].faults
        for wait_s in _LAGGING_S:
            await asyncio.sleep(wait_s)
            first = min(wanted)
            while first and wanted:
                start, first = first, 0
                async for message in self._js.scan("log", subject, start, len(wanted)):
                    first = message.seq + 1 if message.seq < seqs[-1] else 0
                    if message.seq in wanted:
                        wanted.remove(message.seq)
                        entries.append(as_entry(message, faults))
            if not wanted:
                return entries
        raise ClusterError("an entry has left the log before it was analysed")
