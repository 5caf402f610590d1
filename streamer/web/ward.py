"""The ward overview's feed: a short row for each device, in the order in which they last changed.

A page asks for the rows that have changed since its last request. So nothing is ever queued for
a browser, and a slow browser just misses some intermediate states.
"""

import time
import zlib
from operator import attrgetter

from aiohttp import web

from streamer.config.users import Role
from streamer.monitor.settings import Settings
from streamer.protocol.events import OLD_SIGNAL_S
from streamer.service.api import ServiceApi
from streamer.service.summary import DeviceSummary
from streamer.web.access.routes import CALLER, Route
from streamer.web.replies import page_of, page_size
from streamer.web.ward_rows import make_row

_GRACE_S = 5.0


class WardRoutes:
    """The route `/api/ward`. Each row is built once, and cached until its device changes."""

    def __init__(self, api: ServiceApi, settings: Settings) -> None:
        self._api = api
        self._hop_s = settings.hop_s
        self._default_limits = {
            "min_rate_bpm": settings.min_rate_bpm,
            "max_rate_bpm": settings.max_rate_bpm,
        }
        self._epoch = ""
        self._rows: dict[str, tuple[int, str]] = {}

    def routes(self) -> list[Route]:
        return [Route("GET", "/api/ward", self._changes, Role.viewer, "filtered")]

    async def _changes(self, request: web.Request) -> web.Response:
        (epoch, everyone), limit = await self._api.devices(), page_size(request)
        summaries, caller, behind = everyone, request[CALLER], self._api.behind
        if len(self._rows) > len(everyone):
            self._rows = {device: row for device, row in self._rows.items() if device in everyone}
        if epoch != self._epoch:
            self._epoch, self._rows = epoch, {}
        if wards := caller.user.wards:
            seen = set(filter(caller.user.sees, {each.ward for each in everyone.values()}))
            summaries = {device: each for device, each in everyone.items() if each.ward in seen}
            behind = behind and behind.only(summaries.__contains__)
            epoch += f"{zlib.crc32(ascii(wards).encode()):08x}"  # other wards need a new start
        cursor_epoch, _, digits = request.query.get("cursor", "").partition("-")
        is_resumed = cursor_epoch == epoch and digits.isdecimal() and len(digits) < 20
        since = int(digits) if is_resumed else 0
        changed = [summary for summary in summaries.values() if summary.version > since]
        changed.sort(key=attrgetter("version"))
        rows = [(f"{epoch}-{each.version}", self._row(each)) for each in changed[: limit + 1]]
        return page_of(
            "rows",
            rows,
            limit,
            resume=rows[:limit][-1][0] if rows else f"{epoch}-{since}",
            from_start=not since,
            total=len([summary for summary in summaries.values() if summary.version]),
            now=round(time.time(), 3),
            hop_s=self._hop_s,
            stale_after_s=2 * self._hop_s + _GRACE_S,
            old_after_s=OLD_SIGNAL_S,
            default_limits=self._default_limits,
            problem=self._api.problem,
            behind=behind and behind.headline() | {"delays_s": behind.delays_s},
            user=caller.describe(),
        )

    def _row(self, summary: DeviceSummary) -> str:
        row = self._rows.get(summary.device)
        if row is None or row[0] != summary.version:
            row = self._rows[summary.device] = summary.version, make_row(summary)
        return row[1]
