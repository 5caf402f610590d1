"""Running the service in this process, until a signal stops it."""

import asyncio
import logging
import signal
import sys

from streamer.cores import usable_cores
from streamer.service.config import ServiceConfig

_log = logging.getLogger(__name__)


def stop_on_signals() -> asyncio.Event:
    """Prepare the process for a service, and return the event that Ctrl-C or SIGTERM sets."""
    # By default, the store's thread could wait 5 ms for the interpreter's lock at each statement.
    sys.setswitchinterval(0.0005)
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    return stop


def run_service(config: ServiceConfig) -> None:
    asyncio.run(_serve(config))


async def _serve(config: ServiceConfig) -> None:
    stop = stop_on_signals()
    from streamer.service.runtime.processes import keep_freed_memory, tune_garbage_collector
    from streamer.service.service import Service
    from streamer.web.server import http_server

    service = Service(config)
    tune_garbage_collector()
    keep_freed_memory()
    async with http_server(service, config) as address:
        _log.info(
            "the dashboard is at %s://%s/", "https" if config.certificate else "http", address
        )
        _log.info("%d worker(s) on %g usable core(s)", config.workers, usable_cores())
        for warning in config.warnings():
            _log.warning(warning)
        await service.run(stop)
    _log.info("stopped")
