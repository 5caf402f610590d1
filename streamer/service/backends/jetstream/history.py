"""The cluster's history: published messages and alert evidence, which every instance can read."""

import asyncio
import hashlib
import json
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.metrics import DamagedItem
from streamer.service.store import (
    AlertHistory,
    HistoryRow,
    OnDamage,
    Table,
    is_intact_message,
    unpack_evidence,
)
from streamer.service.worker.work import WorkResult
from streamer.views.encoding import View

_WRITES_AT_ONCE = 128
_MAX_ALERT_CHANGES = 100
_SPAN_GROWTH = 8
_EVIDENCE_STREAMS = {True: "strips", False: "technical_strips"}  # by whether it is clinical


class _Write(NamedTuple):
    subject: str
    payload: bytes
    message_id: str | None


class JetStreamHistory:
    """A `History` in four streams, whose own limits delete what is old.

    It is written before the device's record. If the owner dies in between, the next owner writes
    the same messages again, and JetStream drops them by their ids if that is within two minutes.
    """

    def __init__(self, js: JetStream, on_damage: OnDamage) -> None:
        self._js = js
        self._on_damage = on_damage
        self._known_damage: set[tuple[str, int]] = set()

    async def write(self, results: Sequence[WorkResult]) -> None:
        writes = [write for result in results for write in self._writes_of(result)]
        for start in range(0, len(writes), _WRITES_AT_ONCE):
            some = writes[start : start + _WRITES_AT_ONCE]
            await asyncio.gather(*(self._js.publish(*write) for write in some))

    async def read(
        self, table: Table, before: int, limit: int, device: str | None, stay: int | None
    ) -> list[HistoryRow]:
        """A stream can be read only forwards, so this reads growing spans, from the end back."""
        if device is not None and not is_device_id(device):
            return []
        parts = [device or "*", "*" if stay is None else stay, *["*"] * (table == "alerts")]
        wanted = self._js.names.subject(table, *parts)
        state = (await self._js.api("STREAM.INFO", table))["state"]
        end, span, found = min(before, state["last_seq"] + 1), limit, list[HistoryRow]()
        while len(found) < limit and end > max(1, state["first_seq"]):
            newest: deque[Message] = deque(maxlen=limit - len(found))
            async for message in self._js.scan(table, wanted, end - span, span):
                if message.seq >= end:
                    break
                newest.append(message)
            rows = list(filter(None, map(self._as_row, reversed(newest))))
            found += rows
            # If damaged rows have left the page short, the rest of this span is needed after all.
            end = newest[0].seq if len(rows) < len(newest) else end - span
            span *= _SPAN_GROWTH
        return found

    async def find_alert(self, alert_id: str) -> AlertHistory:
        wanted = self._js.names.subject("alerts", "*", "*", alert_id)
        rows = [
            self._as_row(m) async for m in self._js.scan("alerts", wanted, 1, _MAX_ALERT_CHANGES)
        ]
        return AlertHistory(list(filter(None, rows)), await self._read_evidence(alert_id))

    def _writes_of(self, result: WorkResult) -> Iterator[_Write]:
        subject, numbers = self._js.names.subject, Counter[int]()
        for message in result.messages:
            payload, where = message.payload.encode(), (message.device, message.stay)
            numbers[message.cause] += 1
            if message.channel == "late_results":  # no entry has caused it
                digest = hashlib.sha256(payload).hexdigest()[:32]
                yield _Write(subject("history", *where), payload, digest)
            elif message.channel == "alerts":
                # An alert's id here cannot be its position: a replay omits the results before it.
                digest = hashlib.sha256(payload).hexdigest()[:32]
                yield _Write(subject("alerts", *where, json.loads(payload)["id"]), payload, digest)
            else:
                position = f"{message.cause}/{numbers[message.cause]}"
                yield _Write(subject("history", *where), payload, position)
        for alert_id, is_clinical, packed in result.evidence:
            yield _Write(subject(_EVIDENCE_STREAMS[is_clinical], alert_id), packed, None)

    async def _read_evidence(self, alert_id: str) -> View | None:
        for stream in _EVIDENCE_STREAMS.values():
            subject = self._js.names.subject(stream, alert_id)
            if message := await self._js.get(stream, last_by_subj=subject):
                if (evidence := unpack_evidence(message.payload)) is None:
                    self._report_once("alert_evidence", message)
                return evidence
        return None

    def _as_row(self, message: Message) -> HistoryRow | None:
        text, stay = message.payload.decode(errors="replace"), message.subject.split(".")[3]
        if is_intact_message(text) and stay.isdecimal():
            return HistoryRow(message.seq, message.at, int(stay), text)
        self._report_once("history_row", message)
        return None

    def _report_once(self, item: DamagedItem, message: Message) -> None:
        """The message stays in its stream until that deletes it."""
        stream = message.subject.split(".")[1]
        if (stream, message.seq) not in self._known_damage:
            self._known_damage.add((stream, message.seq))
            name = self._js.names.stream(stream)
            self._on_damage(item, f"message {message.seq} of {name} is left out")
