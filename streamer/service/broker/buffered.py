"""paho with fewer system calls: by itself it makes four to read a message, and sends each packet
in a segment of its own."""

import socket
from contextlib import suppress

from paho.mqtt.client import Client
from paho.mqtt.enums import MQTTErrorCode

_READ_BYTES = 256 << 10
_CORK: int | None = getattr(socket, "TCP_CORK", None)


class BufferedClient(Client):
    """A client for one connection. It replaces a private method, which a test watches.

    It sets `is_drained` on finding nothing to read. Until then it, or TLS, may hold bytes of which
    a selector knows nothing.
    """

    is_drained = False
    _ahead = b""
    _taken = 0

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
