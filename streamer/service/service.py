"""The service: it runs a pipeline, and starts a new one from the stored state if storage fails."""

import asyncio
import logging
import shutil
from contextlib import suppress

from streamer.protocol.addresses import Broker
from streamer.service.backends.pipeline import Backend, Pipeline
from streamer.service.backends.sqlite.pipeline import SqliteBackend
from streamer.service.config import ServiceConfig
from streamer.service.errors import ClusterError, StartupError, StorageError
from streamer.service.metrics import Metrics
from streamer.service.runtime.tasks import until_first_ends

_log = logging.getLogger(__name__)

_FIRST_RETRY_S = 1.0


class Service:
    """One instance of the service. `pipeline` is None while the storage cannot be used."""

    def __init__(self, config: ServiceConfig) -> None:
        self.metrics = Metrics()
        self.pipeline: Pipeline | None = None
        self.config = config
        self._storage_problem: str | None = None
        self.metrics.ready.set_function(lambda: self.is_ready)
        self.metrics.storage_ok.set_function(
            lambda: bool(config.cluster) or not self._storage_problem
        )
        self.metrics.free_bytes.set_function(self._free_bytes)

    @property
    def problem(self) -> str | None:
        """Why the service is not ready, or None if it is subscribed and able to analyse."""
        return self.pipeline.problem if self.pipeline else self._storage_problem or "starting"

    @property
    def broker(self) -> Broker | None:
        """The broker in use. The embedded one is known only once it runs."""
        return self.pipeline.broker if self.pipeline else self.config.broker

    @property
    def is_ready(self) -> bool:
        return self.problem is None

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set.

        While the storage cannot be used, frames stay with the broker and the service retries.
        """
        delay_s = _FIRST_RETRY_S
        with _choose_backend(self.config, self.metrics) as backend:
            while not stop.is_set():
                try:
                    await self._run_pipeline(backend, stop)
                except StorageError as error:
                    is_new = self._record_failure(error)
                    delay_s = _FIRST_RETRY_S if is_new else min(1.5 * delay_s, backend.max_retry_s)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(stop.wait(), delay_s)

    async def _run_pipeline(self, backend: Backend, stop: asyncio.Event) -> None:
        async with backend.open_pipeline(after_failure=bool(self._storage_problem)) as pipeline:
            self.pipeline, self._storage_problem = pipeline, None
            try:
                await until_first_ends(pipeline.tasks(stop))
            finally:
                self.pipeline = None

    def _record_failure(self, error: StorageError) -> bool:
        """Log a failure unless it is the same as the last, and return whether it is new."""
        is_new, self._storage_problem = str(error) != self._storage_problem, str(error)
        if isinstance(error, ClusterError):
            consequence = "This instance starts over, and monitors nobody until then"
        elif self.config.state:
            consequence = "Nobody is monitored until then"
        else:
            raise StartupError(str(error)) from None
        if is_new:
            _log.error("%s. %s", error, consequence)
        return is_new

    def _free_bytes(self) -> float:
        with suppress(OSError):
            if self.config.state:
                return shutil.disk_usage(self.config.state).free
        return float("nan")


def _choose_backend(config: ServiceConfig, metrics: Metrics) -> Backend:
    if config.cluster is None:
        return SqliteBackend(config, metrics)
    from streamer.service.backends.jetstream.pipeline import JetStreamBackend  # only if needed

    return JetStreamBackend(config, metrics)
