"""The cluster's history: its tables and the alerts' evidence, which every instance can read."""

import asyncio
import hashlib
import json
import secrets
from collections import Counter, deque
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from streamer.protocol.events import parse_time
from streamer.protocol.fields import INT64_MAX
from streamer.protocol.topics import is_device_id
from streamer.service.backends.jetstream.client import JetStream, Message
from streamer.service.messages import HistoryRow, NewRow, Table
from streamer.service.metrics import DamagedItem
from streamer.service.store import (
    AlertHistory,
    OnDamage,
    is_intact_message,
    names_patient,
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
    """A `History` in streams, whose own limits delete what is old.

    It is written before the device's record. If the owner dies in between, the next owner writes
    the same messages again, and JetStream drops them by their ids if that is within two minutes.
    """

    def __init__(self, js: JetStream, on_damage: OnDamage) -> None:
        self._js = js
        self._on_damage = on_damage
        self._known_damage: set[tuple[str, int]] = set()

    async def write(self, results: Sequence[WorkResult]) -> None:
        # The bytes of a message that is merely replaced would be out of an erasure's reach.
        await self.erase_evidence([each.alert_id for r in results for each in r.evidence])
        for row in (row for result in results for row in result.rows):  # their order matters
            await self._append(row, f"{row.table}/{row.cause}" if row.cause else None)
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
            async for message in self._js.scan_to_end(table, wanted, end - span, span):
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
        changes = self._js.scan_to_end("alerts", wanted, 1, _MAX_ALERT_CHANGES)
        rows = [self._as_row(message) async for message in changes]
        return AlertHistory(list(filter(None, rows)), await self._read_evidence(alert_id))

    async def append(self, rows: Sequence[NewRow]) -> None:
        for row in rows:
            await self._append(row, None)

    async def erase_rows(self, table: Table, ids: Collection[int]) -> None:
        for seq in ids:
            await self._js.erase(table, seq)

    async def erase_stay(self, table: Table, device: str, stay: int) -> None:
        """A purge overwrites nothing, so this is for rows that hold no text of the patient's."""
        wanted = self._js.names.subject(table, device, stay, *["*"] * (table == "alerts"))
        await self._js.api("STREAM.PURGE", table, {"filter": wanted})

    async def erase_evidence(self, alert_ids: Collection[str]) -> None:
        async def erase(stream: str, alert_id: str) -> None:
            subject = self._js.names.subject(stream, alert_id)
            if message := await self._js.get(stream, last_by_subj=subject):
                await self._js.erase(stream, message.seq)

        wanted = [(stream, each) for each in alert_ids for stream in _EVIDENCE_STREAMS.values()]
        for start in range(0, len(wanted), _WRITES_AT_ONCE):
            await asyncio.gather(
                *(erase(*each) for each in wanted[start : start + _WRITES_AT_ONCE])
            )

    async def find_evidence(self, patient: str) -> list[str]:
        """Only evidence that is older than the list of stays, or than the oldest row of `alerts`,
        is read. All of it could be a gigabyte."""
        js, found = self._js, []
        stays, alerts = [await js.api("STREAM.INFO", each) for each in ("stays", "alerts")]
        has_rows = alerts["state"]["messages"]
        oldest_row_at = parse_time(alerts["state"]["first_ts"]) if has_rows else INT64_MAX
        listed_since = max(parse_time(stays["created"]), oldest_row_at + 1)
        for stream in _EVIDENCE_STREAMS.values():
            async for message in js.scan_to_end(stream, js.names.subject(stream, "*"), 1):
                if message.at > listed_since:
                    break
                if names_patient(message.payload, patient):
                    found.append(message.subject.rpartition(".")[2])
        return found

    async def _append(self, row: NewRow, message_id: str | None) -> None:
        subject = self._js.names.subject(row.table, row.device, row.stay)
        await self._js.publish(subject, row.message.encode(), message_id or secrets.token_hex(8))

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
