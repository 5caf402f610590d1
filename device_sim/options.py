"""Options that the commands share, and how a command fails."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from streamer.config.settings_file import read_settings
from streamer.records.opening import open_recording
from streamer.records.recording import Hints, RecordError, Recording

LOCAL_BROKER = "mqtt://127.0.0.1:1883"


def fail(cause: object, status: int = 2) -> typer.Exit:
    """Print the cause, and return the exception that ends the command with `status`."""
    typer.echo(f"device-sim: {cause}", err=True)
    return typer.Exit(status)


def open_record(path: Path, hints: Hints) -> Recording:
    """Open a recording, and print its reader's warnings. Raises `ValueError`."""
    try:
        recording = open_recording(path, **asdict(hints))
    except RecordError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in recording.notes:
        typer.echo(f"{path}: warning: {note}", err=True)
    return recording


def _apply_settings(context: typer.Context, path: Path | None) -> None:
    if path is not None:
        command = str(context.command.name)
        names = [str(parameter.name) for parameter in context.command.params]
        try:
            settings = read_settings(path, command, {command: names})
        except ValueError as error:
            raise fail(error) from None
        repeatable = {each.name for each in context.command.params if each.multiple}
        context.default_map = {k: [v] if k in repeatable else v for k, v in settings.items()}


def _login(text: str) -> Any:
    return Option(help=text, rich_help_panel="Logging in to the broker")


Records = Annotated[
    list[Path] | None,
    Argument(metavar="[RECORD]...", help="Files to send. Without any, patients are simulated."),
]
BrokerUrl = Annotated[
    str, Option(metavar="URL", help="The MQTT broker: mqtt://, mqtts://, ws:// or wss://.")
]
FrameMs = Annotated[float, Option(help="Milliseconds of signal in each frame.")]
Name = Annotated[str, Option(help="Devices are named NAME-1, NAME-2 and so on.")]
Prefix = Annotated[str, Option(help="The first level of every MQTT topic.")]
Unit = Annotated[str | None, Option(help="mV or uV, for files that do not state their unit.")]
Gain = Annotated[float | None, Option(help="Microvolts in one count, for files without a gain.")]
Username = Annotated[str | None, _login("The user name.")]
PasswordFile = Annotated[
    Path | None, _login("A file that holds the password. Or set STREAMER_PASSWORD.")
]
CaFile = Annotated[Path | None, _login("CA certificates to trust instead of the system's.")]
CertFile = Annotated[Path | None, _login("A client certificate.")]
KeyFile = Annotated[Path | None, _login("The client certificate's private key.")]
Config = Annotated[
    Path | None,
    Option(is_eager=True, callback=_apply_settings, help="Read options from this TOML file."),
]
