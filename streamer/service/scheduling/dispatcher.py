"""Feeding the worker processes from the journal, storing their outcomes, and replacing them."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable

from streamer.service.config import ServiceConfig
from streamer.service.errors import StorageError, UnusableSettings
from streamer.service.messages import Entry
from streamer.service.metrics import Metrics
from streamer.service.scheduling.queue import Item, Lane, Rota
from streamer.service.scheduling.registry import Roster
from streamer.service.sinks.outbox import Outbox
from streamer.service.store import Store
from streamer.service.worker.process import WorkerDied, WorkerProcess, worker_process
from streamer.service.worker.work import Complaint, Outcome, Reply, Turn

_log = logging.getLogger(__name__)

_STRIKES = 3  # deaths on one entry before it is passed over
_REST_S = 60.0  # for a device that has brought the worker down before
_RETRY_S = (0.1, 5.0)

_Batch = list[tuple[Lane, list[Item], bool]]


class Worker:
    """Keeps one process at work on one rota. While `is_closing`, it only takes checkpoints.

    The process analyses one batch while the outcome of the last is stored. A device stays queued
    until that is done, so it is never in both.
    """

    def __init__(
        self,
        config: ServiceConfig,
        metrics: Metrics,
        store: Store,
        roster: Roster,
        rota: Rota,
        outbox: Outbox,
        on_stored: Callable[[], None],
    ) -> None:
        self.is_ready = self.is_closing = False
        self._config = config
        self._metrics = metrics
        self._store = store
        self._roster = roster
        self._rota = rota
        self._on_stored = on_stored
        self._outbox = outbox
        self._batch: _Batch = []
        self._storing: asyncio.Task[None] | None = None
        self._strikes: Counter[int] = Counter()
        self._has_started = False

    @property
    def is_idle(self) -> bool:
        return not self._batch and self._storing is None

    async def run(self) -> None:
        """Work until cancelled."""
        try:
            await self._keep_a_process()
        finally:
            if self._storing:
                self._storing.cancel()
                await asyncio.gather(self._storing, return_exceptions=True)

    async def _keep_a_process(self) -> None:
        while True:
            try:
                async with worker_process() as process:
                    self._metrics.processes.watch("worker", process.pid)
                    await self._start(process)
                    await self._feed(process)
            except WorkerDied as death:
                _log.error("a worker %s; starting another", death)
                self._metrics.restarts.inc()
                was_ready, self.is_ready = self.is_ready, False
                await self._finish_storing()
                await self._blame(death.seq)
                self._roster.rewind(self._rota, [lane for lane, _, _ in self._batch])
                self._batch = []
                await asyncio.sleep(_RETRY_S[0] if was_ready else _RETRY_S[1])

    async def _start(self, process: WorkerProcess) -> None:
        answer = await process.ask(self._config.monitor, None)
        if isinstance(answer, Complaint) and self._has_started:
            raise WorkerDied(f"cannot start: {answer.text}", 0)
        if isinstance(answer, Complaint):
            raise UnusableSettings(answer.text)
        self.is_ready = self._has_started = True

    async def _feed(self, process: WorkerProcess) -> None:
        ended = asyncio.create_task(process.wait())
        ended.add_done_callback(lambda _: self._rota.has_work.set())
        try:
            while not ended.done():
                await self._rota.has_work.wait()
                if self._storing and self._storing.done():
                    await self._finish_storing()
                if self._outbox.is_full and not self.is_closing:
                    await asyncio.sleep(0.05)
                    continue
                self._batch = list(self._rota.next_batch())
                if self.is_closing:
                    self._batch = [(lane, [], True) for lane, _, _ in self._batch if lane.unsaved]
                if self._batch and not ended.done():
                    await self._work(process)
            raise ended.result()
        finally:
            ended.cancel()

    async def _work(self, process: WorkerProcess) -> None:
        entries, checkpoints = await self._fetch()
        turns = [
            Turn(
                device=lane.device,
                entries=[entries[item.seq] for item in items],
                done=lane.done,
                checkpoint=checkpoints.get(lane.device),
                save=save,
                show=bool(lane.viewer) and (not items or items[-1].seq >= lane.done),
                release=lane.is_parting and not items and (save or not lane.unsaved),
            )
            for lane, items, save in self._batch
        ]
        reply = await process.ask(turns, self._config.worker_timeout_s)
        if not isinstance(reply, Reply):
            raise StorageError(f"a checkpoint in {self._store.place} cannot be used: {reply.text}")
        await self._finish_storing()
        self._storing = asyncio.create_task(self._keep(self._batch, reply))
        self._storing.add_done_callback(lambda _: self._rota.has_work.set())
        self._batch = []

    async def _finish_storing(self) -> None:
        """Raises `StorageError` if the last outcome could not be stored."""
        if self._storing:
            await self._storing
            self._storing = None

    async def _keep(self, batch: _Batch, reply: Reply) -> None:
        served = list(zip(batch, reply.outcomes, strict=True))
        spent = {
            lane.device: [item.seq for item in (*lane.unsaved, *items)]
            for (lane, items, _), outcome in served
            if outcome.checkpoint
        }
        lasting = [outcome for outcome in reply.outcomes if outcome.must_be_stored]
        for outcome in lasting:
            outcome.reports += self._outbox.copies_for_webhook(outcome.reports)
        stored = iter(await self._store.commit(lasting, spent) if lasting else ())
        for (lane, items, _), outcome in served:
            self._roster.settle(lane, items, outcome)
            if outcome.must_be_stored:
                self._publish(items, outcome, next(stored))
        self._count(reply)
        self._on_stored()

    async def _fetch(self) -> tuple[dict[int, Entry], dict[str, bytes]]:
        seqs = [item.seq for _, items, _ in self._batch for item in items]
        entries = self._roster.recent.take(seqs)
        devices = [lane.device for lane, _, _ in self._batch if not lane.is_held]
        if len(entries) == len(seqs) and not devices:
            return entries, {}
        absent = (
            (lane.device, [item.seq for item in items if item.seq not in entries])
            for lane, items, _ in self._batch
        )
        older, checkpoints = await self._store.fetch({d: s for d, s in absent if s}, devices)
        return entries | older, checkpoints

    def _count(self, reply: Reply) -> None:
        counts = Counter(count for outcome in reply.outcomes for count in outcome.counts)
        for (metric, label), count in counts.items():
            getattr(self._metrics, metric).labels(label).inc(count)
        for stage, laps_s in reply.timings.items():
            observe = self._metrics.stages.labels(stage).observe
            for seconds in laps_s:
                observe(seconds)

    def _publish(self, items: list[Item], outcome: Outcome, rows: list[int]) -> None:
        for code, text in outcome.refusals:
            self._outbox.refuse(outcome.device, code, text)
        arrivals = {item.seq: item.arrived for item in items}
        for (report, _), row in zip(outcome.reports, rows, strict=True):
            is_result = report.channel == "results"
            self._outbox.add(report, row, arrivals[report.cause] if is_result else None)
        if outcome.status:
            self._outbox.retain_status(outcome.device, outcome.status)

    async def _blame(self, seq: int) -> None:
        suspects = (lane for lane, items, _ in self._batch if any(i.seq == seq for i in items))
        if (lane := next(suspects, None)) is None:
            return
        self._strikes[seq] += 1
        if lane.has_crashed:
            lane.rests_until = time.monotonic() + _REST_S
        if self._strikes[seq] >= _STRIKES or lane.has_crashed:
            _log.error("entry %d of the journal brings its worker down; passing over it", seq)
            await self._store.condemn(lane.device, seq)
            lane.has_crashed = True
            del self._strikes[seq]
