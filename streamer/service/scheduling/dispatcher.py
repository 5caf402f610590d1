"""Keeping one worker process supplied with batches, and replacing it when it dies."""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from streamer.service.archive_writer import ArchiveWriter
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError, UnusableSettings
from streamer.service.metrics import Metrics
from streamer.service.scheduling.commit import commit_batch
from streamer.service.scheduling.crashes import handle_crash
from streamer.service.scheduling.queue import Assignment
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.scheduler import Scheduler
from streamer.service.scheduling.tally import Tally
from streamer.service.scheduling.work_items import make_work_items
from streamer.service.sinks.outbox import Outbox
from streamer.service.store import Store
from streamer.service.worker.archiving.requests import ArchiveWork
from streamer.service.worker.process import WorkerDied, WorkerProcess, worker_process
from streamer.service.worker.work import BatchResult, Progress, WorkerError

_log = logging.getLogger(__name__)

_RESTART_S, _RESTART_AFTER_FAILED_START_S = 0.1, 5.0


class Dispatcher:
    """Runs one worker process on one scheduler's devices.

    The worker analyses one batch while the last one is being committed. A device stays scheduled
    until its commit is done, so it is never in both.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        store: Store,
        registry: DeviceRegistry,
        scheduler: Scheduler,
        outbox: Outbox,
        archive: ArchiveWriter | None,
        on_committed: Callable[[], None],
    ) -> None:
        self.is_ready = False
        self.is_stopping = False
        """While true, the worker applies no more entries, and only takes checkpoints."""
        self.device_crash_at = -math.inf
        """The last monotonic time at which the worker died while busy with a device."""
        self.tally = Tally(metrics)
        self._config = config
        self._metrics = metrics
        self._store = store
        self._registry = registry
        self._scheduler = scheduler
        self._outbox = outbox
        self._archive = archive
        self._on_committed = on_committed
        self._batch: list[Assignment] = []
        self._committing: asyncio.Task[None] | None = None
        self._has_started = False

    @property
    def is_idle(self) -> bool:
        return not self._batch and self._committing is None

    async def run(self) -> None:
        """Work until cancelled."""
        try:
            while True:
                await self._run_one_worker()
        finally:
            if self._committing:
                self._committing.cancel()
                await asyncio.gather(self._committing, return_exceptions=True)

    async def _run_one_worker(self) -> None:
        try:
            async with worker_process() as worker:
                self._metrics.processes.watch("worker", worker.pid)
                await self._start(worker)
                await self._feed(worker)
        except WorkerDied as death:
            _log.error("a worker %s; starting another", death)
            self._metrics.worker_restarts.inc()
            was_ready, self.is_ready = self.is_ready, False
            await self._finish_commit()
            for assignment in self._batch:
                if assignment.queue.device == death.progress.device:
                    self.device_crash_at = time.monotonic()
                    await handle_crash(assignment.queue, death.progress, self._store.log)
            self._registry.rewind(self._scheduler, self._batch)
            self._batch = []
            await asyncio.sleep(_RESTART_S if was_ready else _RESTART_AFTER_FAILED_START_S)

    async def _start(self, worker: WorkerProcess) -> None:
        reply = await worker.ask(self._config.monitor, None)
        if isinstance(reply, WorkerError) and self._has_started:
            raise WorkerDied(f"cannot start: {reply.text}", Progress())
        if isinstance(reply, WorkerError):
            raise UnusableSettings(reply.text)
        self.is_ready = self._has_started = True

    async def _feed(self, worker: WorkerProcess) -> None:
        ended = asyncio.create_task(worker.wait())
        ended.add_done_callback(lambda _: self._scheduler.has_work.set())
        try:
            while not ended.done():
                await self._scheduler.has_work.wait()
                if self._committing and self._committing.done():
                    await self._finish_commit()
                if self._outbox.is_full and not self.is_stopping:
                    await asyncio.sleep(0.05)
                    continue
                self._batch = self._scheduler.next_batch()
                if self.is_stopping:
                    queues = (each.queue for each in self._batch)
                    self._batch = [Assignment(queue, [], True) for queue in queues if queue.applied]
                if self._batch and not ended.done():
                    await self._analyse_batch(worker)
            raise ended.result()
        finally:
            ended.cancel()

    async def _analyse_batch(self, worker: WorkerProcess) -> None:
        shared = None
        if self._archive:
            shared = ArchiveWork(
                now=time.time(),
                keeps_results=self._config.archives_results,
                is_failing=self._archive.problem is not None,
            )
        items = await make_work_items(self._batch, self._registry.entry_cache, self._store, shared)
        reply = await worker.ask(items, self._config.worker_timeout_s)
        if isinstance(reply, WorkerError):
            raise StartupError(
                f"a checkpoint was written by a later version ({reply.text}). It is left as it "
                "is: run that version, or restore a backup from before the upgrade"
            )
        await self._finish_commit()
        self._committing = asyncio.create_task(self._commit(self._batch, reply))
        self._committing.add_done_callback(lambda _: self._scheduler.has_work.set())
        self._batch = []

    async def _commit(self, batch: list[Assignment], reply: BatchResult) -> None:
        parts = self._store, self._registry, self._outbox, self._metrics, self._archive
        await commit_batch(batch, reply, *parts)
        self.tally.add(reply)
        self._on_committed()

    async def _finish_commit(self) -> None:
        """Wait for the last batch's commit. Raises `StorageError` if it failed."""
        if self._committing:
            await self._committing
            self._committing = None
