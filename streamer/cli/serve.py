"""`streamer serve`."""

import asyncio
import logging
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamer.cli import options
from streamer.monitor.settings import Settings
from streamer.protocol.addresses import Address, Broker
from streamer.protocol.topics import Topics
from streamer.service.config import ServiceConfig, StartupError

if TYPE_CHECKING:
    from streamer.service.service import Service

_log = logging.getLogger(__name__)


def serve(
    broker: Annotated[
        str | None, Option(metavar="URL", help="mqtt:// or mqtts://; else the embedded broker.")
    ] = None,
    listen: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the embedded broker.")
    ] = "127.0.0.1:1883",
    http: Annotated[
        str, Option(metavar="HOST:PORT", help="Address of the metrics and probes.")
    ] = "127.0.0.1:8080",
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Keeps the instance's id and broker session.")
    ] = None,
    workers: Annotated[int, Option(metavar="N", help="Analysis threads.")] = ServiceConfig.workers,
    prefix: Annotated[str, Option(help="First level of every topic.")] = "ecg",
    max_devices: Annotated[
        int, Option(metavar="N", help="Further ones are refused.")
    ] = ServiceConfig.max_devices,
    silent_after: Annotated[
        float, Option(metavar="S", help="Alert after this silence.")
    ] = ServiceConfig.silent_s,
    poor_signal_after: options.PoorSignalAfter = Settings.poor_signal_s,
    min_rate: options.MinRate = Settings.min_rate_bpm,
    max_rate: options.MaxRate = Settings.max_rate_bpm,
    hop: options.Hop = Settings.hop_s,
    model: options.ModelChoice = "default",
    serial_model: options.SerialModel = "serial",
    hrv_model: options.HrvModel = "hrv",
    features: options.Features = False,
    config: options.Config = None,
) -> None:
    """Analyse the frames that gateways publish, and publish results and alerts."""
    from streamer.inference.cards import ModelError
    from streamer.service.service import Service

    with options.explained(ValueError):
        chosen = ServiceConfig(
            broker=Broker.parse(broker) if broker else None,
            listen=Address.parse(listen),
            http=Address.parse(http),
            state=state,
            topics=Topics(prefix),
            workers=workers,
            max_devices=max_devices,
            silent_s=silent_after,
            monitor=options.usable(
                Settings(
                    hop_s=hop,
                    model=model,
                    features=features,
                    poor_signal_s=poor_signal_after,
                    min_rate_bpm=min_rate,
                    max_rate_bpm=max_rate,
                    serial_model=serial_model,
                    hrv_model=hrv_model,
                )
            ),
        )
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    with options.explained(StartupError, ModelError, status=1):
        asyncio.run(_serve(Service(chosen), chosen.http))


def stop_on_signals() -> asyncio.Event:
    """Prepare the process for a service, and return the event that Ctrl-C or SIGTERM sets."""
    # By default each read from the broker could wait 5 ms for the analysis thread to yield.
    sys.setswitchinterval(0.0005)
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    return stop


async def _serve(service: "Service", http: Address) -> None:
    from streamer.web.server import http_server

    stop = stop_on_signals()
    async with http_server(service, http) as address:
        _log.info("metrics and probes are at http://%s", address)
        await service.run(stop)
    _log.info("stopped")
