"""Discharging a run's devices, so that the service keeps none of them as a patient."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from threading import Event

from device_sim.load.connection import BrokerConnection, BrokerFailure, Message
from streamer.protocol.topics import Topics

_UNCONFIRMED_MESSAGES = 40_000
_TIMEOUT_AFTER_CTRL_C_S = 2.0


def discharge(connection: BrokerConnection, topics: Topics, device: str) -> None:
    """It goes over the device's own connection, or it could overtake the last frames."""
    connection.publish(topics.of(device, "commands"), b'{"command": "discharge"}', device)


def discharge_all(
    connection: BrokerConnection,
    topics: Topics,
    closing_frames: Mapping[str, bytes | None],
    online: set[str],
    timeout_s: float,
    interrupted: Event,
) -> bool:
    """Discharge each device, after the frame that ends its session if it still needs one.

    Return whether the service has confirmed that for all that are `online`, and so has nothing of
    this run left to analyse.
    """
    started = time.monotonic()

    def wait_until(condition: Callable[[], bool]) -> bool:
        def is_over() -> bool:
            limit_s = _TIMEOUT_AFTER_CTRL_C_S if interrupted.is_set() else timeout_s
            return time.monotonic() - started > limit_s

        connection.wait_until(lambda: condition() or is_over(), timeout_s)
        return condition()

    def on_message(topic: str, status: Message) -> None:
        if status.get("online") is False and status.get("latest") is None:
            online.discard(topics.split(topic)[0])

    with suppress(BrokerFailure), connection.subscribed(topics.of("+", "status")):
        connection.listener = on_message
        for device, frame in closing_frames.items():
            if not wait_until(lambda: connection.unconfirmed < _UNCONFIRMED_MESSAGES):
                return False
            if frame:
                connection.publish(topics.of(device, "frames"), frame, device)
            discharge(connection, topics, device)
        return wait_until(lambda: not connection.unconfirmed and not online)
    return False
