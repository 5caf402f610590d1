"""The stored state of one partition's devices, as its owner reads and writes it."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import replace

from streamer.service.backends.jetstream.client import JetStream
from streamer.service.backends.jetstream.fencing import LARGEST_BYTES, Claim
from streamer.service.backends.jetstream.records import Record, pack, unpack
from streamer.service.backends.jetstream.streams import LOG_AGE_S
from streamer.service.messages import Outbound
from streamer.service.worker.work import Outcome

_READS_AT_ONCE = 50
_TIDY_S = 12.0  # longer than a hop, so a live device's next result does it


class Ledger:
    """Every entry of the log up to `mark` is in a checkpoint, and may be deleted.
    `unsent` has each device's messages that are not yet confirmed, by their row in the outbox."""

    def __init__(self, claim: Claim, rows: Iterator[int]) -> None:
        self.claim = claim
        self.mark = 0
        self.records: dict[str, Record] = {}
        self.unsent: dict[str, dict[int, Outbound]] = {}
        self._rows = rows
        self._untidy: dict[str, float] = {}

    async def load(self, js: JetStream) -> None:
        self.mark = int(await self.claim.get("mark") or 0)
        subjects = await js.subjects("state", self.claim.subject("device.*"))
        devices = [subject.rpartition(".")[2] for subject in subjects]
        for start in range(0, len(devices), _READS_AT_ONCE):
            await asyncio.gather(*map(self._load, devices[start : start + _READS_AT_ONCE]))

    async def checkpoint(self, device: str) -> bytes | None:
        blob = self.records[device].checkpoint
        return await self.claim.get_blob(f"checkpoint.{device}", blob) if blob else None

    async def keep(self, outcome: Outcome, spent: list[int]) -> list[int]:
        """Store an outcome, whose checkpoint has the `spent` entries. Return its reports' rows."""
        device, claim = outcome.device, self.claim
        record, name = self.records[device], f"checkpoint.{device}"
        async with claim.lock:
            old = record.checkpoint
            if outcome.is_gone:
                record.checkpoint = None
            elif outcome.checkpoint:
                record.checkpoint = await claim.put_blob(name, outcome.checkpoint, old)
            record.base = max([record.base, *spent])
            record.faults = [seq for seq in record.faults if seq > record.base]
            record.done, record.is_gone = outcome.done, outcome.is_gone
            record.standing = outcome.standing or record.standing
            record.status = None if outcome.is_gone else outcome.status or record.status
            rows = {next(self._rows): report for report, _ in outcome.reports}
            self.unsent.setdefault(device, {}).update(rows)
            await self._write(device)
            if old and old is not record.checkpoint:
                await claim.drop_blob(name, old)
        return list(rows)

    async def condemn(self, device: str, seq: int) -> None:
        async with self.claim.lock:
            self.records[device].faults = [*self.records[device].faults, seq]
            await self._write(device)

    def confirm(self, device: str, row: int) -> None:
        """A successor sends again what the record still lists, so an alert is struck off soon."""
        is_routine = self.unsent[device].pop(row).channel == "results"
        due = time.monotonic() + _TIDY_S * is_routine
        self._untidy[device] = min(due, self._untidy.get(device, due))

    async def tidy(self, everything: bool = False) -> None:
        now = time.monotonic()
        for device in [name for name, due in self._untidy.items() if everything or due <= now]:
            async with self.claim.lock:
                await self._write(device)

    async def advance(self, mark: int) -> None:
        if mark > self.mark:
            async with self.claim.lock:
                await self.claim.put("mark", b"%d" % mark)
            self.mark = mark

    def forget(self, device: str) -> None:
        """Let go of a device that has no lane, once nothing of it is left to write."""
        if not self.unsent.get(device) and device not in self._untidy:
            del self.records[device]
            self.unsent.pop(device, None)

    async def _load(self, device: str) -> None:
        if (payload := await self.claim.get(f"device.{device}")) is None:
            return
        record = self.records[device] = Record.decode(payload)
        unsent, record.unsent = record.unsent, []
        if record.spilled:
            unsent = unpack(await self.claim.get_blob(f"unsent.{device}", record.spilled))
        self.unsent[device] = {next(self._rows): Outbound(device, *pair) for pair in unsent}

    async def _write(self, device: str) -> None:
        record, name = self.records[device], f"unsent.{device}"
        self._untidy.pop(device, None)
        unsent = [(each.channel, each.payload) for each in self.unsent.get(device, {}).values()]
        old, record.spilled = record.spilled, None
        payload = replace(record, unsent=unsent).encode()
        if len(payload) > LARGEST_BYTES:
            record.spilled = await self.claim.put_blob(name, pack(unsent), old)
            payload = record.encode()
        # A forgotten device's record outlasts its entries, which would otherwise bring it back.
        await self.claim.put(f"device.{device}", payload, LOG_AGE_S if record.is_gone else None)
        if old:
            await self.claim.drop_blob(name, old)
