"""The service API for looking back: a stay's ECG, its results, and what is made of them."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from streamer.archive.errors import ArchiveError
from streamer.archive.spans import ALWAYS, Span
from streamer.dsp.windows import WINDOW_S
from streamer.protocol.events import DAY_S
from streamer.service.api import NotFound, ServiceApi
from streamer.service.archiving.stay_loader import StayLoader
from streamer.service.archiving.stay_records import StoredStay
from streamer.service.errors import BackgroundFailure, Unavailable
from streamer.service.service import Service
from streamer.service.worker.archiving.requests import DeviceSnapshot
from streamer.views.stay import Excerpt, StayRecords

_T = TypeVar("_T")

_MOST_WAITING_CALLS = 8


class Review:
    """Every method may raise `NotFound` and `Unavailable`. A `stay` of None is the present one."""

    def __init__(self, service: Service, api: ServiceApi) -> None:
        self._service = service
        self._api = api
        self._loader = StayLoader(service.config, service.metrics, api.history)

    async def stays(self, device: str) -> list[dict[str, Any]]:
        snapshot, rows = await self._api.snapshot(device), []
        for stay in snapshot.stays:
            if (stored := self._loader.open(device, stay.number, ALWAYS, snapshot)) is None:
                continue
            from_s, to_s = await self.read(stored, stored.extent) or (None, None)
            rows.append(
                {
                    "stay": stay.number,
                    "patient": stored.patient,
                    "ward": stay.ward,
                    "utc_offset_min": stored.utc_offset_min,
                    "from_unix_s": from_s,
                    "to_unix_s": to_s,
                    "is_present": stay is snapshot.stays[-1],
                }
            )
        return rows

    async def open_stay(self, device: str, number: int | None, span: Span) -> StoredStay:
        """Return a stay with what the archive has of it, and nothing from the history."""
        snapshot = await self._api.snapshot(device)
        stored = self._loader.open(device, number, _as_reported(span, snapshot), snapshot)
        if stored is None:
            raise NotFound("this device has had no such stay")
        return stored

    async def may_have_older_results(self) -> bool:
        """Tell whether the archive takes results, and the history has deleted its first one."""
        config = self._service.config
        if not (config.archive and config.archives_results):
            return False
        return not await self._api.history("history", 2, 1, None, None)

    async def ecg(self, device: str, stay: int | None, span: Span) -> tuple[StoredStay, Excerpt]:
        """Raises `SpanError` too. Use `read` for the excerpt's blocks."""
        stored = await self.open_stay(device, stay, span)
        if stored.location is None:
            raise NotFound("this service keeps no ECG: it needs --state, or in a cluster --archive")
        excerpt = await self.read(stored, stored.excerpt)
        if excerpt is None:
            raise NotFound(f"no ECG of this {'session' if span.session else 'stay'} is kept")
        return stored, excerpt

    async def results(self, device: str, stay: int | None, span: Span) -> StoredStay:
        """Return a stay that can give its results and HRV messages. Use `read` for them."""
        stored = await self.open_stay(device, stay, span)
        return await self._loader.with_results(stored)

    async def derive(
        self,
        device: str,
        stay: int | None,
        span: Span | None,
        function: Callable[[StayRecords], _T],
    ) -> _T:
        """Return what a function makes of a span, by default the last 24 hours. It runs in another
        process, so it must be one that can be pickled."""
        stored = await self.results(device, stay, span or ALWAYS)
        if span is None:
            stored = replace(stored, span=await self.read(stored, partial(_last_day, stored)))
        if await self.read(stored, lambda: stored.span_origin_s) is None:
            raise NotFound("nothing of this session is kept")
        await self._loader.add_alerts(stored)
        pipeline = self._service.pipeline
        if pipeline is None or pipeline.reviewing.waiting_calls >= _MOST_WAITING_CALLS:
            raise Unavailable(self._service.problem or "too many reports are being asked for")
        try:
            return await pipeline.reviewing.call(partial(function, stored))
        except ArchiveError as error:
            raise Unavailable(str(error)) from None
        except BackgroundFailure:
            raise Unavailable("that could not be made; the service's log has the cause") from None

    async def read(self, stored: StoredStay, function: Callable[[], _T]) -> _T:
        """Call a function that reads the stay's archive."""
        return await self._loader.read(stored, function)


def _as_reported(span: Span, snapshot: DeviceSnapshot) -> Span:
    """A short session that was joined to another is stored as a part of that one."""
    place = snapshot.sessions.get(span.session or "")
    if place is None or not place.offset_s:
        return span
    return Span(span.from_s + place.offset_s, span.to_s + place.offset_s, place.name)


def _last_day(stored: StoredStay) -> Span:
    """It ends now, unless the stay's signal is dated later, or over a day earlier. It begins no
    earlier than the stay's signal."""
    now, times_s = time.time(), list(stored.extent() or ())
    oldest, newest = (
        next(replace(stored, location=None).messages(each), None) for each in (False, True)
    )
    times_s += [oldest.clock_s - WINDOW_S, newest.clock_s] if oldest and newest else []
    first_s, last_s = min(times_s, default=now - DAY_S), max(times_s, default=now)
    is_present = stored.stay is stored.snapshot.stays[-1]
    to_s = now if is_present and now - DAY_S < last_s < now else last_s
    return Span(max(first_s, to_s - DAY_S), to_s)
