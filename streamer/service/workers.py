"""Analysis off the event loop: each worker has a queue, a thread and its share of the devices."""

import asyncio
import threading
import time
import zlib
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from streamer.service.config import ServiceConfig
from streamer.service.messages import Inbound, Outbound
from streamer.service.metrics import Metrics
from streamer.service.ward import Ward

Publish = Callable[[Outbound], Awaitable[None]]
Acknowledge = Callable[[], object]

SLOW_DOWN_BYTES = 128 << 20
"""With more than this waiting, acknowledgements are held back, and so the broker holds back."""
DROP_BYTES = 256 << 20
"""Beyond this, frames are dropped and counted. Only a broker that does not wait gets here."""

_OVERHEAD_BYTES = 512  # of a queued message beside its payload
_BATCH_S = 0.02  # a worker hands over its output at least this often
_BURST_PAUSES = 100


@dataclass(frozen=True)
class _Job:
    run: Callable[[], list[Outbound]]
    arrived: float
    size: int = 0


class _Worker:
    def __init__(self, ward: Ward) -> None:
        self.ward = ward
        self.jobs: deque[_Job] = deque()
        self.has_work = asyncio.Event()
        self.busy_since: float | None = None

    def add(self, job: _Job) -> None:
        self.jobs.append(job)
        self.has_work.set()

    def run_batch(self) -> list[tuple[_Job, list[Outbound]]]:
        done: list[tuple[_Job, list[Outbound]]] = []
        deadline = time.monotonic() + _BATCH_S
        while self.jobs and time.monotonic() < deadline:
            job = self.jobs.popleft()
            done.append((job, job.run()))
        return done


class Workers:
    """Keeps each device's messages in order, and the memory that they take bounded."""

    def __init__(self, config: ServiceConfig, metrics: Metrics, publish: Publish) -> None:
        places = threading.Semaphore(config.max_devices)
        self._workers = [_Worker(Ward(config, metrics, places)) for _ in range(config.workers)]
        self._metrics = metrics
        self._publish = publish
        self._bytes = self._submitted = 0
        self._withheld: deque[Acknowledge] = deque()
        metrics.backlog.set_function(self._backlog_s)

    def submit(self, message: Inbound, acknowledge: Acknowledge) -> None:
        """Queue a message, and acknowledge it as soon as there is room for more."""
        if self._bytes > DROP_BYTES and (
            message.channel == "frames" or self._bytes > 2 * DROP_BYTES
        ):
            self._metrics.errors.labels("overload").inc()
            self._metrics.frames.labels("dropped").inc(message.channel == "frames")
        else:
            size = len(message.payload) + _OVERHEAD_BYTES
            worker = self._workers[zlib.crc32(message.device.encode()) % len(self._workers)]
            worker.add(_Job(partial(worker.ward.handle, message), message.arrived, size))
            self._bytes += size
        self._submitted += 1
        self._withheld.append(acknowledge)
        self._acknowledge()

    def tick(self, listening_since: float) -> None:
        """Queue the time behind the messages that came before it, so a backlog is no silence."""
        now = time.monotonic()
        for worker in self._workers:
            # While the broker is being held back, a device's frames may be waiting there.
            if not self._withheld:
                worker.add(_Job(partial(worker.ward.tick, now, listening_since), now))

    async def run(self) -> None:
        """Work until cancelled."""
        await asyncio.gather(*(self._serve(worker) for worker in self._workers))

    async def drain(self) -> None:
        """Finish what is queued, then mark the devices offline."""
        for worker in self._workers:
            worker.add(_Job(worker.ward.close, time.monotonic()))
        while any(w.jobs or w.busy_since is not None for w in self._workers):  # noqa: ASYNC110
            await asyncio.sleep(0.02)

    async def _serve(self, worker: _Worker) -> None:
        loop = asyncio.get_running_loop()
        with ThreadPoolExecutor(1, thread_name_prefix="analysis") as thread:
            while True:
                await worker.has_work.wait()
                worker.has_work.clear()
                while worker.jobs:
                    worker.busy_since = worker.jobs[0].arrived
                    await self._let_a_burst_in()
                    for job, outbound in await loop.run_in_executor(thread, worker.run_batch):
                        await self._deliver(job, outbound)
                worker.busy_since = None

    async def _let_a_burst_in(self) -> None:
        """Pause briefly while messages pour in. Analysis slows the reading of them severalfold,
        and a broker drops what overflows its own queue."""
        for _ in range(_BURST_PAUSES):
            before = self._submitted
            await asyncio.sleep(0.001)
            if self._submitted - before < 2:
                return

    async def _deliver(self, job: _Job, outbound: list[Outbound]) -> None:
        for message in outbound:
            await self._publish(message)
            if message.channel == "results":
                self._metrics.latency.observe(time.monotonic() - job.arrived)
        self._bytes -= job.size
        self._acknowledge()

    def _acknowledge(self) -> None:
        while self._withheld and self._bytes <= SLOW_DOWN_BYTES:
            self._withheld.popleft()()

    def _backlog_s(self) -> float:
        now = time.monotonic()
        return max((now - w.busy_since for w in self._workers if w.busy_since), default=0.0)
