"""`streamer demo`."""

import asyncio
from typing import Annotated

from typer import Option

from streamer.cli import options
from streamer.protocol.addresses import Address
from streamer.service.config import StartupError


def demo(
    duration: Annotated[
        float | None, Option(metavar="S", min=10, help="Seconds of signal; else until Ctrl-C.")
    ] = None,
    speed: Annotated[float, Option(metavar="X", min=0.1, help="1 is real time.")] = 1.0,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="By default 127.0.0.1:8080, or a free port.")
    ] = None,
    config: options.Config = None,
) -> None:
    """Start a broker, the service and a small ward, and watch one patient raise an alert."""
    from streamer.cli.demo_ward import run_demo

    with options.explained(ValueError):
        address = Address.parse(http) if http else None
    with options.explained(StartupError, status=1):
        asyncio.run(run_demo(duration, speed, address))
