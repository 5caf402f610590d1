"""One broker connection that all devices share.

It polls paho directly, so that a message costs no thread or task.
"""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.mqtt_client import MqttClient
from streamer.protocol.websocket import websocket_refusal

_TICK_S = 0.02
_ANSWER_TIMEOUT_S = 10.0
_KEEPALIVE_S = 30
_READ_S = 0.05  # the longest that one poll reads, so that a flood cannot stop the sending

Listener = Callable[[str, dict[str, Any]], None]
"""A callback that receives a message's topic and its JSON object."""


class BrokerFailure(Exception):
    """The broker cannot be reached, has refused a request, or has closed the connection."""


class BrokerConnection:
    """A polled MQTT connection. Any method may raise `BrokerFailure`.

    `unconfirmed` counts the messages that the broker has not acknowledged yet.
    """

    def __init__(self, broker: Broker, client: MqttClient) -> None:
        self.listener: Listener = lambda _topic, _message: None
        self.unconfirmed = 0
        self._accepts_retained = True
        self._broker = broker
        self._client = client
        self._answers: list[ReasonCode] = []
        client.on_socket_register_write = lambda *_: None  # so it writes only when polled
        client.on_connect = lambda _c, _d, _flags, reason, _: self._answers.append(reason)
        client.on_subscribe = lambda _c, _d, _mid, reasons, _: self._answers.extend(reasons)
        client.on_message = self._on_message
        client.on_publish = self._on_publish

    def publish(self, topic: str, payload: bytes) -> None:
        self._check(self._client.publish(topic, payload, qos=1).rc)
        self.unconfirmed += 1

    def subscribe(self, topic: str, qos: int) -> None:
        self._client.subscribe(topic, qos)
        self.await_answer(f"a subscription to {topic}")

    @contextmanager
    def subscribed(self, topic: str) -> Iterator[None]:
        """Subscribe to a topic for the length of a `with` block, ignoring retained messages."""
        self._client.subscribe(topic, 0)
        self._accepts_retained = False
        try:
            yield
        finally:
            self._client.unsubscribe(topic)

    def poll(self) -> None:
        """Send the queued messages, sleep briefly, and read the messages that have arrived."""
        client = self._client
        if client.want_write():
            self._check(client.loop_write())
        time.sleep(_TICK_S)
        client.is_drained, deadline = False, time.monotonic() + _READ_S
        while not client.is_drained and time.monotonic() < deadline:
            self._check(client.loop_read())
        self._check(client.loop_misc())

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Poll until the condition holds. Return False if the time runs out first."""
        deadline = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() > deadline:
                return False
            self.poll()
        return True

    def await_answer(self, request: str) -> None:
        """Wait for the broker to accept a login or subscription. `request` names it in errors."""
        try:
            self.wait_until(lambda: self._answers, _ANSWER_TIMEOUT_S)
        except BrokerFailure:
            if not self._answers:
                raise
        if not self._answers:
            raise BrokerFailure(
                f"{self._broker} did not answer {request} in {_ANSWER_TIMEOUT_S:g} s"
            )
        if (reason := self._answers.pop()).is_failure:
            raise BrokerFailure(f"{self._broker} refused {request} ({reason})")

    def _check(self, status: MQTTErrorCode) -> None:
        if status != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise BrokerFailure(f"lost the connection to {self._broker}")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        if message.retain and not self._accepts_retained:
            return
        try:
            topic, document = message.topic, json.loads(message.payload)
        except (ValueError, RecursionError):
            return
        if isinstance(document, dict):
            self.listener(topic, document)

    def _on_publish(self, *_: Any) -> None:
        self.unconfirmed -= 1


@contextmanager
def open_connection(broker: Broker) -> Iterator[BrokerConnection]:
    """Connect and log in. Raises `BrokerFailure`."""
    client = MqttClient(
        CallbackAPIVersion.VERSION2, reconnect_on_failure=False, transport=broker.transport
    )
    connection = BrokerConnection(broker, client)
    try:
        client.connect_to(broker, _KEEPALIVE_S)
    except WebsocketConnectionError:
        raise BrokerFailure(websocket_refusal(broker)) from None
    except (OSError, UnicodeError) as error:
        raise BrokerFailure(f"no connection to {broker}: {error}") from None
    try:
        connection.await_answer("the login")
        yield connection
    finally:
        client.disconnect()
        client.loop_write()
        with suppress(OSError):
            if sock := client.socket():
                sock.close()
