"""Reading and writing an MQTT client's socket from the event loop."""

import asyncio
import logging
import time
from collections.abc import Callable

from paho.mqtt.enums import MQTTErrorCode

from streamer.protocol.mqtt_client import MqttClient

_log = logging.getLogger(__name__)

_READ_S = 0.01  # the longest that one round of reading may hold the event loop


class MqttSocket:
    """Drives one connected client until `close`.

    Waking for each message would cost more than handling it, so a busy socket is polled. After each
    round of reading, `next_read_s` says when the next is due, or 0 for as soon as anything comes.
    """

    def __init__(
        self,
        client: MqttClient,
        descriptor: int,
        may_read: Callable[[], bool],
        next_read_s: Callable[[], float],
        on_failure: Callable[[], None],
    ) -> None:
        self._client = client
        self._descriptor = descriptor
        self._may_read = may_read
        self._next_read_s = next_read_s
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._poll: asyncio.TimerHandle | None = None
        self._is_open, self._is_full = True, False
        client.on_socket_register_write = lambda *_: self._write_soon()
        client.on_socket_unregister_write = lambda *_: None
        self._loop.call_soon(self._read)
        self._write_soon()

    def read_within(self, wait_s: float) -> None:
        """Bring the next poll forward, if it is later than this."""
        if self._poll and self._poll.when() > self._loop.time() + wait_s:
            self._poll.cancel()
            self._poll = self._loop.call_later(wait_s, self._read)

    def close(self) -> None:
        self._is_open = False
        self._loop.remove_reader(self._descriptor)
        self._loop.remove_writer(self._descriptor)

    def _wake(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._read()

    def _read(self) -> None:
        client, deadline = self._client, time.monotonic() + _READ_S
        client.is_drained, self._poll = False, None
        while self._is_open and not client.is_drained:
            if not self._may_read():
                self._loop.call_later(_READ_S, self._read)
                return
            if time.monotonic() > deadline:
                self._loop.call_soon(self._read)
                return
            try:
                status = client.loop_read()
            except Exception:
                _log.exception("cannot read from the broker")
                status = MQTTErrorCode.MQTT_ERR_PROTOCOL
            if status != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._on_failure()
        if not self._is_open:
            return
        if wait_s := self._next_read_s():
            self._poll = self._loop.call_later(wait_s, self._read)
        else:
            self._loop.add_reader(self._descriptor, self._wake)

    def _write_soon(self) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        """Write at once, and involve the event loop's selector only if the socket is full."""
        if self._is_open:
            self._client.loop_write()
        if self._is_open and self._client.want_write() != self._is_full:
            self._is_full = not self._is_full
            if self._is_full:
                self._loop.add_writer(self._descriptor, self._write)
            else:
                self._loop.remove_writer(self._descriptor)
