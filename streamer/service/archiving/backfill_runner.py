"""Running the backfill jobs of this instance's devices, one at a time and in turn."""

import asyncio
import logging
import time
from functools import partial

from streamer.archive.errors import ArchiveError
from streamer.protocol.fields import INT64_MAX
from streamer.service.archiving.background import BackgroundProcess
from streamer.service.backfill.jobs import Job, Outcome, Surroundings
from streamer.service.backfill.running import do_job
from streamer.service.config import ServiceConfig
from streamer.service.errors import BackgroundFailure, Unavailable
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until_first_ends
from streamer.service.scheduling.queue import DeviceQueue
from streamer.service.scheduling.registry import DeviceRegistry
from streamer.service.scheduling.view_requests import request_snapshot
from streamer.service.store import History
from streamer.service.worker.archiving.requests import DeviceSnapshot

_log = logging.getLogger(__name__)

_IDLE_S, _RETRY_S = 0.25, 5.0
_ATTEMPTS = 3
_KNOWN_ALERT_CHANGES = 2000


class BackfillRunner:
    """Asks a device's worker for a job, has it done in the background, and hands back the outcome,
    which the worker commits like any other output."""

    def __init__(
        self, config: ServiceConfig, metrics: Metrics, registry: DeviceRegistry, history: History
    ) -> None:
        assert config.archive
        self._location = config.archive.location
        self._settings = config.monitor
        self._metrics = metrics
        self._registry = registry
        self._history = history
        self._process = BackgroundProcess(metrics)
        self._failures: dict[str, int] = {}
        queues = registry.queues.values()
        metrics.backfill_waiting.set_function(lambda: sum(q.archive.waiting_s for q in queues))

    async def run(self) -> None:
        """Work until cancelled."""
        await until_first_ends([self._process.run(), self._serve_in_turn()])

    async def _serve_in_turn(self) -> None:
        while True:
            await asyncio.sleep(_IDLE_S)
            for queue in [each for each in self._registry.queues.values() if _is_due(each)]:
                try:
                    await self._serve(queue)
                except Unavailable:  # its worker is busy, or it has left this instance
                    continue
                except ArchiveError as error:
                    _log.error("late signal waits to be analysed: %s", error)
                    await asyncio.sleep(_RETRY_S)
                    break

    async def _serve(self, queue: DeviceQueue) -> None:
        snapshot, job = await request_snapshot(self._registry, queue.device)
        if job is None or self._registry.queues.get(queue.device) is not queue:
            return
        try:
            outcome = await self._do(queue.device, job, snapshot)
        except BackgroundFailure:
            self._failures[queue.device] = failures = self._failures.get(queue.device, 0) + 1
            if failures < _ATTEMPTS:
                return
            _log.error("the analysis of some late signal keeps failing, and is given up")
            self._metrics.backfill_failures.inc()
            outcome = Outcome.failure(job)
        self._failures.pop(queue.device, None)
        if self._registry.queues.get(queue.device) is queue:
            queue.archive.outcome = outcome
            self._registry.schedule(queue)

    async def _do(self, device: str, job: Job, snapshot: DeviceSnapshot) -> Outcome:
        """The alerts are read after the job was planned, so they cover all its live signal."""
        rows = await self._history.read("alerts", INT64_MAX, _KNOWN_ALERT_CHANGES, device, job.stay)
        stay = snapshot.stay(job.stay)
        around = Surroundings(
            device=device,
            location=self._location,
            settings=self._settings,
            unwritten=snapshot.files,
            since=stay.began_at if stay else 0.0,
            known_alerts=[row.message for row in rows],
            now=time.time(),
        )
        return await self._process.call(partial(do_job, job, around))


def _is_due(queue: DeviceQueue) -> bool:
    requests = queue.archive
    is_free = requests.outcome is None and not queue.is_being_handed_over
    return is_free and requests.job_due_at is not None and requests.job_due_at <= time.time()
