"""`device-sim replay`."""

import asyncio
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from device_sim import gateway, options
from device_sim.fault_option import FAULTS, parse_faults
from device_sim.faults import Faults
from device_sim.link import Link
from device_sim.rhythms import Rhythm
from device_sim.synthetic import FOREVER_S, Patient
from streamer.config.credentials import Certificate, describe_login
from streamer.protocol.addresses import Broker
from streamer.protocol.topics import Topics
from streamer.records.recording import Hints, Recording


def _simulated(text: str) -> Any:
    return Option(help=text, rich_help_panel="Simulated patients (if no RECORD is given)")


def _fault(text: str) -> Any:
    return Option(help=f"Probability that a frame is {text}.", rich_help_panel="Faults")


def replay(
    records: options.Records = None,
    broker: options.BrokerUrl = options.LOCAL_BROKER,
    devices: Annotated[
        int | None, Option(min=1, help="How many devices send. By default, one for each record.")
    ] = None,
    speed: Annotated[float, Option(help="1 is real time; 0 is as fast as possible.")] = 1.0,
    frame_ms: options.FrameMs = 1000.0,
    loop: Annotated[bool, Option("--loop", help="Repeat each record.")] = False,
    duration: Annotated[
        float | None, Option(min=1, max=FOREVER_S, help="Seconds of signal that each device sends.")
    ] = None,
    name: options.Name = "sim",
    prefix: options.Prefix = "ecg",
    fs: Annotated[
        float | None, Option(help="Sampling rate in Hz, for files that do not state it.")
    ] = None,
    unit: options.Unit = None,
    gain: options.Gain = None,
    rate: Annotated[float, _simulated("Heart rate, in beats per minute.")] = 70.0,
    variability: Annotated[float, _simulated("Relative spread of the RR intervals.")] = 0.04,
    noise: Annotated[float, _simulated("White noise, in microvolts RMS.")] = 10.0,
    episode_at: Annotated[
        float | None, _simulated("Start an ischemic episode after this many seconds.")
    ] = None,
    episode_for: Annotated[float, _simulated("How many seconds the episode lasts.")] = 120.0,
    rhythm: Annotated[
        Rhythm, _simulated("The rhythm. In standstill, the P waves go on.")
    ] = Rhythm.SINUS,
    rhythm_at: Annotated[float, _simulated("Start --rhythm after this many seconds.")] = 0.0,
    rhythm_for: Annotated[
        float | None, _simulated("Return to sinus rhythm after this many seconds of --rhythm.")
    ] = None,
    loss: Annotated[float, _fault("lost")] = 0.0,
    duplicates: Annotated[float, _fault("sent twice")] = 0.0,
    reorder: Annotated[float, _fault("delayed until after later ones")] = 0.0,
    fault: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[:KEY=VALUE,...]",
            help="A fault to play, such as outage:at=30,for=120. Repeat the option for several. "
            f"The names are {', '.join(FAULTS)}.",
            rich_help_panel="Faults",
        ),
    ] = None,
    seed: Annotated[int, Option(min=0, help="Random seed for simulated patients and faults.")] = 0,
    username: options.Username = None,
    password_file: options.PasswordFile = None,
    ca_file: options.CaFile = None,
    cert_file: options.CertFile = None,
    key_file: options.KeyFile = None,
    config: options.Config = None,
) -> None:
    """Stream recordings or simulated 12-lead patients as devices."""
    try:
        if records and rhythm != Rhythm.SINUS:
            raise ValueError("--rhythm is for simulated patients: leave out the records")
        episode_s = None if episode_at is None else (episode_at, episode_at + episode_for)
        recordings = [
            _open(path, Hints(fs, unit, gain), loop, duration) for path in records or []
        ] or [
            Patient(
                rate_bpm=rate,
                variability=variability,
                noise_uv=noise,
                episode_s=episode_s,
                seed=seed + number,
                rhythm=rhythm,
                rhythm_s=(rhythm_at, FOREVER_S if rhythm_for is None else rhythm_at + rhythm_for),
            ).record(duration or FOREVER_S)
            for number in range(devices or 1)
        ]
        if devices and devices < len(recordings):
            raise ValueError(f"{len(recordings)} records need at least as many --devices")
        chosen = [recordings[n % len(recordings)] for n in range(devices or len(recordings))]
        fleet = [gateway.Device(f"{name}-{n}", r, r.name) for n, r in enumerate(chosen, start=1)]
        playback = gateway.Playback(
            speed=speed,
            frame_s=frame_ms / 1000,
            faults=Faults(loss=loss, duplicates=duplicates, reorder=reorder),
            named_faults=parse_faults(fault or []),
            seed=seed,
            topics=Topics(prefix),
        )
        certificate = Certificate.of(cert_file, key_file)
        target = describe_login(broker, username, password_file, ca_file, certificate)
        sent = asyncio.run(_publish(target, fleet, playback))
    except ValueError as error:
        raise options.fail(error) from None
    except ConnectionError as error:
        raise options.fail(error, status=1) from None
    typer.echo(f"Sent {sent} frames from {len(fleet)} device(s) to {target}.")


def _open(path: Path, hints: Hints, loop: bool, duration_s: float | None) -> Recording:
    recording = options.open_record(path, hints)
    longest_s = FOREVER_S if loop else recording.duration_s
    return gateway.looped(recording, min(duration_s or longest_s, longest_s))


async def _publish(broker: Broker, fleet: list[gateway.Device], playback: gateway.Playback) -> int:
    link = Link(broker, lambda news: typer.echo(f"device-sim: {news}", err=True))
    connecting = asyncio.create_task(link.run())
    sending = asyncio.create_task(gateway.replay(link, fleet, playback))
    await asyncio.wait([connecting, sending], return_when=asyncio.FIRST_COMPLETED)
    if connecting.done():
        connecting.result()
    return await sending  # asyncio.run then cancels the link, which disconnects
