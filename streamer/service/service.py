"""The service: it opens its state and runs, and starts over from the disk if that fails."""

import asyncio
import logging
import shutil
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress

from streamer.protocol.addresses import Broker
from streamer.service.backends.pipeline import Pipeline
from streamer.service.backends.sqlite.pipeline import open_single
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError, StartupError, StorageError
from streamer.service.metrics import Metrics
from streamer.service.runtime.folder import State, open_state
from streamer.service.runtime.tasks import until_first_ends

_log = logging.getLogger(__name__)

_FIRST_RETRY_S, _DISK_RETRY_S, _CLUSTER_RETRY_S = 1.0, 15.0, 3.0


class Service:
    """`pipeline` is there while the state is open."""

    def __init__(self, config: ServiceConfig) -> None:
        self.metrics = Metrics()
        self.pipeline: Pipeline | None = None
        self._config = config
        self._storage_problem: str | None = None
        self.metrics.ready.set_function(lambda: self.is_ready)
        self.metrics.storage_ok.set_function(
            lambda: bool(config.cluster) or not self._storage_problem
        )
        self.metrics.free_bytes.set_function(self._free_bytes)

    @property
    def problem(self) -> str | None:
        """Why it is not subscribed and able to analyse, if so."""
        return self.pipeline.problem if self.pipeline else self._storage_problem or "starting"

    @property
    def broker(self) -> Broker | None:
        """The embedded one is known once it runs."""
        return self.pipeline.broker if self.pipeline else self._config.broker

    @property
    def is_ready(self) -> bool:
        return self.problem is None

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set. While the state cannot be used, frames are left to the
        broker, and the state is tried again from time to time."""
        config = self._config
        async with AsyncExitStack() as stack:
            # An instance of a cluster keeps its id from run to run, also without a folder.
            try:
                state = stack.enter_context(open_state(config.state)) if config.cluster else None
            except StorageError as error:
                raise StartupError(str(error)) from None
            delay_s, longest_s = (
                _FIRST_RETRY_S,
                _CLUSTER_RETRY_S if config.cluster else _DISK_RETRY_S,
            )
            while not stop.is_set():
                try:
                    await self._run_once(stop, state)
                except StorageError as error:
                    is_new = self._note(error)
                    delay_s = _FIRST_RETRY_S if is_new else min(1.5 * delay_s, longest_s)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(stop.wait(), delay_s)

    def _note(self, error: StorageError) -> bool:
        """Log a failure unless it is the last one again, and tell whether it is new."""
        is_new, self._storage_problem = str(error) != self._storage_problem, str(error)
        if isinstance(error, ClusterError):
            outlook = "This instance starts over, and monitors nobody until then"
        elif self._config.state:
            outlook = "Nobody is monitored until then"
        else:
            raise StartupError(str(error)) from None
        if is_new:
            _log.error("%s. %s", error, outlook)
        return is_new

    async def _run_once(self, stop: asyncio.Event, state: State | None) -> None:
        config, metrics = self._config, self.metrics
        async with AsyncExitStack() as stack:
            opening: AbstractAsyncContextManager[Pipeline]
            if state:
                from streamer.service.backends.jetstream.pipeline import open_cluster

                opening = open_cluster(config, metrics, state)
            else:
                state = await asyncio.to_thread(stack.enter_context, open_state(config.state))
                opening = open_single(config, metrics, state, bool(self._storage_problem))
            self.pipeline = await stack.enter_async_context(opening)
            self._storage_problem = None
            try:
                await until_first_ends(self.pipeline.duties(stop))
            finally:
                self.pipeline = None

    def _free_bytes(self) -> float:
        with suppress(OSError):
            if self._config.state:
                return shutil.disk_usage(self._config.state).free
        return float("nan")
