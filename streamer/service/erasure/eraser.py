"""Carrying out the stored erasures. Each step can be repeated, so a new attempt starts over."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import NamedTuple

from streamer.archive.errors import ArchiveError
from streamer.archive.maintenance import delete_stay
from streamer.archive.storage import open_storage
from streamer.protocol.events import DAY_S
from streamer.service.archiving.history_rows import pages_before
from streamer.service.audit import audit_row
from streamer.service.erasure.jobs import Erasure, Site, are_applied, pending_erasures
from streamer.service.errors import ErasureDelayed, StorageError
from streamer.service.messages import Table
from streamer.service.metrics import Metrics
from streamer.service.stay_list import StayRecord
from streamer.service.summary import DeviceSummary

_log = logging.getLogger(__name__)

_POLL_S, _RETRY_S = 0.5, 10.0
_WORKER_S, _BROKER_S = 30.0, 10.0
_DELIVER_S = 2.0  # for the end of the patient's alerts to reach the sinks
_AGAIN_S = 15.0
_RETAINED = "the broker has not deleted a retained profile: let the service write 'profile'"


class _Repeat(NamedTuple):
    """When a device's stale profile may next cause an erasure, and the wait that led to that."""

    due_at: float = -math.inf
    wait_s: float = 0.0


class Eraser:
    """`own` has the summaries of this instance's devices, and `archive` is the archive's location.

    In a cluster, the instance for which `is_in_charge` is true does the work for all.
    """

    def __init__(
        self, site: Site, own: Mapping[str, DeviceSummary], archive: str | None, metrics: Metrics
    ) -> None:
        self.is_in_charge: Callable[[], bool] = lambda: True
        self._site = site
        self._store = site.store
        self._own = own
        self._archive = archive
        self._oldest_at = math.inf
        self._repeats: dict[str, _Repeat] = {}
        self._only_archive_left: dict[str, list[str]] = {}  # with what remains, by erasure
        self._problem = ""
        metrics.erasure_age.set_function(lambda: max(0.0, time.time() - self._oldest_at))

    async def run(self) -> None:
        """Work until cancelled."""
        while True:
            await asyncio.sleep(_POLL_S)
            try:
                await self._notice_stale_profiles()
                pending = await pending_erasures(self._store.key_values)
                self._oldest_at = pending[0].requested_at if pending else math.inf
                if pending and self.is_in_charge():
                    await self._carry_out(pending)
            except Exception as error:  # no failure here may stop the monitoring
                is_explained = isinstance(error, ErasureDelayed | ArchiveError | StorageError)
                cause = str(error) if is_explained else f"it raises {type(error).__name__}"
                if cause != self._problem and self._oldest_at < math.inf:
                    _log.error("an erasure cannot be finished yet: %s", cause)
                self._problem = cause
                await asyncio.sleep(_RETRY_S)

    async def _notice_stale_profiles(self) -> None:
        """Such a profile writes the name to the files again. Rewriting those is costly, so a
        gateway that keeps sending it is answered less and less often."""
        now = time.monotonic()
        for device in [name for name, summary in self._own.items() if summary.needs_erasure]:
            if (last := self._repeats.get(device, _Repeat())).due_at <= now:
                wait_s = min(2 * last.wait_s or _AGAIN_S, DAY_S)
                self._repeats[device] = _Repeat(now + wait_s, wait_s)
                await Erasure(digests={device: None}).save(self._store.key_values)

    async def _carry_out(self, pending: Sequence[Erasure]) -> None:
        if fresh := [each for each in pending if each.id not in self._only_archive_left]:
            # 1. The workers discharge the patients and forget them. The second time, the sinks
            #    lose whatever they have not taken since.
            await self._tell_workers(fresh)
            remains = [await self._delete_retained_profiles(erasure) for erasure in fresh]
            await asyncio.sleep(_DELIVER_S)
            await self._tell_workers(fresh)

            # 2. Delete the stays from the history.
            for erasure in fresh:
                await self._erase_history(erasure)

            # 3. Deleted data is still in the files, until they are rewritten.
            in_files = await self._site.rewrite_files()
            for erasure, own in zip(fresh, remains, strict=True):
                self._only_archive_left[erasure.id] = own + in_files

        # 4. The archive comes last, so that its failure holds up nothing else.
        for erasure in pending:
            for record in await self._erased_stays(erasure) if self._archive else ():
                storage = await asyncio.to_thread(open_storage, self._archive)
                where = record.device, record.stay, record.covers
                await asyncio.to_thread(delete_stay, storage, *where)
            await self._finish(erasure, self._only_archive_left.pop(erasure.id))

    async def _tell_workers(self, erasures: Sequence[Erasure]) -> None:
        seqs: dict[str, int] = {}
        for erasure in erasures:
            seqs |= await erasure.tell_workers(self._site)
        if not await _until(lambda: are_applied(self._site, seqs), _WORKER_S):
            raise ErasureDelayed("a device's worker is behind")

    async def _delete_retained_profiles(self, erasure: Erasure) -> list[str]:
        """A broker may deny that in silence, so it counts only once the deletion has come back."""

        async def is_confirmed() -> bool:
            known = await self._site.summaries()
            return not any(known[d].has_stale_profile for d in erasure.digests if d in known)

        for device in erasure.digests:
            summary = (await self._site.summaries()).get(device)
            if summary is None or summary.has_stale_profile:
                await self._site.delete_retained_profile(device)
        return [] if await _until(is_confirmed, _BROKER_S) else [_RETAINED]

    async def _erased_stays(self, erasure: Erasure) -> list[StayRecord]:
        """A worker may have found more stays than the request did."""
        devices = [device for device, digest in erasure.digests.items() if digest]
        records = [each for device in devices for each in await self._store.stays.of_device(device)]
        return [record for record in records if record.is_erased]

    async def _erase_history(self, erasure: Erasure) -> None:
        history = self._store.history
        await history.append([record.to_row() for record in erasure.stays])
        for alert_id in erasure.alert_ids:
            changes = (await history.find_alert(alert_id)).changes
            await history.erase_rows("alerts", [row.id for row in changes])
        await history.erase_evidence(erasure.alert_ids)
        for record in await self._erased_stays(erasure):
            await self._erase_rows("alerts", record)
            await self._erase_rows("notes", record)
            if record.is_only_use_of_number:
                await history.erase_stay("alerts", record.device, record.stay)
                await history.erase_stay("history", record.device, record.stay)
            else:
                await self._erase_rows("history", record)
            await history.erase_rows("stays", record.named_rows)

    async def _erase_rows(self, table: Table, record: StayRecord) -> None:
        history = self._store.history
        async for page in pages_before(history.read, table, record.device, record.stay, math.inf):
            rows = [row for row in page if record.covers(row.at)]
            if table == "alerts":  # first, because only these rows lead to it
                await history.erase_evidence({json.loads(row.message)["id"] for row in rows})
            await history.erase_rows(table, [row.id for row in rows])

    async def _finish(self, erasure: Erasure, remains: list[str]) -> None:
        for text in remains:
            _log.error("an erasure is incomplete, because %s", text)
        if erasure.actor:
            details = {"erasure": erasure.id, "remains": remains}
            entry = audit_row(erasure.actor, "erasure_finished", details=details)
            await self._store.history.append([entry])
        await erasure.finish(self._store.key_values)
        self._problem = ""
        _log.info("an erasure is finished, after %.0f s", time.time() - erasure.requested_at)


async def _until(condition: Callable[[], Awaitable[bool]], timeout_s: float) -> bool:
    deadline = time.monotonic() + timeout_s
    while not await condition():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(0.1)
    return True
