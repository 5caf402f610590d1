"""One connection to the broker. It uses only sockets, so it works on every operating system."""

import json
import socket
import uuid
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo, WebsocketConnectionError
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from streamer.protocol.addresses import Broker
from streamer.protocol.topics import Topics
from streamer.protocol.websocket import replace_framing, websocket_refusal

_KEEPALIVE_S = 10
_POLL_S = 0.05


class Connection:
    """A device's connection. It raises `OSError` when that fails, and is not used again."""

    def __init__(self, broker: Broker, topics: Topics, device: str) -> None:
        self.is_ready = False
        """Whether the broker has answered the first subscription."""
        self.is_subscription_refused = False
        self._topics, self._device = topics, device
        self._refusal: str | None = None
        self._inbox: list[tuple[str, dict[str, Any]]] = []
        # Only 23 characters of a client id are certain to be accepted (MQTT 3.1.1, 3.1.3.1).
        client = self._client = Client(
            CallbackAPIVersion.VERSION2,
            f"ecggateway{uuid.uuid4().hex[:13]}",
            transport=broker.transport,
            reconnect_on_failure=False,
        )
        client.on_connect = lambda _c, _d, _f, reason, _p: self._on_connect(reason)
        client.on_subscribe = lambda _c, _d, _m, reasons, _p: self._on_subscribe(reasons)
        client.on_message = lambda _c, _d, message: self._on_message(message)
        client.max_inflight_messages_set(0)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        if broker.tls:
            client.tls_set_context(broker.context)
        if broker.websocket_path:
            client.ws_set_options(broker.websocket_path)
        try:
            client.connect(broker.address.host, broker.address.port, _KEEPALIVE_S)
        except WebsocketConnectionError:
            raise ConnectionError(websocket_refusal(broker)) from None
        except UnicodeError:
            raise ConnectionError("the host name is not valid") from None
        if isinstance(transport := client.socket(), socket.socket):
            transport.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        elif transport:
            replace_framing(transport)

    def topic(self, channel: str) -> str:
        return self._topics.of(self._device, channel)

    def subscribe(self) -> None:
        self._client.subscribe([(self.topic("receipts"), 1), (self.topic("errors"), 1)])

    def publish(self, channel: str, payload: bytes) -> MQTTMessageInfo:
        sent = self._client.publish(self.topic(channel), payload, qos=1)
        if sent.rc:
            raise ConnectionError("the connection was lost")
        return sent

    def poll(self) -> list[tuple[str, dict[str, Any]]]:
        """Read and write for a moment, and return the channel and content of what has come."""
        if self._client.loop(_POLL_S):
            raise ConnectionError(self._refusal or "the connection was lost")
        messages, self._inbox = self._inbox, []
        return messages

    def close(self) -> None:
        with suppress(OSError):
            self._client.disconnect()
            if transport := self._client.socket():
                transport.close()

    def _on_connect(self, reason: ReasonCode) -> None:
        if reason.is_failure:
            self._refusal = f"the broker refused the login ({reason})"
        else:
            self.subscribe()

    def _on_subscribe(self, reasons: list[ReasonCode]) -> None:
        self.is_ready, self.is_subscription_refused = True, reasons[0].is_failure

    def _on_message(self, message: MQTTMessage) -> None:
        with suppress(ValueError, RecursionError):
            if isinstance(document := json.loads(message.payload), dict):
                self._inbox.append((self._topics.split(message.topic)[1], document))
