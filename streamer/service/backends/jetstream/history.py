"""History, alerts and their exhibits, in streams that every instance can read."""

import asyncio
import json
from collections import Counter, deque
from collections.abc import Sequence

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.messages import WEBHOOK
from streamer.service.store import Table
from streamer.service.worker.work import Outcome

_WRITES_AT_ONCE = 128
_WIDENING = 8
_STRIPS = {True: "strips", False: "technical_strips"}


class Archive:
    """It is written ahead of the state. If the owner dies in between, its successor writes the
    same again, and JetStream knows that by its key for two minutes."""

    def __init__(self, js: JetStream) -> None:
        self._js = js

    async def keep(self, outcomes: Sequence[Outcome]) -> None:
        writes, subject = [], self._js.names.subject
        for outcome in outcomes:
            numbers: Counter[int] = Counter()
            for report, stay in outcome.reports:
                if report.channel == WEBHOOK:
                    continue
                numbers[report.cause] += 1
                table, where = "history", [report.device, stay]
                if report.channel == "alerts":
                    table, where = "alerts", [*where, json.loads(report.payload)["id"]]
                key = f"{report.cause}/{numbers[report.cause]}"
                writes.append((subject(table, *where), report.payload.encode(), key))
            for alert, is_clinical, packed in outcome.exhibits:
                writes.append((subject(_STRIPS[is_clinical], alert), packed, ""))
        for start in range(0, len(writes), _WRITES_AT_ONCE):
            some = writes[start : start + _WRITES_AT_ONCE]
            await asyncio.gather(*(self._js.publish(*write) for write in some))

    async def read(
        self, table: Table, before: int, limit: int, /, **equal: str | int
    ) -> list[tuple[int, float, str]]:
        """A stream can be read only forwards, so this looks ever further back."""
        device, stay = str(equal.get("device", "*")), equal.get("stay", "*")
        if "device" in equal and not is_device_id(device):
            return []
        wanted = self._js.names.subject(table, device, stay, *["*"] * (table == "alerts"))
        state = (await self._js.ask("STREAM.INFO", table))["state"]
        end, span, found = min(before, state["last_seq"] + 1), limit, list[Message]()
        while len(found) < limit and end > max(1, state["first_seq"]):
            newest: deque[Message] = deque(maxlen=limit - len(found))
            async for message in self._js.scan(table, wanted, end - span, span):
                if message.seq >= end:
                    break
                newest.append(message)
            found += reversed(newest)
            end, span = end - span, span * _WIDENING
        return [(each.seq, each.at, each.payload.decode()) for each in found]

    async def find_alert(self, alert: str) -> tuple[list[tuple[float, int, str]], bytes | None]:
        js, exhibit = self._js, None
        changes = [
            (each.at, int(each.subject.split(".")[-2]), each.payload.decode())
            async for each in js.scan("alerts", js.names.subject("alerts", "*.*", alert), 1, 100)
        ]
        for job in _STRIPS.values():
            exhibit = exhibit or await js.get(job, last_by_subj=js.names.subject(job, alert))
        return changes, exhibit.payload if exhibit else None
