"""A gateway's connection to the broker, which is opened again whenever it is lost."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import aiomqtt
from paho.mqtt.client import WebsocketConnectionError

from streamer.protocol.addresses import Broker
from streamer.protocol.websocket import websocket_refusal

_KEEPALIVE_S, _ANSWER_S = 15, 30
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 4.0


def connect(broker: Broker) -> aiomqtt.Client:
    """Return a client for one connection to the broker, to be entered with `async with`."""
    client = aiomqtt.Client(
        broker.address.host,
        broker.address.port,
        username=broker.username,
        password=broker.password,
        tls_context=(broker.context or ssl.create_default_context()) if broker.tls else None,
        transport=broker.transport,
        websocket_path=broker.websocket_path,
        keepalive=_KEEPALIVE_S,
        timeout=_ANSWER_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 1 << 30  # no warning: each device may have a call pending
    return client


class Link:
    """Publishes through a connection that `run` keeps open. `report` is told of each change."""

    def __init__(self, broker: Broker, report: Callable[[str], None]) -> None:
        self._broker = broker
        self._report = report
        self._client: aiomqtt.Client | None = None
        self._is_connected = asyncio.Event()
        self._attempts: set[asyncio.Task[None]] = set()

    async def publish(self, topic: str, payload: bytes, *, qos: int, retain: bool) -> None:
        """Return once the broker has confirmed the message, on this connection or a later one."""
        while True:
            await self._is_connected.wait()
            if self._client is None:
                continue
            attempt = asyncio.create_task(self._client.publish(topic, payload, qos, retain))
            self._attempts.add(attempt)
            try:
                await asyncio.wait([attempt])
            finally:
                self._attempts.discard(attempt)
                attempt.cancel()
            with suppress(aiomqtt.MqttError):
                if not attempt.cancelled():
                    return attempt.result()
            await asyncio.sleep(_FIRST_RETRY_S)

    async def run(self) -> None:
        """Stay connected until cancelled. Raises `ConnectionError` if the first attempt fails."""
        has_connected, delay_s = False, _FIRST_RETRY_S
        while True:
            try:
                async with self._connected() as client:
                    if has_connected:
                        self._report(f"connected to {self._broker} again")
                    has_connected, delay_s = True, _FIRST_RETRY_S
                    async for _ in client.messages:  # none come, but a lost connection raises
                        pass
            except (aiomqtt.MqttError, UnicodeError) as error:
                if not has_connected:
                    raise ConnectionError(self._explain(error)) from None
                if delay_s == _FIRST_RETRY_S:
                    self._report(f"lost the connection to {self._broker}; keeping the frames")
            await asyncio.sleep(delay_s)
            delay_s = min(2 * delay_s, _LAST_RETRY_S)

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator[aiomqtt.Client]:
        async with connect(self._broker) as client:
            self._client = client
            self._is_connected.set()
            try:
                yield client
            finally:
                self._client = None
                self._is_connected.clear()
                for attempt in self._attempts:  # aiomqtt would wait for their timeout
                    attempt.cancel()

    def _explain(self, error: Exception) -> str:
        if isinstance(error.__context__, WebsocketConnectionError):
            return websocket_refusal(self._broker)
        return f"no connection to {self._broker}: {error}"
