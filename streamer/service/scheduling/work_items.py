"""Turning assignments into work items, by reading their entries and checkpoints."""

import json
from collections.abc import Sequence

from msgspec.structs import replace

from streamer.protocol.fields import INT64_MAX
from streamer.service.messages import Entry, Outbound
from streamer.service.scheduling.entry_cache import EntryCache
from streamer.service.scheduling.queue import Assignment, DeviceQueue
from streamer.service.store import History, Log, Store
from streamer.service.summary import DeviceSummary
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.work import UNREADABLE, WorkItem

_ALERT_CHANGES_READ = 1000


async def make_work_items(
    batch: Sequence[Assignment], cache: EntryCache, store: Store, archive: ArchiveWork | None
) -> list[WorkItem]:
    """Return a work item for each assignment. For live devices, this reads nothing from disk.

    `archive` has what is the same for all devices, and is None if the service has no archive.
    """
    entries = await _read_entries(batch, cache, store.log)
    unloaded = [each.queue for each in batch if not each.queue.is_loaded]
    checkpoints = await store.checkpoints.read([q.device for q in unloaded]) if unloaded else {}
    summaries = {}
    for queue in unloaded:
        if queue.crashes.is_checkpoint_poison:
            checkpoints[queue.device] = UNREADABLE
        if queue.is_summary_lost:
            summaries[queue.device] = await _summary_from_history(queue, store.history)
        elif queue.device in checkpoints:
            summaries[queue.device] = queue.summary

    items = []
    for queue, queued, wants_checkpoint in batch:
        done = queue.summary.done
        catches_up = not queued or queued[-1].seq >= done
        is_saved_afterwards = wants_checkpoint or not queue.applied
        requests, is_free = queue.archive, catches_up and not queue.is_being_handed_over
        requests.sent = archive and archive._replace(
            restarted_at=requests.restarted_at,
            written=tuple(requests.written),
            closing=requests.closing,
            outcome=requests.outcome if is_free else None,
        )
        items.append(
            WorkItem(
                device=queue.device,
                entries=[entries[each.seq] for each in queued],
                done=done,
                checkpoint=checkpoints.get(queue.device),
                summary=summaries.get(queue.device),
                wants_checkpoint=wants_checkpoint,
                wants_status=queue.needs_repair,
                wants_view=bool(queue.view_request) and catches_up,
                wants_snapshot=bool(requests.snapshot) and catches_up,
                archive=requests.sent,
                unload=queue.is_being_handed_over and not queued and is_saved_afterwards,
            )
        )
    return items


async def _read_entries(
    batch: Sequence[Assignment], cache: EntryCache, log: Log
) -> dict[int, Entry]:
    seqs = [entry.seq for assignment in batch for entry in assignment.entries]
    entries = cache.take(seqs)
    if len(entries) == len(seqs):
        return entries
    uncached = {
        queue.device: missing
        for queue, queued, _ in batch
        if (missing := [each.seq for each in queued if each.seq not in entries])
    }
    return entries | await log.read(uncached)


async def _summary_from_history(queue: DeviceQueue, history: History) -> DeviceSummary:
    """Rebuild what can be of a lost summary, in case the checkpoint is lost as well.

    The history knows the open alerts, and through them the stay. With no open alert, the present
    stay is unknown, so a new one begins: an earlier patient's history must not show.
    """
    rows = await history.read("alerts", INT64_MAX, _ALERT_CHANGES_READ, queue.device, None)
    rows = [row for row in rows if not json.loads(row.message).get("retrospective")]
    rows = [row for row in rows if row.stay == rows[0].stay]
    changes = [json.loads(row.message) for row in reversed(rows)]
    # A superseded alert is cleared after the next of its kind is raised.
    latest = {
        each.get("kind"): each
        for each in changes
        if "superseded_by" not in each.get("evidence", ())
    }
    alerts = [alert for alert in latest.values() if alert.get("state") != "cleared"]
    body = {"online": False, "latest": None, "alerts": alerts}
    status = Outbound.of(queue.device, "status", "status", body).payload
    try:
        if alerts:
            return DeviceSummary.from_stored(queue.device, 0, {"stay": rows[0].stay}, status)
    except ValueError:  # the history is damaged too
        pass
    return replace(queue.summary, stay=queue.newest)
