"""The connection to the broker: paho, driven by the event loop, reconnecting by itself.

aiomqtt would acknowledge each message on receipt, which leaves no way to slow the broker down.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker

_log = logging.getLogger(__name__)

_KEEPALIVE_S = 20
_RETRY_S = (0.25, 4.0)
_MAX_UNCONFIRMED = 2000
_PACKETS_PER_READ = 64

Receiver = Callable[[MQTTMessage, Callable[[], object]], None]


@dataclass(frozen=True, kw_only=True)
class Identity:
    """`will` is the topic and the payload that the broker publishes if the client vanishes."""

    client_id: str
    keeps_session: bool
    will: tuple[str, str]
    filters: list[str]


class MqttLink:
    """`subscribed_since` is the monotonic time of the present subscription, or None."""

    def __init__(self, broker: Broker, identity: Identity, receive: Receiver) -> None:
        self.subscribed_since: float | None = None
        self._broker = broker
        self._filters = identity.filters
        self._receive = receive
        self._loop = asyncio.get_running_loop()
        self._connection = 0  # counts them: a message id means nothing on a later one
        self._has_read = False
        self._watched: int | None = None
        self._is_dialling = self._is_closed = False
        self._lost = asyncio.Event()
        self._unconfirmed = 0
        self._confirmed = asyncio.Event()
        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            identity.client_id,
            clean_session=not identity.keeps_session,
            manual_ack=True,
        )
        client.will_set(*identity.will, qos=1, retain=True)
        client.max_inflight_messages_set(200)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set()
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.on_socket_close = lambda *_: self._unwatch()
        client.on_socket_register_write = lambda *_: self._watch_writes()
        client.on_socket_unregister_write = lambda *_: self._watch_writes()

    async def run(self) -> None:
        """Stay connected and subscribed until cancelled."""
        delay_s, last_complaint = _RETRY_S[0], ""
        while True:
            started = time.monotonic()
            try:
                await self._dial()
            except OSError as error:
                if str(error) != last_complaint:
                    _log.warning("cannot reach %s (%s); trying again", self._broker, error)
                last_complaint = str(error)
            else:
                last_complaint = ""
                await self._keep_alive()
                if self._is_closed:
                    return
                _log.warning("lost the connection to %s; trying again", self._broker)
            has_lasted = time.monotonic() - started > 2 * _RETRY_S[1]
            delay_s = _RETRY_S[0] if has_lasted else min(2 * delay_s, _RETRY_S[1])
            await asyncio.sleep(delay_s)

    async def publish(self, topic: str, payload: str, retain: bool = False) -> None:
        """Publish at QoS 1, now or after reconnecting. Waits while too much is unconfirmed."""
        while self._is_dialling or self._unconfirmed >= _MAX_UNCONFIRMED:
            self._confirmed.clear()
            await self._confirmed.wait()
        self._client.publish(topic, payload, qos=1, retain=retain)
        self._unconfirmed += 1

    async def flush(self) -> None:
        """Wait until the broker has confirmed everything, or is gone."""
        while self._unconfirmed and self.subscribed_since is not None:
            self._confirmed.clear()
            await self._confirmed.wait()

    def close(self, is_orderly: bool) -> None:
        """Disconnect. Unless that is orderly, the broker publishes the will."""
        self._is_closed = True
        if self._unconfirmed:
            _log.warning("%d messages were not confirmed by the broker", self._unconfirmed)
        if is_orderly and self._watched is not None:
            self._client.disconnect()
            self._client.loop_write()
        self._unwatch()

    async def _dial(self) -> None:
        """Connect on a thread, since paho's call blocks; nothing else touches it meanwhile."""
        address = self._broker.address
        self._is_dialling = True
        try:
            await asyncio.to_thread(self._client.connect, address.host, address.port, _KEEPALIVE_S)
        finally:
            self._is_dialling = False
            self._confirmed.set()
        sock: Any = self._client.socket()
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection += 1
        self._lost.clear()
        self._watched = sock.fileno()
        self._loop.add_reader(sock.fileno(), self._read)
        self._watch_writes()

    async def _keep_alive(self) -> None:
        while not self._lost.is_set():
            self._client.loop_misc()
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self._lost.wait()

    def _read(self) -> None:
        for _ in range(_PACKETS_PER_READ):
            self._has_read = False
            try:
                status = self._client.loop_read()
            except Exception:
                _log.exception("cannot read from %s", self._broker)
                status = MQTTErrorCode.MQTT_ERR_PROTOCOL
            if status != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._unwatch()
            if not self._has_read or self._watched is None:
                break
        # TLS may hold decrypted bytes, of which the event loop knows nothing.
        if self._watched is not None and getattr(self._client.socket(), "pending", int)():
            self._loop.call_soon(self._read)

    def _watch_writes(self) -> None:
        if self._watched is None:
            return
        if self._client.want_write():
            self._loop.add_writer(self._watched, self._client.loop_write)
        else:
            self._loop.remove_writer(self._watched)

    def _unwatch(self) -> None:
        if self._watched is not None:
            self._loop.remove_reader(self._watched)
            self._loop.remove_writer(self._watched)
            self._watched = self.subscribed_since = None
            self._lost.set()
            self._confirmed.set()

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        if reason.is_failure:
            _log.error("%s refused the connection: %s", self._broker, reason)
        else:
            client.subscribe([(topic, 1) for topic in self._filters])

    def _on_subscribe(
        self, _c: Client, _d: Any, _mid: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            _log.error("%s refused a subscription: check its access rules", self._broker)
        else:
            _log.info("subscribed at %s", self._broker)
            self.subscribed_since = time.monotonic()

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        self._has_read = True
        self._receive(message, partial(self._ack, self._connection, message.mid, message.qos))

    def _ack(self, connection: int, mid: int, qos: int) -> None:
        if connection == self._connection and self._watched is not None:
            self._client.ack(mid, qos)

    def _on_publish(self, *_: Any) -> None:
        self._has_read = True
        self._unconfirmed -= 1
        self._confirmed.set()
