"""The sink that posts each change of an alert to a URL, and repeats urgent alerts."""

import asyncio
import json
import time
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import aiohttp

from streamer.protocol.alert_kinds import severity_of
from streamer.protocol.events import to_json
from streamer.service.config import ServiceConfig
from streamer.service.messages import Outbound
from streamer.service.sinks.base import Backlog, DeliveryError, Sink, SinkContext
from streamer.service.sinks.posting import open_session, post_json

_REPEAT_CHECK_S = 0.5


class _Repeats(NamedTuple):
    """How often an alert has been repeated, and when the wait for its next repeat began."""

    number: int
    since: float


class WebhookSink(Sink):
    """Posts one alert in each request. The URL may be a secret, so no error message holds it."""

    name = "webhook"
    batch_size = 1
    concurrency = 8
    stored_routes: ClassVar[Mapping[str, str]] = {"alerts": "webhook"}

    def __init__(self, context: SinkContext) -> None:
        super().__init__(context)
        assert context.config.webhook
        self._config = context.config.webhook
        self._session: aiohttp.ClientSession | None = None
        self._repeats: dict[str, _Repeats] = {}

    @classmethod
    def is_enabled(cls, config: ServiceConfig) -> bool:
        return config.webhook is not None

    @property
    def is_ready(self) -> bool:
        return self._session is not None

    def accepts(self, message: Outbound) -> bool:
        return message.channel == "alerts"

    async def deliver(self, batch: Sequence[Outbound]) -> None:
        (message,) = batch
        alert = json.loads(message.payload)
        repeat = alert.pop("repeat", 0)
        if repeat and alert not in self._unacknowledged_urgent_alerts(message.device):
            return  # it was acknowledged or cleared while the repeat waited
        calls = self.context.metrics.webhook_calls
        assert self._session
        try:
            await post_json(self._session, self._config.url, to_json(alert | {"repeat": repeat}))
        except DeliveryError as error:
            calls.labels("refused" if error.is_permanent else "failed").inc()
            raise
        calls.labels("delivered").inc()

    async def run(self, backlog: Backlog) -> None:
        self.context.metrics.webhook_waiting.set_function(backlog.__len__)
        async with open_session(self._config.token) as self._session:
            while True:
                await asyncio.sleep(_REPEAT_CHECK_S)
                self._queue_repeats(backlog)

    def _queue_repeats(self, backlog: Backlog) -> None:
        """The alerts to repeat are read from the statuses, so repeats go on after a restart."""
        now, known, self._repeats = time.monotonic(), self._repeats, {}
        for device in self.context.summaries:
            for alert in self._unacknowledged_urgent_alerts(device):
                number, since = known.get(alert["id"], _Repeats(0, now))
                if backlog.has_messages_for(device):
                    since = now
                elif now - since >= self._config.repeat_s:
                    number, since = number + 1, now
                    backlog.add(Outbound(device, "alerts", to_json(alert | {"repeat": number})))
                self._repeats[alert["id"]] = _Repeats(number, since)

    def _unacknowledged_urgent_alerts(self, device: str) -> list[dict[str, Any]]:
        summary = self.context.summaries.get(device)
        if summary is None or "urgent" not in map(severity_of, summary.open_kinds):
            return []
        return [
            alert
            for alert in summary.parsed_status()["alerts"]
            if alert["severity"] == "urgent" and alert["state"] == "raised"
        ]
