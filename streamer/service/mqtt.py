"""The connection to the MQTT broker, which the ingest and the MQTT sink share.

It drives paho from the event loop, and reconnects by itself. aiomqtt is not used because it
acknowledges each message on receipt. Every connection gets a new paho client, so nothing is resent
by paho: whoever published an unconfirmed message must publish it again.
"""

import asyncio
import logging
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

from paho.mqtt.client import Client, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion, LogLevel
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.mqtt_bulk import DUPLICATE, QOS_1, RETAIN, BulkMqttClient
from streamer.protocol.topics import Topics
from streamer.protocol.websocket import websocket_refusal
from streamer.service.errors import untrusted_certificate
from streamer.service.messages import Inbound
from streamer.service.runtime.mqtt_socket import MqttSocket

_log = logging.getLogger(__name__)

_RETRY_S = (0.25, 4.0)
POLL_S = 0.025
"""The usual wait between two reads of a busy connection."""
_MANY_UNCONFIRMED = 50  # a sink with a backlog goes only as fast as its confirmations are read
_NOT_ACCEPTED = "closed the connection before accepting it"
_LOGIN_HINT = ": check the user name, the password and any client certificate"
_REFUSAL_HINTS = {
    "Not authorized": _LOGIN_HINT,
    "Bad user name or password": _LOGIN_HINT,
    "Client identifier not valid": ": choose another with --client-id",
}


class Listener(Protocol):
    """What a connection asks of its owner, and tells it."""

    def may_read(self) -> bool: ...
    def next_read_s(self, is_busy: bool) -> float:
        """Return when to read again, or 0 for as soon as anything comes. `is_busy` tells whether
        the last read brought something."""

    def on_message(self, message: Inbound) -> None: ...
    def on_subscribed(self) -> None: ...
    def on_lost(self) -> None: ...


class Publication(NamedTuple):
    topic: str
    payload: str
    retain: bool


@dataclass(frozen=True, kw_only=True)
class SessionOptions:
    """How to connect. The broker publishes `will` if the connection breaks."""

    client_id: str
    keeps_session: bool
    will: Publication
    topics: Topics
    channels: tuple[str, ...]
    keepalive_s: int
    before_connecting: Callable[[], Awaitable[None]] | None = None


class _Published(NamedTuple):
    """The packet ids of one call of `publish`, in order, and those not yet confirmed."""

    packet_ids: list[int]
    unconfirmed: set[int]
    future: asyncio.Future[int]

    def finish(self) -> None:
        if not self.future.done():
            missing = (n for n, each in enumerate(self.packet_ids) if each in self.unconfirmed)
            self.future.set_result(next(missing, len(self.packet_ids)))


class MqttConnection:
    """A connection that stays subscribed.

    `subscribed_since` is the monotonic time at which the present subscription began. While it is
    None, `problem` says why. `heard_at` is when the broker last sent a message or a confirmation.
    `is_resumed` says whether the broker had kept the session.
    """

    def __init__(self, broker: Broker, options: SessionOptions, listener: Listener) -> None:
        self.subscribed_since: float | None = None
        self.heard_at = 0.0
        self.is_resumed = False
        self.problem = "not yet connected to the broker"
        self._broker = broker
        self._options = options
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._client: BulkMqttClient | None = None
        self._socket: MqttSocket | None = None
        self._read_heard_at = 0.0
        self._cause = ""
        self._unacknowledged: set[int] = set()
        self._unconfirmed: dict[int, _Published] = {}
        self._is_disconnecting = False
        self._lost = asyncio.Event()

    async def run(self) -> None:
        """Stay connected and subscribed until cancelled."""
        delay_s = _RETRY_S[0]
        try:
            while True:
                if self._options.before_connecting:
                    await self._options.before_connecting()
                started = time.monotonic()
                try:
                    await self._keep_alive(await self._connect())
                except OSError as error:
                    self._cause = self._explain(error)
                if self._cause != self.problem and not self._is_disconnecting:
                    _log.warning("%s; trying again", self._cause)
                self.problem = self._cause
                has_lasted = self._is_disconnecting or time.monotonic() - started > 2 * _RETRY_S[1]
                delay_s = _RETRY_S[0] if has_lasted else min(2 * delay_s, _RETRY_S[1])
                await asyncio.sleep(delay_s)
        finally:
            self._drop()

    def publish(self, publications: Sequence[Publication]) -> asyncio.Future[int]:
        """Publish at QoS 1. The future gives how many of the messages, from the first on, the
        broker has confirmed. That is all of them, unless the connection is lost."""
        published = _Published([], set(), self._loop.create_future())
        if self._client:
            for topic, payload, retain in publications:
                packet_id = self._client.send(topic, payload.encode(), retain)
                published.packet_ids.append(packet_id)
                published.unconfirmed.add(packet_id)
                self._unconfirmed[packet_id] = published
        if self._socket and len(self._unconfirmed) >= _MANY_UNCONFIRMED:
            self._socket.read_within(POLL_S)
        if not published.unconfirmed:
            published.finish()
        return published.future

    async def disconnect(self) -> None:
        """Send what is queued, then disconnect without triggering the will. `run` reconnects."""
        if self._client:
            self._is_disconnecting = True
            self._client.disconnect()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._lost.wait(), 1)
            self._drop()

    async def _connect(self) -> Client:
        """Connect on a thread, because paho's call blocks. Nothing else has the client yet."""
        broker, options = self._broker, self._options
        self._is_disconnecting = False
        client = BulkMqttClient(
            CallbackAPIVersion.VERSION2,
            options.client_id,
            clean_session=not options.keeps_session,
            manual_ack=True,
            reconnect_on_failure=False,
            transport=broker.transport,
        )
        client.will_set(options.will.topic, options.will.payload, qos=1, retain=options.will.retain)
        await asyncio.to_thread(client.connect_to, broker, options.keepalive_s)
        hint = "need a client certificate" if broker.tls else f"need {broker.tls_scheme}://"
        self._cause = f"{broker} {_NOT_ACCEPTED}: it may {hint}, or not be ready"
        if (sock := client.socket()) is None:
            raise ConnectionAbortedError
        client.on_log = self._on_log
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_received = partial(self._on_received, client)
        client.on_confirmed = self._on_confirmed
        client.on_socket_close = lambda *_: self._unwatch(client)
        self._client = client
        self._socket = MqttSocket(
            client, sock.fileno(), self._listener.may_read, self._next_read_s, self._drop
        )
        self._unacknowledged.clear()
        self._lost.clear()
        return client

    async def _keep_alive(self, client: Client) -> None:
        started, address = time.monotonic(), self._broker
        while not self._lost.is_set():
            is_waiting = self._cause.startswith(f"{address} {_NOT_ACCEPTED}")
            if is_waiting and time.monotonic() - started > self._options.keepalive_s - 1:
                self._cause = (
                    f"{address} has taken the connection, but does not answer: it may hang"
                )
            client.loop_misc()
            with suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    await self._lost.wait()

    def _next_read_s(self) -> float:
        is_busy, self._read_heard_at = self.heard_at != self._read_heard_at, self.heard_at
        wait_s = self._listener.next_read_s(is_busy)
        return min(wait_s, POLL_S) if len(self._unconfirmed) >= _MANY_UNCONFIRMED else wait_s

    def _drop(self) -> None:
        if client := self._client:
            self._unwatch(client)
            if sock := client.socket():
                sock.close()

    def _unwatch(self, client: Client) -> None:
        if client is self._client:
            assert self._socket
            self._socket.close()
            self._client = self._socket = self.subscribed_since = None
            self.problem = self.problem or "lost the connection to the broker"
            self._lost.set()
            while self._unconfirmed:
                self._unconfirmed.popitem()[1].finish()
            self._listener.on_lost()

    def _explain(self, error: OSError) -> str:
        if isinstance(error, ssl.SSLCertVerificationError):
            return untrusted_certificate(self._broker, error)
        if self._broker.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return (
                f"the TLS handshake with {self._broker} failed ({error}): check that the port "
                "speaks TLS, and the client certificate"
            )
        if isinstance(error, WebsocketConnectionError):
            return websocket_refusal(self._broker)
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
            hint = _REFUSAL_HINTS.get(str(reason), "")
            self._cause = f"{self._broker} refused the connection ({reason}){hint}"
            return
        self._cause = f"lost the connection to {self._broker}"
        self.is_resumed, options = flags.session_present, self._options
        if options.keeps_session and not self.is_resumed:
            _log.info("the broker has no session for this service, so it kept no frames for it")
        if options.channels:
            client.subscribe([(options.topics.of("+", name), 1) for name in options.channels])
        else:
            self._become_ready("connected to %s")

    def _on_subscribe(
        self, _c: Client, _d: Any, _mid: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        channels = zip(self._options.channels, reasons, strict=False)
        refused = [name for name, reason in channels if reason.is_failure]
        if refused == ["events"]:  # access rules from before that topic must not stop the service
            _log.error("%s refuses the topic 'events', so no symptom can be marked", self._broker)
        elif refused:
            self._cause = f"{self._broker} refused a subscription: check its access rules"
            self._loop.call_soon(self._drop)
            return
        self._become_ready("subscribed at %s")

    def _become_ready(self, log_line: str) -> None:
        _log.info(log_line, self._broker)
        self.subscribed_since = self.heard_at = time.monotonic()
        self.problem = ""
        self._listener.on_subscribed()

    def _on_received(
        self, client: BulkMqttClient, topic: bytes, payload: bytes, flags: int, packet_id: int
    ) -> None:
        self.heard_at = time.monotonic()
        is_retained, is_redelivered = bool(flags & RETAIN), bool(flags & DUPLICATE)
        if is_redelivered and packet_id in self._unacknowledged:
            return  # nats-server repeats a message while we withhold its acknowledgement
        try:
            device, channel = self._options.topics.split(topic.decode())
        except UnicodeDecodeError:
            device = channel = ""
        acknowledge = None
        if flags & QOS_1:
            self._unacknowledged.add(packet_id)
            acknowledge = partial(self._ack, client, packet_id)
        self._listener.on_message(
            Inbound(device, channel, payload, is_retained, is_redelivered, acknowledge, packet_id)
        )

    def _ack(self, client: BulkMqttClient, packet_id: int) -> None:
        if client is self._client:  # a packet id means nothing on a later connection
            self._unacknowledged.discard(packet_id)
            client.acknowledge(packet_id)

    def _on_confirmed(self, packet_ids: list[int]) -> None:
        self.heard_at = time.monotonic()
        for packet_id in packet_ids:
            if published := self._unconfirmed.pop(packet_id, None):
                published.unconfirmed.discard(packet_id)
                if not published.unconfirmed:
                    published.finish()
