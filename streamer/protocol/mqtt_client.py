"""paho at less cost. By itself it makes four system calls to read a message, sends each packet in
a segment of its own, and builds the tables of MQTT 5 for each acknowledgement."""

import socket
from contextlib import suppress
from typing import Literal

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker

_READ_BYTES = 256 << 10
_CORK: int | None = getattr(socket, "TCP_CORK", None)
_SUCCESS = ReasonCode(PacketTypes.PUBACK)
_NO_PROPERTIES = Properties(PacketTypes.PUBACK)  # type: ignore[no-untyped-call]


class MqttClient(Client):
    """An MQTT 3.1.1 client for one connection. Tests watch the private methods that it replaces.

    It sets `is_drained` on finding nothing to read. Until then it, or TLS, may hold bytes of which
    a selector knows nothing.
    """

    is_drained = False
    _ahead = b""
    _taken = 0

    def connect_to(self, broker: Broker, keepalive_s: int) -> None:
        """Connect with the broker's login and TLS, and hold back no message. It blocks."""
        self.max_inflight_messages_set(0)
        if broker.username:
            self.username_pw_set(broker.username, broker.password)
        if broker.tls:
            self.tls_set_context(broker.context)
        self.connect(broker.address.host, broker.address.port, keepalive_s)
        if isinstance(sock := self.socket(), socket.socket):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def loop_write(self) -> MQTTErrorCode:
        """Write what waits, in as few segments as it fits."""
        self._cork(True)
        try:
            return super().loop_write()
        finally:
            self._cork(False)

    def _cork(self, is_on: bool) -> None:
        if _CORK and isinstance(sock := self.socket(), socket.socket):
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_TCP, _CORK, is_on)

    def _handle_pubackcomp(self, cmd: Literal["PUBACK", "PUBCOMP"]) -> MQTTErrorCode:
        packet = self._in_packet["packet"]
        with self._out_message_mutex:
            if len(packet) == 2 and (mid := int.from_bytes(packet)) in self._out_messages:
                return self._do_on_publish(mid, _SUCCESS, _NO_PROPERTIES)
        return super()._handle_pubackcomp(cmd)

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._taken == len(self._ahead):
            try:
                self._ahead, self._taken = super()._sock_recv(_READ_BYTES), 0
            except BlockingIOError:
                self.is_drained = True
                raise
        piece = self._ahead[self._taken : self._taken + bufsize]
        self._taken += len(piece)
        return piece
