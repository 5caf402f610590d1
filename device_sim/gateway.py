"""Publishing recordings over MQTT, as gateways would."""

import asyncio
import json
import secrets
import socket
import ssl
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import aiomqtt

from device_sim.faults import Faults
from streamer.protocol.addresses import Broker
from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.protocol.frames import MAX_FRAME_S, encode_frame
from streamer.protocol.topics import DEVICE_ID_RULE, Topics, is_device_id
from streamer.records.recording import Recording, Samples

_HEADER_BYTES = 4096
_STAGGER_S, _MAX_STAGGER_S = 0.1, 5.0  # real devices do not all complete their windows at once


@dataclass(frozen=True)
class Device:
    """A simulated device and the recording that it sends. `patient` goes into its profile."""

    name: str
    recording: Recording
    patient: str

    def __post_init__(self) -> None:
        if not is_device_id(self.name):
            raise ValueError(f"{self.name!r} is no device id, which is {DEVICE_ID_RULE}")


@dataclass(frozen=True, kw_only=True)
class Playback:
    """How recordings are sent.

    `speed` is seconds of signal per second. 0 sends as fast as the broker accepts frames.
    """

    speed: float = 1.0
    frame_s: float = 1.0
    faults: Faults = field(default_factory=Faults)
    seed: int = 0
    topics: Topics = field(default_factory=Topics)

    def __post_init__(self) -> None:
        if not self.speed >= 0:
            raise ValueError("the speed must be above 0, or 0 for as fast as possible")
        if not 0 < self.frame_s <= MAX_FRAME_S:
            raise ValueError(f"a frame must last more than 0 and at most {MAX_FRAME_S:g} s")


def looped(recording: Recording, duration_s: float) -> Recording:
    """Return the recording repeated, or cut, to last `duration_s`."""
    n_samples = round(duration_s * recording.fs_hz)

    def read() -> Iterator[Samples]:
        left = n_samples
        while left > 0:
            for piece in recording.read():
                yield piece[:left]
                left -= len(piece)
                if left <= 0:
                    return

    return replace(recording, n_samples=n_samples, read=read)


def connect(broker: Broker) -> aiomqtt.Client:
    """Return a client for the broker, to be entered with `async with`."""
    client = aiomqtt.Client(
        broker.address.host,
        broker.address.port,
        username=broker.username,
        password=broker.password,
        tls_context=(broker.context or ssl.create_default_context()) if broker.tls else None,
        timeout=30,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 1 << 30  # no warning: each device may have a call pending
    return client


async def replay(client: aiomqtt.Client, devices: Sequence[Device], playback: Playback) -> int:
    """Stream each device as a new session, and return the number of frames sent."""
    stagger_s = min(_STAGGER_S, _MAX_STAGGER_S / len(devices))
    tasks = [
        asyncio.create_task(_stream(client, device, playback, number, number * stagger_s))
        for number, device in enumerate(devices)
    ]
    try:
        return sum(await asyncio.gather(*tasks))
    finally:
        for task in tasks:
            task.cancel()


async def _stream(
    client: aiomqtt.Client, device: Device, playback: Playback, number: int, delay_s: float
) -> int:
    recording, session = device.recording, secrets.token_hex(6)
    # Each run names a new patient, so that no baseline carries over from an earlier run.
    profile = json.dumps({"patient": f"{device.patient[:200]} [{session}]"})
    await client.publish(playback.topics.of(device.name, "profile"), profile, qos=1, retain=True)
    max_samples = (MAX_PAYLOAD_BYTES - _HEADER_BYTES) // (4 * len(recording.leads))
    frame_s = min(
        playback.frame_s, min(max_samples, int(MAX_FRAME_S * recording.fs_hz)) / recording.fs_hz
    )
    started, start_us, sent = time.monotonic(), time.time_ns() // 1000, 0
    frames = recording.frames(session, frame_s)
    for frame in playback.faults.apply(frames, seed=playback.seed * 1_000_003 + number):
        if playback.speed:
            # Each deadline counts from the start, so lateness never adds up.
            due_s = (frame.end_index / frame.fs_hz + delay_s) / playback.speed
            await asyncio.sleep(started + due_s - time.monotonic())
        stamped = replace(frame, time_us=start_us + round(frame.index / frame.fs_hz * 1e6))
        await client.publish(
            playback.topics.of(device.name, "frames"), encode_frame(stamped), qos=1
        )
        sent += 1
    return sent
