"""Options that the commands share, and how a command fails."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from streamer.config.settings_file import read_settings
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording

LOCAL_BROKER = "mqtt://127.0.0.1:1883"


def fail(cause: object, status: int = 2) -> typer.Exit:
    """Print the cause, and return what ends the command."""
    typer.echo(f"device-sim: {cause}", err=True)
    return typer.Exit(status)


def open_record(path: Path, fs_hz: float | None, unit: str | None) -> Recording:
    """Open a recording, and print what its reader has to say. Raises `ValueError`."""
    try:
        recording = open_recording(path, fs_hz=fs_hz, unit=unit)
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
            context.default_map = read_settings(path, command, {command: names})
        except ValueError as error:
            raise fail(error) from None


def _login(text: str) -> Any:
    return Option(help=text, rich_help_panel="Logging in to the broker")


Records = Annotated[list[Path] | None, Argument(metavar="[RECORD]...")]
BrokerUrl = Annotated[str, Option(metavar="URL")]
FrameMs = Annotated[float, Option(help="Signal in each frame.")]
Name = Annotated[str, Option(help="Devices are NAME-1, NAME-2 and so on.")]
Prefix = Annotated[str, Option(help="First level of every topic.")]
Unit = Annotated[str | None, Option(help="mV or uV, if the files omit it.")]
Username = Annotated[str | None, _login("The account.")]
PasswordFile = Annotated[Path | None, _login("Or set STREAMER_PASSWORD.")]
CaFile = Annotated[Path | None, _login("Trust this, not the system's authorities.")]
CertFile = Annotated[Path | None, _login("A client certificate.")]
KeyFile = Annotated[Path | None, _login("Its key.")]
Config = Annotated[
    Path | None, Option(is_eager=True, callback=_apply_settings, help="TOML file of options.")
]
