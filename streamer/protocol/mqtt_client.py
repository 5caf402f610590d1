"""An MQTT client that costs less CPU time than paho's own.

Plain paho makes four system calls to read one message, sends each packet in its own TCP segment,
and builds MQTT 5 property tables for every acknowledgement. This subclass avoids all three.
"""

import socket
from contextlib import suppress
from typing import Literal

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.websocket import has_unread_bytes, replace_framing, tcp_socket

_CORK: int | None = getattr(socket, "TCP_CORK", None)
_SUCCESS = ReasonCode(PacketTypes.PUBACK)
_NO_PROPERTIES = Properties(PacketTypes.PUBACK)  # type: ignore[no-untyped-call]


class MqttClient(Client):
    """An MQTT 3.1.1 client for one connection.

    It overrides two of paho's private methods, and a test checks that they still exist.

    It sets `is_drained` when the socket has nothing more to read. Until then, its own buffer or
    that of TLS may hold bytes that a selector does not report, so the caller must keep reading.
    """

    is_drained = False
    read_bytes = 256 << 10
    _buffer = b""
    _position = 0

    def connect_to(self, broker: Broker, keepalive_s: int) -> None:
        """Connect with the broker's credentials and TLS settings. This call blocks.

        Messages are then sent at once, with no limit on how many await acknowledgement. The
        client must have been created with the broker's `transport`.
        """
        self.max_inflight_messages_set(0)
        if broker.username:
            self.username_pw_set(broker.username, broker.password)
        if broker.tls:
            self.tls_set_context(broker.context)
        if broker.websocket_path:
            self.ws_set_options(broker.websocket_path)
        self.connect(broker.address.host, broker.address.port, keepalive_s)
        if broker.websocket_path and self.socket():
            replace_framing(self.socket())
        if sock := tcp_socket(self.socket()):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def loop_write(self) -> MQTTErrorCode:
        """Write the queued packets in as few TCP segments as possible."""
        self._cork(True)
        try:
            return super().loop_write()
        finally:
            self._cork(False)

    def _cork(self, is_on: bool) -> None:
        if _CORK and (sock := tcp_socket(self.socket())):
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _CORK, is_on)

    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        packet = self._in_packet["packet"]
        with self._out_message_mutex:
            if len(packet) == 2 and (mid := int.from_bytes(packet)) in self._out_messages:
                return self._do_on_publish(mid, _SUCCESS, _NO_PROPERTIES)
        return super()._handle_pubackcomp(cmd)

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._position == len(self._buffer):
            self._buffer, self._position = self._receive(), 0
        piece = self._buffer[self._position : self._position + bufsize]
        self._position += len(piece)
        return piece

    def _receive(self) -> bytes:
        try:
            return super()._sock_recv(self.read_bytes)
        except BlockingIOError:
            is_websocket = self.transport == "websockets"
            self.is_drained = not (is_websocket and has_unread_bytes(self.socket()))
            raise
