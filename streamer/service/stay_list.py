"""The list of stays: who wore which device, and on which ward. It outlasts devices' checkpoints.

It is a table of the history to which rows are only added, until an erasure deletes those with a
name. A row is one of these JSON objects, and a later row about a stay replaces an earlier one:

    {"stay": 7, "patient": "P-1", "age": 61, "sex": "f", "ward": "CCU"}
    {"stay": 7, "is_erased": true, "ward": "CCU", "until": null}
    {"forgotten_at": 1767225600.0}

A device that has been forgotten starts at stay 0 again if it returns. So the stays before a
`forgotten_at` row have that time as their `until`, and those after it as their `since`.
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress

import msgspec
from msgspec.structs import replace

from streamer.protocol.events import to_json
from streamer.protocol.fields import REFUSALS
from streamer.service.messages import HistoryRow, NewRow
from streamer.service.rows import ReadPage, newest_first

_STORED_LATER_S = 5.0  # the alerts that end when a device is forgotten are stored just after that


class StayRecord(msgspec.Struct, frozen=True, kw_only=True):
    """One stay. `named_rows` are the ids of the list's rows that hold the patient's details."""

    device: str
    stay: int
    patient: str | None = None
    age: float | None = None
    sex: str | None = None
    utc_offset_min: float | None = None
    ward: str | None = None
    is_erased: bool = False
    since: float = 0.0
    until: float | None = None
    named_rows: tuple[int, ...] = ()

    @property
    def is_only_use_of_number(self) -> bool:
        return not self.since and self.until is None

    def covers(self, at: float) -> bool:
        """Tell whether what was stored under this stay's number at a Unix time belongs to it."""
        return self.since <= at and (self.until is None or at <= self.until + _STORED_LATER_S)

    def erased(self) -> "StayRecord":
        return replace(self, patient=None, age=None, sex=None, utc_offset_min=None, is_erased=True)

    def to_row(self) -> NewRow:
        details = ("patient", "age", "sex", "utc_offset_min")
        keys = ("is_erased", "until") if self.is_erased else details
        message = {key: getattr(self, key) for key in ("stay", *keys, "ward")}
        return NewRow("stays", self.device, self.stay, to_json(message | {"device": self.device}))


def forgotten_row(device: str, at: float) -> NewRow:
    return NewRow("stays", device, 0, to_json({"forgotten_at": at}))


def find_stay(
    records: Sequence[StayRecord], number: int, at: float | None = None
) -> StayRecord | None:
    """Return the stay that had this number at a Unix time, or else has it now."""
    for record in reversed(records):
        if record.stay == number and (record.until is None if at is None else record.covers(at)):
            return record
    return None


class StayList:
    """Reads the list. A stay with neither a patient nor a ward is not in it."""

    def __init__(self, read: ReadPage) -> None:
        self._read = read

    async def of_device(self, device: str) -> list[StayRecord]:
        """Return a device's stays, oldest first."""
        rows = [row async for row in newest_first(self._read, "stays", device)]
        return _fold(device, reversed(rows))

    async def of_patient(self, patient: str) -> list[StayRecord]:
        """This reads the whole list."""
        messages = (
            json.loads(row.message) async for row in newest_first(self._read, "stays", None)
        )
        devices = {str(m.get("device")) async for m in messages if m.get("patient") == patient}
        records = [record for device in sorted(devices) for record in await self.of_device(device)]
        return [record for record in records if record.patient == patient]


def _fold(device: str, rows: Iterable[HistoryRow]) -> list[StayRecord]:
    records: dict[tuple[int, float | None], StayRecord] = {}
    starts: dict[float | None, float] = {None: 0.0}  # each `since`, by its `until`
    for row in rows:
        message = json.loads(row.message)
        if isinstance(at := message.get("forgotten_at"), float):
            starts[at], starts[None] = starts.get(at, starts[None]), at
            ended = (replace(each, until=each.until or at) for each in records.values())
            records = {(each.stay, each.until): each for each in ended}
            continue
        with suppress(*REFUSALS):
            new = msgspec.convert(message | {"device": device}, StayRecord)
            old = records.get(key := (new.stay, new.until))
            named = (old.named_rows if old else ()) + (row.id,) * (not new.is_erased)
            new = replace(new, since=starts.get(new.until, 0.0), named_rows=named)
            records[key] = new.erased() if old and old.is_erased else new
    return list(records.values())
