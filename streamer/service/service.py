"""The running service: broker link, workers and clock, tied together."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from typing import Any

from paho.mqtt.client import MQTTMessage

from streamer.protocol.addresses import Address, Broker
from streamer.protocol.events import to_json
from streamer.protocol.frames import VERSION
from streamer.service.config import ServiceConfig
from streamer.service.embedded import embedded_broker
from streamer.service.messages import INBOUND_CHANNELS, Inbound, Outbound
from streamer.service.metrics import Metrics
from streamer.service.mqtt import Identity, MqttLink
from streamer.service.state import open_state
from streamer.service.warmup import warm_up
from streamer.service.workers import Workers

_log = logging.getLogger(__name__)

_TICK_S = 0.5
_ANNOUNCE_S = 5.0
_DRAIN_S = 8.0
_LONGEST_NAME = 256  # a longer one in a topic gets no answer


class Service:
    """`broker` is known once `run` has started the embedded one, or from the start."""

    def __init__(self, config: ServiceConfig) -> None:
        self.metrics = Metrics()
        self.broker = config.broker
        self._config = config
        self._link: MqttLink | None = None
        self._instance = ""
        self._is_stopping = False
        self._workers = Workers(config, self.metrics, self._publish)
        self.metrics.connected.set_function(lambda: self._subscribed_since() is not None)

    @property
    def is_ready(self) -> bool:
        """Whether it is subscribed and able to analyse."""
        return self._subscribed_since() is not None and not self._is_stopping

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set, then publish what is pending and disconnect."""
        async with AsyncExitStack() as stack:
            state = stack.enter_context(open_state(self._config.state))
            self._instance = state.instance
            _log.info("preparing the analysis; the first start compiles it")
            await asyncio.to_thread(warm_up, self._config.monitor)
            if stop.is_set():
                return
            duties = []
            if self.broker is None:
                embedded = await stack.enter_async_context(
                    embedded_broker(self._config.listen, state.folder)
                )
                _log.info("the embedded broker listens on %s", embedded.address)
                self.broker = Broker(_reachable(embedded.address))
                duties.append(embedded.keep_running())
            identity = Identity(
                client_id=f"ecg-streamer-{state.instance}",
                keeps_session=state.is_lasting,
                will=self._announcement(online=False),
                filters=[self._config.topics.of("+", channel) for channel in INBOUND_CHANNELS],
            )
            link = self._link = MqttLink(self.broker, identity, self._receive)
            duties += [link.run(), self._workers.run(), self._keep_time(link)]
            await _until_first_ends([*duties, self._stop_when(stop, link)])

    async def _stop_when(self, stop: asyncio.Event, link: MqttLink) -> None:
        await stop.wait()
        self._is_stopping = True
        try:
            async with asyncio.timeout(_DRAIN_S):
                await self._workers.drain()
                await link.publish(*self._announcement(online=False), retain=True)
                await link.flush()
        except TimeoutError:
            _log.warning("stopping with work undone after %g s", _DRAIN_S)
            link.close(is_orderly=False)
        else:
            link.close(is_orderly=True)

    async def _keep_time(self, link: MqttLink) -> None:
        announced = 0.0
        while True:
            since = link.subscribed_since
            if since is not None and not self._is_stopping:
                self._workers.tick(since)
                if announced < since or time.monotonic() - announced >= _ANNOUNCE_S:
                    announced = time.monotonic()
                    await link.publish(*self._announcement(online=True), retain=True)
            await asyncio.sleep(_TICK_S if since else 0.02)

    def _receive(self, message: MQTTMessage, acknowledge: Callable[[], object]) -> None:
        if self._is_stopping:
            return  # unacknowledged, so a broker that keeps the session delivers it again
        device, channel = "", ""
        with suppress(UnicodeDecodeError):
            device, channel = self._config.topics.split(message.topic)
        if channel not in INBOUND_CHANNELS or not _can_answer(device):
            self.metrics.errors.labels("invalid_device").inc()
            acknowledge()
            return
        inbound = Inbound(
            device, channel, bytes(message.payload), time.monotonic(), bool(message.retain)
        )
        self._workers.submit(inbound, acknowledge)

    async def _publish(self, message: Outbound) -> None:
        if self._link:
            topic = self._config.topics.of(message.device, message.channel)
            await self._link.publish(topic, message.payload, retain=message.channel == "status")

    def _announcement(self, online: bool) -> tuple[str, str]:
        body = {"v": VERSION, "type": "service", "instance": self._instance, "online": online}
        figures = {"metrics": self.metrics.headline()} if online else {}
        return self._config.topics.service(self._instance), to_json(body | figures)

    def _subscribed_since(self) -> float | None:
        return self._link.subscribed_since if self._link else None


async def _until_first_ends(duties: list[Coroutine[Any, Any, None]]) -> None:
    """Run them all; when one returns or fails, cancel the rest and pass on its outcome."""
    tasks = [asyncio.create_task(duty) for duty in duties]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _can_answer(device: str) -> bool:
    """Tell whether an error can be published under this name without upsetting the broker."""
    is_plain = device.isprintable() and not set(device) & set("+#/ ")
    return is_plain and 0 < len(device) <= _LONGEST_NAME and device != "_service"


def _reachable(listen: Address) -> Address:
    return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(listen.host, listen.host), listen.port)
