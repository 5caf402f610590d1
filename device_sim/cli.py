"""The `device-sim` command."""

import asyncio
from pathlib import Path
from typing import Annotated, Any

import aiomqtt
import typer
from typer import Argument, Option

from device_sim import gateway
from device_sim.faults import Faults
from device_sim.synthetic import FOREVER_S, Patient
from streamer.protocol.addresses import Broker
from streamer.protocol.topics import Topics
from streamer.records.credentials import Certificate, describe_login
from streamer.records.opening import open_recording
from streamer.records.recording import RecordError, Recording
from streamer.records.settings_file import read_settings

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def main() -> None:
    """Stand in for wearable gateways: replay recordings, or simulate patients."""


def _apply_settings(context: typer.Context, path: Path | None) -> None:
    if path is not None:
        names = [str(parameter.name) for parameter in context.command.params]
        try:
            context.default_map = read_settings(path, "replay", {"replay": names})
        except ValueError as error:
            raise _fail(error) from None


def _simulated(text: str) -> Any:
    return Option(help=text, rich_help_panel="Simulated patients, without RECORD")


def _fault(text: str) -> Any:
    return Option(help=f"Probability that a frame is {text}.", rich_help_panel="Network faults")


def _login(text: str) -> Any:
    return Option(help=text, rich_help_panel="Logging in to the broker")


@app.command(context_settings={"auto_envvar_prefix": "STREAMER"})
def replay(
    records: Annotated[list[Path] | None, Argument(metavar="[RECORD]...")] = None,
    broker: Annotated[str, Option(metavar="URL")] = "mqtt://127.0.0.1:1883",
    devices: Annotated[int | None, Option(min=1, help="By default, one a record.")] = None,
    speed: Annotated[float, Option(help="1 is real time; 0 is as fast as possible.")] = 1.0,
    frame_ms: Annotated[float, Option(help="Signal in each frame.")] = 1000.0,
    loop: Annotated[bool, Option("--loop", help="Repeat each record.")] = False,
    duration: Annotated[
        float | None, Option(min=1, max=FOREVER_S, help="Seconds of signal.")
    ] = None,
    name: Annotated[str, Option(help="Devices are NAME-1, NAME-2 and so on.")] = "sim",
    prefix: Annotated[str, Option(help="First level of every topic.")] = "ecg",
    fs: Annotated[float | None, Option(help="Sampling rate, if the files omit it.")] = None,
    unit: Annotated[str | None, Option(help="mV or uV, if the files omit it.")] = None,
    rate: Annotated[float, _simulated("Beats a minute.")] = 70.0,
    variability: Annotated[float, _simulated("Relative spread of the RR intervals.")] = 0.04,
    noise: Annotated[float, _simulated("White noise, in microvolts RMS.")] = 10.0,
    episode_at: Annotated[float | None, _simulated("Second at which ischemia starts.")] = None,
    episode_for: Annotated[float, _simulated("Seconds that it lasts.")] = 120.0,
    loss: Annotated[float, _fault("lost")] = 0.0,
    duplicates: Annotated[float, _fault("sent twice")] = 0.0,
    reorder: Annotated[float, _fault("overtaken")] = 0.0,
    seed: Annotated[int, Option(min=0, help="For simulated patients and faults.")] = 0,
    username: Annotated[str | None, _login("The account.")] = None,
    password_file: Annotated[Path | None, _login("Or set STREAMER_PASSWORD.")] = None,
    ca_file: Annotated[Path | None, _login("Trust this, not the system's authorities.")] = None,
    cert_file: Annotated[Path | None, _login("A client certificate.")] = None,
    key_file: Annotated[Path | None, _login("Its key.")] = None,
    config: Annotated[
        Path | None, Option(is_eager=True, callback=_apply_settings, help="TOML file of options.")
    ] = None,
) -> None:
    """Stream recordings (WFDB, EDF, DICOM, CSV) or simulated 12-lead patients as devices."""
    try:
        episode_s = None if episode_at is None else (episode_at, episode_at + episode_for)
        recordings = [_open(path, fs, unit, loop, duration) for path in records or []] or [
            Patient(
                rate_bpm=rate,
                variability=variability,
                noise_uv=noise,
                episode_s=episode_s,
                seed=seed + number,
            ).record(duration or FOREVER_S)
            for number in range(devices or 1)
        ]
        if devices and devices < len(recordings):
            raise ValueError(f"{len(recordings)} records need at least as many --devices")
        chosen = [recordings[n % len(recordings)] for n in range(devices or len(recordings))]
        ward = [gateway.Device(f"{name}-{n}", r, r.name) for n, r in enumerate(chosen, start=1)]
        playback = gateway.Playback(
            speed=speed,
            frame_s=frame_ms / 1000,
            faults=Faults(loss=loss, duplicates=duplicates, reorder=reorder),
            seed=seed,
            topics=Topics(prefix),
        )
        certificate = Certificate.of(cert_file, key_file)
        target = describe_login(broker, username, password_file, ca_file, certificate)
        sent = asyncio.run(_publish(target, ward, playback))
    except ValueError as error:
        raise _fail(error) from None
    except aiomqtt.MqttError as error:
        raise _fail(f"no connection to {target}: {error}", status=1) from None
    typer.echo(f"Sent {sent} frames from {len(ward)} device(s) to {target}.")


def _open(
    path: Path, fs_hz: float | None, unit: str | None, loop: bool, duration_s: float | None
) -> Recording:
    try:
        recording = open_recording(path, fs_hz=fs_hz, unit=unit)
    except RecordError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in recording.notes:
        typer.echo(f"{path}: warning: {note}", err=True)
    longest_s = FOREVER_S if loop else recording.duration_s
    return gateway.looped(recording, min(duration_s or longest_s, longest_s))


async def _publish(broker: Broker, ward: list[gateway.Device], playback: gateway.Playback) -> int:
    async with gateway.connect(broker) as client:
        return await gateway.replay(client, ward, playback)


def _fail(cause: object, status: int = 2) -> typer.Exit:
    typer.echo(f"device-sim: {cause}", err=True)
    return typer.Exit(status)
