"""The sink that writes alerts, periodic observations and daily reports to a FHIR server."""

import asyncio
import json
import secrets
import time
from collections.abc import Sequence
from typing import Any

from streamer.fhir.alerts import Change, alert_resources
from streamer.fhir.bundles import transaction
from streamer.fhir.observations import measurements_of, periodic_observations
from streamer.protocol.events import parse_time, to_json
from streamer.service.config import ServiceConfig
from streamer.service.messages import Outbound
from streamer.service.sinks.base import ALERT_CHANNELS, Backlog, Sink, SinkContext
from streamer.service.sinks.fhir_client import FhirClient, Unanswered
from streamer.service.sinks.fhir_lookup import look_up_alert, look_up_stay, wearer_of
from streamer.service.sinks.fhir_reports import DailyReports

_PERIOD_S = 60.0  # of signal, between the windows that become observations
_RESEND_AFTER_S = (10.0, 60.0, 300.0)


class FhirSink(Sink):
    """Posts one transaction for each message.

    The order of messages does not matter: an observation has an id of its own, and any message
    about an alert sends that alert as it is now. No stored message names the patient.
    """

    name = "fhir"
    batch_size = 1
    concurrency = 8
    retry_s = (1.0, 30.0)
    keeps_order = False
    max_stored = 200_000
    wants_refreshes = True

    def __init__(self, context: SinkContext) -> None:
        super().__init__(context)
        assert context.config.fhir
        self._client = FhirClient(context.config.fhir)
        self._reports = DailyReports(context, self._client, self.name)
        self._backlog: Backlog | None = None
        self._run_id = secrets.token_hex(4)
        self._unanswered: set[str] = set()

    @classmethod
    def is_enabled(cls, config: ServiceConfig) -> bool:
        return config.fhir is not None

    @property
    def is_ready(self) -> bool:
        return self._client.is_open

    def accepts(self, message: Outbound) -> bool:
        if message.channel in ("results", "late_results"):
            # Whatever the first window's start, exactly one in each period meets this.
            start_ms = round(1000 * json.loads(message.payload)["start_s"])
            return start_ms % (1000 * _PERIOD_S) < round(1000 * self.context.config.monitor.hop_s)
        if message.channel == "hrv":
            body = json.loads(message.payload)
            return body["type"] == "hrv" and bool(body["parameters"])
        return message.channel in ALERT_CHANNELS

    def to_stored(self, message: Outbound) -> Outbound:
        body = json.loads(message.payload)
        is_about_alert = message.channel in ALERT_CHANNELS
        body = body | {"run": self._run_id} if is_about_alert else measurements_of(body)
        return message._replace(payload=to_json(body | {"recorded_at": round(time.time(), 3)}))

    async def deliver(self, batch: Sequence[Outbound]) -> None:
        (message,) = batch
        await self._client.wait_for_turn()
        if message.channel in ALERT_CHANNELS:
            await self._send_alert(message, json.loads(message.payload))
        else:
            await self._send_measurements(message, json.loads(message.payload))

    async def run(self, backlog: Backlog) -> None:
        self._backlog = backlog
        async with self._client.opened():
            await self._reports.run()

    async def _send_measurements(self, message: Outbound, body: dict[str, Any]) -> None:
        signal_time, recorded_at = body["time"], body["recorded_at"]
        stay = await look_up_stay(self.context, message.device, message.stay, recorded_at)
        if stay.is_erased:
            return
        unix_s = parse_time(signal_time) if signal_time else recorded_at
        await self._reports.note(stay, unix_s, recorded_at)
        if message.channel == "late_results" and not signal_time:
            return  # nothing says when it was measured
        wearer = wearer_of(self.context, stay)
        if observations := periodic_observations(body, recorded_at, wearer):
            await self._client.post(transaction(observations, wearer))

    async def _send_alert(self, message: Outbound, body: dict[str, Any]) -> None:
        context, where, alert_id = self.context, (message.device, message.stay), body["id"]
        queued = Change(body, body["recorded_at"]) if message.channel == "alerts" else None
        alert = await look_up_alert(context, *where, alert_id, queued)
        stay = await look_up_stay(context, *where, body["recorded_at"])
        if alert is None or stay.is_erased:
            return
        if alert.changes[0].alert["severity"] != "technical":
            await self._reports.note(stay, alert.changes[0].unix_s, body["recorded_at"])
        wearer = wearer_of(context, stay)
        resources = await asyncio.to_thread(alert_resources, *alert, wearer)
        if body["run"] != self._run_id:  # the run that stored it may have been sending it
            self._unanswered.add(alert_id)
        try:
            await self._client.post(transaction(resources, wearer))
        except Unanswered:
            self._unanswered.add(alert_id)
            raise
        if alert_id in self._unanswered and (alert.has_changed or not queued):
            self._unanswered.remove(alert_id)
            self._resend_later(message, body)

    def _resend_later(self, message: Outbound, body: dict[str, Any]) -> None:
        """A server may yet apply an unanswered request, and so put an older state back."""
        payload = to_json({key: body[key] for key in ("id", "recorded_at")} | {"run": self._run_id})
        resend = Outbound(message.device, "refreshes", payload, stay=message.stay)
        assert self._backlog is not None
        for wait_s in _RESEND_AFTER_S:
            asyncio.get_running_loop().call_later(wait_s, self._backlog.add, resend)
