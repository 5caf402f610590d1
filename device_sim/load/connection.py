"""Connections to the broker: one that all devices share, and on request one for each device.

They are polled from one thread, so that a message costs no thread or task.
"""

import selectors
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, TypedDict

import msgspec
from paho.mqtt.client import WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.mqtt_bulk import QOS_1, RETAIN, BulkMqttClient
from streamer.protocol.websocket import websocket_refusal

_TICK_S = 0.02
_ANSWER_TIMEOUT_S = 10.0
_KEEPALIVE_S, _KEEPALIVE_CHECK_S = 60, 5.0
_READ_S = 0.05  # the longest that one poll reads, so that a flood cannot stop the sending
_READ_BYTES = 64 << 10  # for a larger buffer, each read would ask the kernel for memory
_OPENED_AT_ONCE = 50  # fewer than a broker's queue of unaccepted connections holds
_SPARE_FILES = 100


class Message(TypedDict, total=False):
    """The keys that the load test reads, of any message. Decoding only these is much cheaper."""

    session: Any
    start_s: Any
    score: Any
    stored: Any
    archive: Any
    code: Any
    online: Any
    latest: Any
    hop_s: Any


Listener = Callable[[str, Message], None]
"""A callback that receives a message's topic and its JSON object."""

_decode = msgspec.json.Decoder(Message).decode


class BrokerFailure(Exception):
    """The broker cannot be reached, has refused a request, or has closed the connection."""


class BrokerConnection:
    """The shared connection, and those of any devices. Any method may raise `BrokerFailure`.

    `unconfirmed` counts the messages that the broker has not acknowledged yet.
    """

    def __init__(self, broker: Broker) -> None:
        self.listener: Listener = lambda _topic, _message: None
        self.unconfirmed = 0
        self._accepts_retained = True
        self._broker = broker
        self._selector = selectors.DefaultSelector()
        self._clients: dict[str | None, BulkMqttClient] = {}  # by device. None is the shared one
        self._writing: set[BulkMqttClient] = set()
        self._reading: dict[BulkMqttClient, None] = {}  # an ordered set
        self._answers: list[ReasonCode] = []
        self._checked_at = time.monotonic()

    def publish(self, topic: str, payload: bytes, device: str | None = None) -> None:
        """Publish on the device's own connection, if it has one."""
        client = self._clients.get(device) or self._clients[None]
        client.send(topic, payload, retain=False)
        self._writing.add(client)
        self.unconfirmed += 1

    def subscribe(self, topic: str, qos: int) -> None:
        self._subscribe(None, topic, qos)
        self._await_answers(1, f"a subscription to {topic}")

    @contextmanager
    def subscribed(self, topic: str) -> Iterator[None]:
        """Subscribe to a topic for the length of a `with` block, ignoring retained messages."""
        self._accepts_retained = False
        self._subscribe(None, topic, 0)
        # Another connection's message could overtake the subscription. It may be refused.
        self.wait_until(lambda: self._answers, _ANSWER_TIMEOUT_S)
        self._answers.clear()
        try:
            yield
        finally:
            self._clients[None].unsubscribe(topic)
            self._writing.add(self._clients[None])

    @contextmanager
    def connected(
        self, devices: Sequence[str | None], topic_of: Callable[[str], str] | None = None
    ) -> Iterator[None]:
        """Give each of these devices a connection, subscribed to its topic if there is one."""
        _allow_files(len(devices) + _SPARE_FILES)
        with ExitStack() as stack:
            for start in range(0, len(devices), _OPENED_AT_ONCE):
                some = devices[start : start + _OPENED_AT_ONCE]
                for device in some:
                    self._connect(device)
                    stack.callback(self._disconnect, device)
                self._await_answers(len(some), "the login")
                if topic_of:
                    for device in filter(None, some):
                        self._subscribe(device, topic := topic_of(device), 1)
                    self._await_answers(len(some), f"a subscription such as {topic}")
            yield

    def poll(self) -> None:
        """Send the queued messages, sleep briefly, and read the messages that have arrived."""
        for client in list(self._writing):
            self._check(client.loop_write())
            if not client.want_write():
                self._writing.discard(client)
        time.sleep(_TICK_S)
        self._reading |= {key.data: None for key, _ in self._selector.select(0)}
        deadline = time.monotonic() + _READ_S
        for client in list(self._reading):
            client.is_drained = False
            while not client.is_drained and time.monotonic() < deadline:
                self._check(client.loop_read())
            if client.is_drained:
                del self._reading[client]
        if deadline - self._checked_at > _KEEPALIVE_CHECK_S:
            self._checked_at = deadline
            for client in self._clients.values():
                self._check(client.loop_misc())
            self._writing.update(each for each in self._clients.values() if each.want_write())

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Poll until the condition holds. Return False if the time runs out first."""
        deadline = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() > deadline:
                return False
            self.poll()
        return True

    def _connect(self, device: str | None) -> None:
        broker = self._broker
        client = BulkMqttClient(
            CallbackAPIVersion.VERSION2, reconnect_on_failure=False, transport=broker.transport
        )
        client.on_socket_register_write = lambda *_: None  # so it writes only when polled
        client.on_connect = lambda _c, _d, _flags, reason, _: self._answers.append(reason)
        client.on_subscribe = lambda _c, _d, _mid, reasons, _: self._answers.extend(reasons)
        client.on_socket_close = self._on_closed
        client.on_received = partial(self._on_received, client)
        client.on_confirmed = self._on_confirmed
        client.read_bytes = _READ_BYTES
        try:
            client.connect_to(broker, _KEEPALIVE_S)
        except WebsocketConnectionError:
            raise BrokerFailure(websocket_refusal(broker)) from None
        except (OSError, UnicodeError) as error:
            raise BrokerFailure(f"no connection to {broker}: {error}") from None
        if (sock := client.socket()) is None:
            raise BrokerFailure(f"lost the connection to {broker}")
        self._selector.register(sock, selectors.EVENT_READ, client)
        self._clients[device] = client
        self._writing.add(client)

    def _disconnect(self, device: str | None) -> None:
        client = self._clients.pop(device)
        client.disconnect()
        client.loop_write()
        self._writing.discard(client)
        self._reading.pop(client, None)
        if sock := client.socket():
            self._selector.unregister(sock)
            client.on_socket_close = None
            with suppress(OSError):
                sock.close()

    def _subscribe(self, device: str | None, topic: str, qos: int) -> None:
        self._clients[device].subscribe(topic, qos)
        self._writing.add(self._clients[device])

    def _await_answers(self, count: int, request: str) -> None:
        """Wait for the broker to accept logins or subscriptions. `request` names them in errors."""
        answers = self._answers
        try:
            is_answered = self.wait_until(lambda: len(answers) >= count, _ANSWER_TIMEOUT_S)
        except BrokerFailure:
            if not any(reason.is_failure for reason in answers):
                raise
        for reason in answers:
            if reason.is_failure:
                raise BrokerFailure(f"{self._broker} refused {request} ({reason})")
        if not is_answered:
            raise BrokerFailure(
                f"{self._broker} did not answer {request} in {_ANSWER_TIMEOUT_S:g} s"
            )
        answers.clear()

    def _check(self, status: MQTTErrorCode) -> None:
        if status != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise BrokerFailure(f"lost the connection to {self._broker}")

    def _on_closed(self, _client: Any, _data: Any, sock: Any) -> None:
        with suppress(KeyError):
            self._selector.unregister(sock)

    def _on_received(
        self, client: BulkMqttClient, topic: bytes, payload: bytes, flags: int, packet_id: int
    ) -> None:
        if flags & QOS_1:
            client.acknowledge(packet_id)
            self._writing.add(client)
        if flags & RETAIN and not self._accepts_retained:
            return
        try:
            name, document = topic.decode(), _decode(payload)
        except (ValueError, RecursionError):
            return
        self.listener(name, document)

    def _on_confirmed(self, packet_ids: list[int]) -> None:
        self.unconfirmed -= len(packet_ids)


@contextmanager
def open_connection(broker: Broker) -> Iterator[BrokerConnection]:
    """Connect and log in. Raises `BrokerFailure`."""
    with (connection := BrokerConnection(broker)).connected([None]):
        yield connection


def _allow_files(count: int) -> None:
    """Raise this process's limit on open files. If it stays too low, a connection says so."""
    with suppress(ImportError, ValueError, OSError):
        import resource  # Windows has none

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count, hard))
