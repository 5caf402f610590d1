"""Publishing recordings over MQTT, as gateways would."""

import asyncio
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import aiomqtt

from device_sim.fault_option import Fault, apply_to_frames, apply_to_messages
from device_sim.faults import Faults
from device_sim.link import Link
from device_sim.link import connect as connect
from device_sim.messages import Message
from streamer.protocol.fields import MAX_PAYLOAD_BYTES
from streamer.protocol.frames import MAX_FRAME_S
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
    `faults` are the network's random ones, and `named_faults` all others. Without
    `names_patient`, the profiles leave it to the staff to admit one.
    """

    speed: float = 1.0
    frame_s: float = 1.0
    faults: Faults = field(default_factory=Faults)
    named_faults: Sequence[Fault] = ()
    names_patient: bool = True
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


def messages_of(device: Device, playback: Playback, session: str, seed: int) -> Iterator[Message]:
    """Return what the device publishes, with its faults: a profile, and then its frames."""
    recording = device.recording
    max_samples = (MAX_PAYLOAD_BYTES - _HEADER_BYTES) // (4 * len(recording.leads))
    frame_s = min(
        playback.frame_s, min(max_samples, int(MAX_FRAME_S * recording.fs_hz)) / recording.fs_hz
    )
    frames = (
        replace(frame, time_us=round(frame.index / frame.fs_hz * 1e6))
        for frame in recording.frames(session, frame_s)
    )
    arriving = playback.faults.apply(apply_to_frames(playback.named_faults, frames, seed), seed)
    # Each run names a new patient, so that no baseline carries over from an earlier run.
    patient = f"{device.patient[:200]} [{session}]"
    profile = Message(0, "profile", {"patient": patient} if playback.names_patient else {})
    return apply_to_messages(playback.named_faults, chain([profile], map(Message.of, arriving)))


async def replay(
    client: aiomqtt.Client | Link, devices: Sequence[Device], playback: Playback
) -> int:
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
    client: aiomqtt.Client | Link, device: Device, playback: Playback, number: int, delay_s: float
) -> int:
    """Publish each message when it is due, but not before the one before it is confirmed.

    So the frames that come due while a link is down are sent afterwards, in order.
    """
    started, start_us, sent = time.monotonic(), time.time_ns() // 1000, 0
    seed = playback.seed * 1_000_003 + number
    for message in messages_of(device, playback, secrets.token_hex(6), seed):
        if playback.speed and message.due_s:
            # Each deadline counts from the start, so lateness never adds up.
            due_s = (message.due_s + delay_s) / playback.speed
            await asyncio.sleep(started + due_s - time.monotonic())
        topic = playback.topics.of(device.name, message.channel)
        is_profile = message.channel == "profile"
        await client.publish(topic, message.encode(start_us), qos=1, retain=is_profile)
        sent += message.channel == "frames"
    return sent
