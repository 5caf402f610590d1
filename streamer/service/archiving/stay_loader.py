"""Putting a `StoredStay` together, from a device's snapshot, the archive and the history."""

import asyncio
import json
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from streamer.archive.errors import ArchiveError
from streamer.archive.spans import Span
from streamer.protocol.control import Profile
from streamer.protocol.events import DAY_S, parse_time
from streamer.service.archiving.history_rows import pages_before
from streamer.service.archiving.stay_records import StoredStay
from streamer.service.config import ServiceConfig
from streamer.service.errors import Unavailable
from streamer.service.messages import HistoryRow
from streamer.service.metrics import Metrics
from streamer.service.rows import ReadPage
from streamer.service.worker.archiving.requests import DeviceSnapshot
from streamer.service.worker.stays import Stay

_T = TypeVar("_T")

_STORED_LATER_S = 60.0  # a result may be stored this long after its frame arrived, as a rule
_MARGIN_S = 600.0


class StayLoader:
    """Every method that reads may raise `Unavailable`."""

    def __init__(self, config: ServiceConfig, metrics: Metrics, history: ReadPage) -> None:
        self._archive = config.archive
        self._metrics = metrics
        self._history = history

    def open(
        self, device: str, number: int | None, span: Span, snapshot: DeviceSnapshot
    ) -> StoredStay | None:
        """Return a stay, by default the present one, with nothing from the history. Return None
        if the device has had no such stay, or it is erased."""
        stay = snapshot.stays[-1] if number is None else snapshot.stay(number)
        if stay is None and number is not None and number < snapshot.stays[0].number:
            stay = Stay(number=number, began_at=0.0, profile=Profile())
        if stay is None or stay.is_erased:
            return None
        if self._archive is None:
            return StoredStay(device, stay, span, None, snapshot)
        expired_at = time.time() - self._archive.keep_days * DAY_S
        return StoredStay(device, stay, span, self._archive.location, snapshot, expired_at)

    async def with_results(self, stored: StoredStay) -> StoredStay:
        """Add the history's rows from before the archive had them."""
        before_at = await self.read(stored, stored.archived_since) + _STORED_LATER_S
        rows: list[HistoryRow] = []
        where = stored.device, stored.stay.number, before_at
        async for page in pages_before(self._history, "history", *where):
            rows += await asyncio.to_thread(_near, page, stored.span)
        return replace(stored, rows=rows[::-1])

    async def add_alerts(self, stored: StoredStay) -> None:
        pages = pages_before(self._history, "alerts", stored.device, stored.stay.number, math.inf)
        stored.alert_rows = [row async for page in pages for row in page][::-1]

    async def read(self, stored: StoredStay, function: Callable[[], _T]) -> _T:
        """Call a function that reads the stay's archive."""
        try:
            return await asyncio.to_thread(function)
        except ArchiveError as error:
            raise Unavailable(str(error)) from None
        finally:
            while stored.damaged:
                self._metrics.report_damaged_file(stored.damaged.pop())


def _near(rows: list[HistoryRow], span: Span) -> list[HistoryRow]:
    """Leave out the rows that are plainly outside a span."""

    def is_near(message: dict[str, Any]) -> bool:
        if span.session is not None:
            return bool(message["session"] == span.session)
        end_s = parse_time(message["time"]) if message["time"] else None
        return end_s is None or span.overlaps(end_s - _MARGIN_S, end_s + _MARGIN_S)

    return [row for row in rows if is_near(json.loads(row.message))]
