"""The connection to the broker: paho, driven by the event loop, reconnecting by itself.

aiomqtt would acknowledge each message on receipt. Each connection has a new client, so nothing
waits in paho from one to the next: what is unconfirmed is the listener's to send again.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, LogLevel, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.mqtt_client import MqttClient
from streamer.protocol.topics import Topics
from streamer.service.errors import distrust
from streamer.service.messages import Inbound

_log = logging.getLogger(__name__)

_RETRY_S = (0.25, 4.0)
_READ_S = 0.01  # of the event loop's time at one go
_PAUSE_S = 0.025


class Listener(Protocol):
    def may_read(self) -> bool: ...
    def is_hurried(self) -> bool: ...
    def on_message(self, message: Inbound) -> None: ...
    def on_subscribed(self) -> None: ...
    def on_confirmed(self, number: int) -> None: ...
    def on_lost(self) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Identity:
    """`will` is the topic and the payload that the broker publishes if the client vanishes.
    `before_dialling` is awaited ahead of each connection."""

    client_id: str
    keeps_session: bool
    will: tuple[str, str]
    topics: Topics
    channels: tuple[str, ...]
    keepalive_s: int
    before_dialling: Callable[[], Awaitable[None]] | None = None


class MqttLink:
    """`subscribed_since` is the monotonic time of the present subscription; if that is None,
    `problem` says why. `heard_at` is when the broker last sent a message or a confirmation.
    `is_resumed` says whether the broker had kept the session."""

    def __init__(self, broker: Broker, identity: Identity, listener: Listener) -> None:
        self.subscribed_since: float | None = None
        self.heard_at = 0.0
        self.is_resumed = False
        self.problem = "not yet connected to the broker"
        self._broker = broker
        self._identity = identity
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._client: MqttClient | None = None
        self._socket = -1
        self._cause = ""
        self._unacknowledged: set[int] = set()
        self._is_wanted = False
        self._lost = asyncio.Event()

    async def run(self) -> None:
        """Stay connected and subscribed until cancelled."""
        delay_s = _RETRY_S[0]
        try:
            while True:
                if self._identity.before_dialling:
                    await self._identity.before_dialling()
                started = time.monotonic()
                try:
                    await self._keep_alive(await self._dial())
                except OSError as error:
                    self._cause = self._explain(error)
                if self._cause != self.problem and not self._is_wanted:
                    _log.warning("%s; trying again", self._cause)
                self.problem = self._cause
                has_lasted = self._is_wanted or time.monotonic() - started > 2 * _RETRY_S[1]
                delay_s = _RETRY_S[0] if has_lasted else min(2 * delay_s, _RETRY_S[1])
                await asyncio.sleep(delay_s)
        finally:
            self._drop()

    def publish(self, topic: str, payload: str, retain: bool) -> int:
        """Publish at QoS 1 on the present connection, and return the message's number."""
        assert self._client
        return self._client.publish(topic, payload, qos=1, retain=retain).mid

    async def hang_up(self) -> None:
        """End the present connection after what is queued on it, without setting off the will."""
        if self._client:
            self._is_wanted = True
            self._client.disconnect()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), 1)
            self._drop()

    async def _dial(self) -> Client:
        """Connect on a thread, since paho's call blocks; nothing else touches it meanwhile."""
        broker, identity = self._broker, self._identity
        self._is_wanted = False
        client = MqttClient(
            CallbackAPIVersion.VERSION2,
            identity.client_id,
            clean_session=not identity.keeps_session,
            manual_ack=True,
            reconnect_on_failure=False,
        )
        client.will_set(*identity.will, qos=1, retain=True)
        await asyncio.to_thread(client.connect_to, broker, identity.keepalive_s)
        hint = "need a client certificate" if broker.tls else "need mqtts://"
        self._cause = f"{broker} closed the connection before accepting it: it may {hint}"
        if (sock := client.socket()) is None:
            raise ConnectionAbortedError
        client.on_log = self._on_log
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        client.on_publish = self._on_publish
        client.on_socket_close = lambda *_: self._unwatch(client)
        client.on_socket_register_write = lambda *_: self._watch_writes(client)
        client.on_socket_unregister_write = lambda *_: None
        self._client, self._socket = client, sock.fileno()
        self._unacknowledged.clear()
        self._lost.clear()
        self._loop.call_soon(self._read, client)
        self._watch_writes(client)
        return client

    async def _keep_alive(self, client: Client) -> None:
        while not self._lost.is_set():
            client.loop_misc()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await self._lost.wait()

    def _wake(self, client: MqttClient) -> None:
        self._loop.remove_reader(self._socket)
        self._read(client)

    def _read(self, client: MqttClient) -> None:
        """An idle socket is watched. A busy one is read at intervals, since waking for each
        message would cost more than handling it."""
        heard_at, deadline = self.heard_at, time.monotonic() + _READ_S
        client.is_drained = False
        while client is self._client and not client.is_drained:
            if not self._listener.may_read():
                self._loop.call_later(_READ_S, self._read, client)
                return
            if time.monotonic() > deadline:
                self._loop.call_soon(self._read, client)
                return
            try:
                status = client.loop_read()
            except Exception:
                _log.exception("cannot read from %s", self._broker)
                status = MQTTErrorCode.MQTT_ERR_PROTOCOL
            if status != MQTTErrorCode.MQTT_ERR_SUCCESS:
                self._drop()
        if client is not self._client:
            return
        if self.heard_at == heard_at or self._listener.is_hurried():
            self._loop.add_reader(self._socket, self._wake, client)
        else:
            self._loop.call_later(_PAUSE_S, self._read, client)

    def _watch_writes(self, client: Client) -> None:
        self._loop.call_soon(self._write, client)

    def _write(self, client: Client) -> None:
        """The selector is asked only once the socket is full."""
        if client is self._client:
            client.loop_write()
        if client is self._client and client.want_write():
            self._loop.add_writer(self._socket, self._write, client)
        elif client is self._client:
            self._loop.remove_writer(self._socket)

    def _drop(self) -> None:
        if client := self._client:
            self._unwatch(client)
            if sock := client.socket():
                sock.close()

    def _unwatch(self, client: Client) -> None:
        if client is self._client:
            self._loop.remove_reader(self._socket)
            self._loop.remove_writer(self._socket)
            self._client = self.subscribed_since = None
            self.problem = self.problem or "lost the connection to the broker"
            self._lost.set()
            self._listener.on_lost()

    def _explain(self, error: OSError) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return distrust(self._broker, error)
        if self._broker.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return (
                f"the TLS handshake with {self._broker} failed ({error}): check that the port "
                "speaks TLS, and the client certificate"
            )
        if isinstance(error, ConnectionAbortedError):
            return self._cause
        return f"cannot reach {self._broker} ({error})"

    def _on_log(self, _client: Client, _data: Any, level: int, text: str) -> None:
        """TLS 1.3 refuses a client after the handshake, and paho says so only here."""
        if level == LogLevel.MQTT_LOG_ERR and "ALERT" in text:
            alert = text.partition(": ")[2]
            self._cause = f"{self._broker} refused the client certificate, or its lack ({alert})"

    def _on_connect(
        self, client: Client, _data: Any, flags: Any, reason: ReasonCode, _: Any
    ) -> None:
        client.on_log = None
        if reason.is_failure:
            is_login = reason in ("Not authorized", "Bad user name or password")
            hint = ": check the user name, the password and any client certificate" * is_login
            self._cause = f"{self._broker} refused the connection ({reason}){hint}"
            return
        self._cause = f"lost the connection to {self._broker}"
        self.is_resumed, identity = flags.session_present, self._identity
        if identity.keeps_session and not self.is_resumed:
            _log.info("the broker has no session for this service, so it kept no frames for it")
        if identity.channels:
            client.subscribe([(identity.topics.of("+", name), 1) for name in identity.channels])
        else:
            self._begin("connected to %s")

    def _on_subscribe(
        self, _c: Client, _d: Any, _mid: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        if any(reason.is_failure for reason in reasons):
            self._cause = f"{self._broker} refused a subscription: check its access rules"
            self._loop.call_soon(self._drop)
            return
        self._begin("subscribed at %s")

    def _begin(self, words: str) -> None:
        _log.info(words, self._broker)
        self.subscribed_since = self.heard_at = time.monotonic()
        self.problem = ""
        self._listener.on_subscribed()

    def _on_message(self, client: Client, _data: Any, message: MQTTMessage) -> None:
        self.heard_at = time.monotonic()
        if message.dup and message.mid in self._unacknowledged:
            return  # nats-server repeats, on the same connection, what is being held back
        try:
            device, channel = self._identity.topics.split(message.topic)
        except UnicodeDecodeError:
            device = channel = ""
        acknowledge = None
        if message.qos:
            self._unacknowledged.add(message.mid)
            acknowledge = partial(self._ack, client, message.mid, message.qos)
        flags = bool(message.retain), bool(message.dup)
        self._listener.on_message(
            Inbound(device, channel, bytes(message.payload), *flags, acknowledge, message.mid)
        )

    def _ack(self, client: Client, mid: int, qos: int) -> None:
        if client is self._client:  # a message's number means nothing on a later connection
            self._unacknowledged.discard(mid)
            client.ack(mid, qos)

    def _on_publish(self, _client: Client, _data: Any, mid: int, *_: Any) -> None:
        self.heard_at = time.monotonic()
        self._listener.on_confirmed(mid)
