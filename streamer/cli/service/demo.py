"""`streamer demo`."""

from typing import Annotated

from typer import Option

from streamer.cli import options
from streamer.config.credentials import read_secret
from streamer.protocol.addresses import Address
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError


def demo(
    duration: Annotated[
        float | None,
        Option(metavar="S", min=10, help="Seconds of signal. By default, it runs until Ctrl-C."),
    ] = None,
    speed: Annotated[
        float, Option(metavar="X", min=0.1, help="Playback speed. 1 is real time.")
    ] = 1.0,
    http: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help="The dashboard's address. By default 127.0.0.1:8080, or else a free port.",
        ),
    ] = None,
    allow_anonymous: Annotated[
        bool, Option("--allow-anonymous", help="Serve HTTP beyond loopback without a token.")
    ] = False,
    config: options.Config = None,
) -> None:
    """Start a broker, the service and a small ward, and watch one patient raise an alert."""
    import asyncio

    from streamer.cli.service.demo_ward import ANY_PORT, run_demo

    with options.explained(ValueError):
        chosen = ServiceConfig(
            listen=ANY_PORT,
            http=Address.parse(http or "127.0.0.1:8080"),
            token=read_secret(None, "STREAMER_TOKEN"),
            allow_anonymous=allow_anonymous,
        )
    with options.explained(StartupError, status=1):
        asyncio.run(run_demo(duration, speed, chosen, may_change_port=not http))
