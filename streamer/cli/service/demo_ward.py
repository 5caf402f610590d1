"""The demo: its patients, and a service and gateways that run in one process."""

import asyncio
import json
from contextlib import AsyncExitStack
from dataclasses import replace
from importlib.resources import files

import aiomqtt

from device_sim import gateway
from device_sim.synthetic import FOREVER_S, Patient
from streamer.cli.service.demo_table import WardTable
from streamer.cli.service.running import stop_on_signals
from streamer.dsp.windows import WINDOW_S
from streamer.protocol.addresses import Address, Broker
from streamer.records.opening import open_recording
from streamer.service.config import ServiceConfig
from streamer.service.errors import StartupError
from streamer.service.runtime.tasks import until_first_ends
from streamer.service.service import Service
from streamer.web.server import http_server

_EPISODE_S = (20.0, 120.0)
_LIMITS = {"bed-4": {"max_rate_bpm": 120}}
ANY_PORT = Address("127.0.0.1", 0)


async def run_demo(
    duration_s: float | None, speed: float, config: ServiceConfig, may_change_port: bool
) -> None:
    """Run until the signal ends or the user interrupts.

    With `may_change_port`, HTTP uses a free port if the configured one is taken.
    """
    # The service has an event of its own, so that its broker outlasts the gateways.
    interrupted, stop = stop_on_signals(), asyncio.Event()
    service = Service(config)
    ward = _make_ward(min(duration_s or FOREVER_S, FOREVER_S))
    async with AsyncExitStack() as stack:
        try:
            address = await stack.enter_async_context(http_server(service, config))
        except StartupError:
            if not may_change_port:
                raise
            config = replace(config, http=ANY_PORT)
            address = await stack.enter_async_context(http_server(service, config))
        print("Starting. The first run compiles the analysis, which takes a moment.", flush=True)
        serving = asyncio.create_task(service.run(stop))
        while not (service.is_ready or serving.done() or interrupted.is_set()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        try:
            if service.is_ready and service.broker:
                print(f"Dashboard: http://{address}/")
                print(f"Broker: {service.broker}   Metrics: http://{address}/metrics", flush=True)
                async with gateway.connect(Broker(service.broker.address)) as client:
                    await until_first_ends([interrupted.wait(), _play(client, ward, speed, config)])
        finally:
            stop.set()
            await serving


def _make_ward(duration_s: float) -> list[gateway.Device]:
    real = open_recording(str(files("pydicom") / "data" / "test_files" / "waveform_ecg.dcm"))
    episode = "simulated, ischemia from {:.0f} to {:.0f} s".format(*_EPISODE_S)
    simulated = {
        "simulated, healthy": Patient(rate_bpm=62, seed=1),
        episode: Patient(rate_bpm=78, episode_s=_EPISODE_S, seed=2),
        "simulated, healthy, noisy": Patient(rate_bpm=88, noise_uv=30, seed=3),
    }
    recordings = {"real: pydicom's sample ECG, looped": gateway.looped(real, duration_s)}
    recordings |= {label: patient.record(duration_s) for label, patient in simulated.items()}
    return [
        gateway.Device(f"bed-{number}", recording, label)
        for number, (label, recording) in enumerate(recordings.items(), start=1)
    ]


async def _admit(client: aiomqtt.Client, ward: list[gateway.Device], config: ServiceConfig) -> None:
    """Do what a nurse would: admit each patient, and give one of them a limit of their own."""
    for device in ward:
        commands: list[dict[str, object]] = [
            {"command": "admit", "patient": device.patient, "ward": "Demo"}
        ]
        if device.name in _LIMITS:
            commands.append({"command": "set_limits", **_LIMITS[device.name]})
        for command in commands:
            topic = config.topics.of(device.name, "commands")
            await client.publish(topic, json.dumps(command | {"by": "the demo"}), qos=1)


async def _play(
    client: aiomqtt.Client, ward: list[gateway.Device], speed: float, config: ServiceConfig
) -> None:
    """Stream the ward, and show the output until every device's last window has come back."""
    hop_s = config.monitor.hop_s
    last_end_s = WINDOW_S + (ward[0].recording.duration_s - WINDOW_S) // hop_s * hop_s

    async def watch(table: WardTable) -> None:
        async for message in client.messages:
            table.show(bytes(message.payload))
            if table.has_reached(last_end_s):
                return

    await client.subscribe([(config.topics.of("+", c), 1) for c in ("alerts", "status")])
    await _admit(client, ward, config)
    with WardTable({device.name: device.patient for device in ward}) as table:
        playback = gateway.Playback(speed=speed, names_patient=False)
        await asyncio.gather(watch(table), gateway.replay(client, ward, playback))
