"""The service: it opens its state and runs, and starts over from the disk if that fails."""

import asyncio
import logging
import shutil
from collections.abc import Coroutine, Iterable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from streamer.service.broker.embedded import embedded_broker
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError, StorageError
from streamer.service.metrics import Metrics
from streamer.service.pipeline import Pipeline
from streamer.service.storage.folder import DATABASE, open_state
from streamer.service.storage.store import open_store

_log = logging.getLogger(__name__)

_RETRY_S = (1.0, 15.0)


class Service:
    """`broker` is known once `run` has started the embedded one, or from the start.
    `pipeline` is there while the state is open."""

    def __init__(self, config: ServiceConfig) -> None:
        self.metrics = Metrics()
        self.broker = config.broker
        self.pipeline: Pipeline | None = None
        self._config = config
        self._storage_problem: str | None = None
        self.metrics.ready.set_function(lambda: self.is_ready)
        self.metrics.storage_ok.set_function(lambda: self._storage_problem is None)
        self.metrics.free_bytes.set_function(self._free_bytes)

    @property
    def problem(self) -> str | None:
        """Why it is not subscribed and able to analyse, if so."""
        return self.pipeline.problem if self.pipeline else self._storage_problem or "starting"

    @property
    def is_ready(self) -> bool:
        return self.problem is None

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. While the state cannot be used, frames are left to the
        broker, and the state is tried again from time to time."""
        delay_s = _RETRY_S[0]
        while not stop.is_set():
            try:
                await self._run_once(stop)
            except StorageError as error:
                if self._config.state is None:
                    raise StartupError(str(error)) from None
                is_new = str(error) != self._storage_problem
                if is_new:
                    _log.error("%s. Nobody is monitored until then", error)
                self._storage_problem = str(error)
                delay_s = _RETRY_S[0] if is_new else min(1.5 * delay_s, _RETRY_S[1])
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), delay_s)

    async def _run_once(self, stop: asyncio.Event) -> None:
        config, duties, settle = self._config, [], None
        async with AsyncExitStack() as stack:
            state = await asyncio.to_thread(stack.enter_context, open_state(config.state))
            path = state.folder / DATABASE if state.is_lasting else None
            store = await stack.enter_async_context(open_store(path))
            if self._storage_problem:
                await store.prove_room()
            stored = await store.recall()
            if config.broker is None:
                watch = partial(self.metrics.processes.watch, "broker")
                embedded = await stack.enter_async_context(
                    embedded_broker(config, state.folder, watch)
                )
                self.broker, settle = embedded.broker, embedded.settle
                duties.append(embedded.keep_running())
            assert self.broker
            _log.info(
                "starting with %d devices, %d journal entries and %d messages to publish",
                *map(len, (stored.devices, stored.journal, stored.outbox)),
            )
            self.pipeline = Pipeline(
                config, self.metrics, state, store, stored, self.broker, settle
            )
            self._storage_problem = None
            del stored
            try:
                await until_first_ends([*duties, *self.pipeline.duties(stop)])
            finally:
                self.pipeline = None

    def _free_bytes(self) -> float:
        with suppress(OSError):
            if self._config.state:
                return shutil.disk_usage(self._config.state).free
        return float("nan")


async def until_first_ends(duties: Iterable[Coroutine[Any, Any, object]]) -> None:
    """Run them all; when one returns or fails, cancel the rest and pass on its outcome."""
    tasks = [asyncio.create_task(duty) for duty in duties]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # asyncio.wait_for can swallow a cancellation.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=1)
    failures = [task.exception() for task in (*done, *tasks) if not task.cancelled()]
    if failure := next(filter(None, failures), None):
        raise failure
