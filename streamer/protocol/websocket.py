"""Adjustments to paho's WebSocket transport, which use its private attributes."""

import os
import select
import socket
import struct
from typing import Any

import numpy as np

from streamer.protocol.addresses import Broker

_FINAL, _MASKED = 0x80, 0x80  # RFC 6455, section 5.2


def websocket_refusal(broker: Broker) -> str:
    """Explain a failed handshake. paho does not keep the server's answer."""
    tls = "" if broker.tls else ", and whether it needs wss://"
    return f"{broker} did not accept a WebSocket: check the port and the path{tls}"


def tcp_socket(transport: Any) -> socket.socket | None:
    """Return the socket of a paho client's transport, which may be a WebSocket around it."""
    inner = getattr(transport, "_socket", transport)
    return inner if isinstance(inner, socket.socket) else None


def has_unread_bytes(transport: Any) -> bool:
    """Tell whether a WebSocket has more to read.

    paho's raises `BlockingIOError` not only when the socket is empty, but also after a ping, and
    after each TLS record of a long message.
    """
    poller = select.poll()
    poller.register(transport.fileno(), select.POLLIN)
    return bool(transport.pending() or poller.poll(0))


def replace_framing(transport: Any) -> None:
    """Make a WebSocket send the frames of `masked_frame`.

    paho masks one byte at a time in Python. It also leaves its answer to a ping unmasked, for
    which a server must close the connection.
    """
    transport._create_frame = lambda opcode, data, _is_masked=1: masked_frame(opcode, bytes(data))


def masked_frame(opcode: int, data: bytes) -> bytes:
    """Return a whole message as a client must send it."""
    first, size, key = _FINAL | opcode, len(data), os.urandom(4)
    if size < 126:
        header = struct.pack("!BB", first, _MASKED | size)
    elif size < 1 << 16:
        header = struct.pack("!BBH", first, _MASKED | 126, size)
    else:
        header = struct.pack("!BBQ", first, _MASKED | 127, size)
    words = np.frombuffer(data + bytes(-size % 4), np.uint32) ^ np.frombuffer(key, np.uint32)
    return header + key + words.tobytes()[:size]
