"""Faults in what a gateway publishes and when, as functions from messages to messages.

`at_s` is when a fault begins, in seconds of signal, and `for_s` how long it lasts.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from device_sim.frame_faults import with_other_ecg
from device_sim.messages import Message
from streamer.protocol.frames import VERSION, Frame


def discharge(messages: Iterable[Message], *, at_s: float = 30) -> Iterator[Message]:
    """Send an operator's `discharge`, while the device goes on sending."""
    is_sent = False
    for message in messages:
        if message.due_s > at_s and not is_sent:
            is_sent = True
            yield Message(at_s, "commands", {"command": "discharge"})
        yield message


def new_patient(
    messages: Iterable[Message], *, at_s: float = 30, age: str = ""
) -> Iterator[Message]:
    """Name another patient, and send another ECG from then on. The `age` is sent as text."""
    patient, is_changed = "", False
    for message in messages:
        if message.due_s > at_s and not is_changed:
            is_changed = True
            profile: dict[str, object] = {"patient": f"{patient} (next)"}
            yield Message(at_s, "profile", profile | ({"age": age} if age else {}))
        if not isinstance(message.body, Frame):
            patient = str(message.body.get("patient", patient))
        elif is_changed:
            message = replace(message, body=with_other_ecg(message.body))
        yield message


def no_time(messages: Iterable[Message]) -> Iterator[Message]:
    """Leave `time_us` out of every frame."""
    for message in messages:
        body = message.body
        yield replace(
            message, body=replace(body, time_us=None) if isinstance(body, Frame) else body
        )


def refused(
    messages: Iterable[Message], *, at_s: float = 0, for_s: float = math.inf
) -> Iterator[Message]:
    """Send frames that the service must refuse, because their sampling rate is 0."""
    for message in messages:
        if isinstance(frame := message.body, Frame) and at_s < message.due_s <= at_s + for_s:
            header = {"v": VERSION, "session": frame.session, "index": frame.index, "fs": 0}
            samples = {"leads": frame.leads, "uv_per_lsb": 1, "samples": []}
            yield replace(message, body={**header, **samples})
        else:
            yield message


def no_frames(messages: Iterable[Message], *, at_s: float = 0) -> Iterator[Message]:
    """Stop without ending the session. At 0, only the profile is sent."""
    for message in messages:
        if message.due_s > at_s:
            return
        yield message


def outage(
    messages: Iterable[Message], *, at_s: float = 30, for_s: float = 120, upload_speed: float = 2
) -> Iterator[Message]:
    """Send nothing for a time. Then send the buffer in order, `upload_speed` times as fast as it
    was recorded, until the gateway has caught up."""
    for message in messages:
        if message.due_s > at_s:
            uploaded_s = at_s + for_s + (message.due_s - at_s) / upload_speed
            message = replace(message, due_s=max(message.due_s, uploaded_s))
        yield message
