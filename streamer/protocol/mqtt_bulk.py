"""An MQTT client for many messages on one connection.

paho spends far more on a message than its few bytes of header need: it builds objects, takes locks
and makes a system call for each. So PUBLISH and PUBACK are read and written here, many at a time.
paho still does all the rest: connecting, TLS, WebSocket, subscribing and the keepalive. The layouts
are those of MQTT 3.1.1, sections 2.2, 3.3 and 3.4.
"""

import socket
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import LogLevel, MQTTErrorCode

from streamer.protocol.mqtt_client import MqttClient

PUBLISH, PUBACK = 0x30, 0x40
RETAIN, QOS_1, DUPLICATE = 0x01, 0x02, 0x08
"""The bits of a PUBLISH packet's first byte."""

_QOS_2 = 0x04
_PUBACK_START = bytes([PUBACK, 2])
_MOST_LENGTH_BYTES = 4


class BulkMqttClient(MqttClient):
    """It never sends a message again, and acknowledges none by itself.

    `on_received` gets each message's topic, payload, first byte and packet id. `on_confirmed` gets
    the packet ids that the broker has acknowledged. Nothing is sent before `loop_write`.
    """

    on_received: Callable[[bytes, bytes, int, int], None]
    on_confirmed: Callable[[list[int]], None]

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._unread = bytearray()
        self._unsent: list[bytes] = []
        super().__init__(*arguments, **options)

    def send(self, topic: str, payload: bytes, retain: bool) -> int:
        """Publish at QoS 1, and return the packet id."""
        name, packet_id = topic.encode(), self._mid_generate()
        length = _encode_length(len(name) + len(payload) + 4)
        start = (PUBLISH | QOS_1 | retain).to_bytes() + length + len(name).to_bytes(2)
        self._send_later(b"".join((start, name, packet_id.to_bytes(2), payload)))
        return packet_id

    def acknowledge(self, packet_id: int) -> None:
        self._send_later(_PUBACK_START + packet_id.to_bytes(2))

    def loop_write(self) -> MQTTErrorCode:
        self._queue_unsent()
        return Client.loop_write(self)  # they are in one piece, and need no cork

    def _send_later(self, packet: bytes) -> None:
        self._unsent.append(packet)
        if len(self._unsent) == 1:
            self._call_socket_register_write()

    def _queue_unsent(self) -> None:
        if self._unsent:
            packets, self._unsent = b"".join(self._unsent), []
            super()._packet_queue(PUBLISH, packets, 0, 1)

    def _packet_queue(self, *arguments: Any, **options: Any) -> MQTTErrorCode:
        self._queue_unsent()  # a DISCONNECT must not overtake them
        return super()._packet_queue(*arguments, **options)

    def _packet_read(self) -> MQTTErrorCode:
        """Read once from the socket, and handle every packet that is complete."""
        try:
            received = self._receive()
        except BlockingIOError:
            return MQTTErrorCode.MQTT_ERR_AGAIN
        except OSError as error:
            self._easy_log(LogLevel.MQTT_LOG_ERR, "failed to receive on socket: %s", error)
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        if not received:
            return MQTTErrorCode.MQTT_ERR_CONN_LOST
        self.is_drained = type(self._sock) is socket.socket and len(received) < self.read_bytes
        self._last_msg_in = self._last_bytes_received = time.monotonic()  # paho 2.1, and 2.2
        self._unread += received
        with memoryview(self._unread) as unread:
            used, status = self._handle_packets(unread)
        del self._unread[:used]
        return status

    def _handle_packets(self, unread: memoryview) -> tuple[int, MQTTErrorCode]:
        """Return how many bytes the complete packets have taken, and how that went."""
        confirmed, at, status = [], 0, MQTTErrorCode.MQTT_ERR_SUCCESS
        while not status and (body := _find_body(unread, at)):
            first, (start, end) = unread[at], body
            if first & (0xF0 | _QOS_2) == PUBLISH:
                topic_end = start + 2 + int.from_bytes(unread[start : start + 2])
                payload_start = topic_end + 2 * bool(first & QOS_1)
                if payload_start > end:
                    raise ValueError("the broker has sent a PUBLISH packet that is too short")
                self.on_received(
                    unread[start + 2 : topic_end].tobytes(),
                    unread[payload_start:end].tobytes(),
                    first,
                    int.from_bytes(unread[topic_end:payload_start]),
                )
            elif first == PUBACK and end - start == 2:
                confirmed.append(unread[start] << 8 | unread[start + 1])
            else:
                self._buffer, self._position = unread[at:end].tobytes(), 0
                status = super()._packet_read()
            at = end
        if confirmed:
            self.on_confirmed(confirmed)
        return at, status


def _find_body(unread: memoryview, at: int) -> tuple[int, int] | None:
    """Return where the packet at `at` starts and ends after its fixed header, if all is there."""
    length = 0
    for count, byte in enumerate(unread[at + 1 : at + 1 + _MOST_LENGTH_BYTES]):
        length |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            start = at + count + 2
            return (start, start + length) if start + length <= len(unread) else None
    if len(unread) - at > _MOST_LENGTH_BYTES:
        raise ValueError("the broker has sent a packet whose length does not end")
    return None


def _encode_length(length: int) -> bytes:
    encoded = []
    while length >= 0x80:
        encoded.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*encoded, length])
