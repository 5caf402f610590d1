"""The commit: how a batch of work results becomes durable, and then visible."""

from collections.abc import Sequence

from streamer.service.archive_writer import ArchiveWriter
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import Assignment
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.reviews import add_reviews
from streamer.service.sinks.outbox import Copy, Outbox
from streamer.service.store import DeviceCommit, Store
from streamer.service.worker.work import BatchResult, WorkResult

_CONSEQUENCES = {
    "checkpoint": "its device starts afresh, with a state_lost alert",
    "display_state": "its device is monitored as before, but its strips and trends start afresh",
}


async def commit_batch(
    batch: Sequence[Assignment],
    reply: BatchResult,
    store: Store,
    registry: DeviceRegistry,
    outbox: Outbox,
    metrics: Metrics,
    archive: ArchiveWriter | None,
) -> None:
    """Store a batch's results, and let others see them. Only what a replay would make again may be
    seen before it is on disk.

    If the service dies before step 3 has finished, a replay of the log produces the results again.
    If it dies later, the stored outbox still delivers them.
    """
    pairs = list(zip(batch, reply.results, strict=True))
    to_store = [(assignment, result) for assignment, result in pairs if result.must_be_stored]

    # 1. Keep the bytes of any checkpoint that could not be restored. Step 3 replaces it.
    for _, result in to_store:
        if result.damage:
            await store.checkpoints.set_aside(result.device)
            part, cause = result.damage
            metrics.report_damage(part, f"{cause}. It is set aside, and {_CONSEQUENCES[part]}")

    # 2. Look up the alerts that were reviewed. Copy each message for every sink that accepts it.
    for _, result in to_store:
        if result.reviews:
            await add_reviews(result, store)
    copies = [outbox.copy_for_sinks(each.messages + each.refreshes) for _, each in to_store]

    # 3. Write each device's history, outbox messages, checkpoint and summary. The log can then
    #    drop the entries that a new checkpoint includes.
    commits = [
        DeviceCommit(result, [copy.to_stored() for copy in own], _checkpointed(assignment, result))
        for (assignment, result), own in zip(to_store, copies, strict=True)
    ]
    rows = await store.commit(commits) if commits else []

    # 4. Update the queues and summaries. The API shows the results, and the devices can be
    #    scheduled again.
    for assignment, result in pairs:
        registry.apply_result(assignment, result)

    # 5. Hand the messages to the sinks. A stored copy is deleted once its sink has delivered it.
    for (assignment, result), own, own_rows in zip(to_store, copies, rows, strict=True):
        if result.erased_stays:
            outbox.erase(result.device, result.erased_stays)
            if archive:
                archive.erase(result.device, result.erased_stays)
        _send(assignment, result, own, own_rows, outbox)

    # 6. Send the receipts, and hand over the archive's files. Their samples are durable already:
    #    in the log, or in a checkpoint.
    for result in reply.results:
        if result.receipts or result.backfill_bytes:
            outbox.receipts.add(result.device, result.receipts, result.backfill_bytes)
        if archive and result.archive:
            archive.add(result.archive.files)
            if result.archive.dropped_s:
                metrics.archive_dropped.inc(result.archive.dropped_s)


def _checkpointed(assignment: Assignment, result: WorkResult) -> list[int]:
    if not result.checkpoint:
        return []
    return [entry.seq for entry in (*assignment.queue.applied, *assignment.entries)]


def _send(
    assignment: Assignment, result: WorkResult, copies: list[Copy], rows: list[int], outbox: Outbox
) -> None:
    for refusal in result.refusals:
        outbox.send_error(result.device, refusal.code, refusal.message)
    arrivals = {entry.seq: entry.arrived for entry in assignment.entries}
    for copy, row in zip(copies, rows, strict=True):
        if (message := copy.message).channel == "results":
            copy = Copy(copy.route, message._replace(arrived=arrivals[message.cause]))
        outbox.send_stored(copy, row)
    if result.status:
        outbox.send_status(result.device, result.status)
