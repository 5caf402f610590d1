"""The `ecg-gateway` command."""

import asyncio
import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from ecg_gateway import pmd
from ecg_gateway.gateway import LOCAL_BROKER, Gateway
from ecg_gateway.line_sources import read_serial_port, read_standard_input
from ecg_gateway.notices import log
from ecg_gateway.polar import Radio, stream
from ecg_gateway.spool import GatewayError
from streamer.config.credentials import Certificate, describe_login

_INTERRUPTED = 130  # the shell's status for Ctrl-C

app = typer.Typer(
    help="Send a sensor's ECG to the service, and keep it on disk until it is receipted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
_command = app.command(context_settings={"auto_envvar_prefix": "STREAMER"})


def _login(text: str) -> Any:
    return Option(help=text, rich_help_panel="Logging in to the broker")


Device = Annotated[str, Option(metavar="ID", help="The device's name on the ward.")]
SpoolFolder = Annotated[Path, Option(metavar="DIR", help="Holds the signal until it is receipted.")]
BrokerUrl = Annotated[
    str, Option(metavar="URL", help="The MQTT broker: mqtt://, mqtts://, ws:// or wss://.")
]
Prefix = Annotated[str, Option(help="The first level of every MQTT topic.")]
Highpass = Annotated[float | None, Option(metavar="HZ", help="The sensor's own high-pass corner.")]
Username = Annotated[str | None, _login("The user name.")]
PasswordFile = Annotated[
    Path | None, _login("A file that holds the password. Or set STREAMER_PASSWORD.")
]
CaFile = Annotated[Path | None, _login("CA certificates to trust instead of the system's.")]
CertFile = Annotated[Path | None, _login("A client certificate.")]
KeyFile = Annotated[Path | None, _login("The client certificate's private key.")]


@_command
def lines(
    device: Device,
    fs: Annotated[float, Option(metavar="HZ", help="Samples a second.")],
    leads: Annotated[str, Option(metavar="A,B", help="The names of the columns.")],
    spool: SpoolFolder,
    gain: Annotated[float, Option(metavar="UV_PER_COUNT", help="Microvolts per count.")] = 1.0,
    port: Annotated[
        str | None, Option(metavar="SERIAL", help="Such as /dev/ttyACM0 or COM3.")
    ] = None,
    baud: Annotated[int, Option(min=1, help="The serial port's speed.")] = 115_200,
    highpass: Highpass = None,
    broker: BrokerUrl = LOCAL_BROKER,
    prefix: Prefix = "ecg",
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
) -> None:
    """Read one sample a line, from a serial port or from standard input."""
    with _reporting():
        if port:
            _require("serial", "--port")
        names = [name.strip() for name in leads.split(",")]
        certificate = Certificate.of(cert_file, key_file)
        with Gateway(
            device,
            fs_hz=fs,
            leads=names,
            spool=spool,
            broker=describe_login(broker, username, password_file, ca_file, certificate),
            uv_per_count=gain,
            highpass_hz=highpass,
            prefix=prefix,
            is_live=bool(port),
        ) as gateway:
            if port:
                read_serial_port(gateway, names, fs, port, baud)
            else:
                read_standard_input(gateway, names)
            if not gateway.close():
                raise GatewayError("not all is receipted, because the service has no archive")


@_command
def polar(
    device: Device,
    spool: SpoolFolder,
    address: Annotated[
        str | None, Option(help="The strap's Bluetooth address. Without it, the only H10 in range.")
    ] = None,
    highpass: Highpass = None,
    broker: BrokerUrl = LOCAL_BROKER,
    prefix: Prefix = "ecg",
    username: Username = None,
    password_file: PasswordFile = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
) -> None:
    """Stream a Polar H10 over Bluetooth."""
    with _reporting():
        _require("bleak", "Bluetooth")
        certificate = Certificate.of(cert_file, key_file)
        with Gateway(
            device,
            fs_hz=pmd.FS_HZ,
            leads=["ECG"],
            spool=spool,
            broker=describe_login(broker, username, password_file, ca_file, certificate),
            highpass_hz=highpass,
            prefix=prefix,
        ) as gateway:
            asyncio.run(stream(gateway, Radio(address).connect))


def _require(module: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise ValueError(f"{purpose} needs an extra: pip install 'ecg-streamer[gateway]'")


@contextmanager
def _reporting() -> Iterator[None]:
    """Log to standard error, stop on SIGTERM as on Ctrl-C, and turn failures into exit statuses."""
    logging.basicConfig(format="ecg-gateway: %(message)s")
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        raise typer.Exit(_INTERRUPTED) from None
    except (ValueError, GatewayError) as error:
        log.error("%s", error)
        raise typer.Exit(2 if isinstance(error, ValueError) else 1) from None
