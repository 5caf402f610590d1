"""The sink that publishes every message to the MQTT broker."""

import time
from collections.abc import Mapping, Sequence
from typing import ClassVar

from streamer.service.messages import DURABLE_CHANNELS, Outbound
from streamer.service.mqtt import Publication
from streamer.service.sinks.base import Backlog, DeliveryError, Sink


class MqttSink(Sink):
    """Publishes at QoS 1. A message counts as delivered once the broker has confirmed it."""

    name = "mqtt"
    concurrency = 8
    pauses_analysis = True  # the delivery promise allows no result to be dropped
    stored_routes: ClassVar[Mapping[str, str]] = {channel: channel for channel in DURABLE_CHANNELS}

    @property
    def is_ready(self) -> bool:
        return self.context.mqtt.subscribed_since is not None

    def accepts(self, message: Outbound) -> bool:
        return True

    async def deliver(self, batch: Sequence[Outbound]) -> None:
        topics, publications = self.context.config.topics, []
        for message in batch:
            if message.arrived is not None:
                self.context.metrics.latency.observe(time.monotonic() - message.arrived)
            topic = topics.of(message.device, message.channel)
            publications.append(Publication(topic, message.payload, message.channel == "status"))
        confirmed = await self.context.mqtt.publish(publications)
        if confirmed < len(batch):
            raise DeliveryError("the connection was lost", confirmed)

    async def run(self, backlog: Backlog) -> None:
        self.context.metrics.mqtt_waiting.set_function(backlog.__len__)
        await super().run(backlog)
