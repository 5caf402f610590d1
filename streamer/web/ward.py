"""The ward overview's feed: a short row for each device, in the order in which they last changed.

A page asks for the rows that have changed since its last request. So nothing is ever queued for
a browser, and a slow browser just misses some intermediate states.
"""

import time
from operator import attrgetter
from typing import Any

from aiohttp import web

from streamer.protocol.events import OLD_SIGNAL_S, to_json
from streamer.service.api import ServiceApi
from streamer.service.summary import DeviceSummary
from streamer.web.replies import page_of, page_size

_SHOWN = ("time", "end_s", "heart_rate_bpm", "quality", "score", "positive")
_GRACE_S = 5.0


class WardRoutes:
    """The route `/api/ward`. Each row is built once, and cached until its device changes."""

    def __init__(self, api: ServiceApi, hop_s: float) -> None:
        self._api = api
        self._hop_s = hop_s
        self._rows: dict[str, tuple[str, str]] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/ward", self._changes)]

    async def _changes(self, request: web.Request) -> web.Response:
        (epoch, summaries), limit = await self._api.devices(), page_size(request)
        cursor_epoch, _, digits = request.query.get("cursor", "").partition("-")
        is_resumed = cursor_epoch == epoch and digits.isdecimal() and len(digits) < 20
        since = int(digits) if is_resumed else 0
        changed = [summary for summary in summaries.values() if summary.version > since]
        changed.sort(key=attrgetter("version"))
        rows = [self._row(epoch, summary) for summary in changed[: limit + 1]]
        if len(self._rows) > len(summaries):
            self._rows = {device: row for device, row in self._rows.items() if device in summaries}
        return page_of(
            "rows",
            rows,
            limit,
            resume=rows[:limit][-1][0] if rows else f"{epoch}-{since}",
            from_start=not since,
            total=sum(1 for summary in summaries.values() if summary.version),
            now=round(time.time(), 3),
            hop_s=self._hop_s,
            stale_after_s=2 * self._hop_s + _GRACE_S,
            old_after_s=OLD_SIGNAL_S,
            problem=self._api.problem,
        )

    def _row(self, epoch: str, summary: DeviceSummary) -> tuple[str, str]:
        cursor, row = f"{epoch}-{summary.version}", self._rows.get(summary.device)
        if row is None or row[0] != cursor:
            row = self._rows[summary.device] = cursor, to_json(_make_row(summary))
        return row


def _make_row(summary: DeviceSummary) -> dict[str, Any]:
    status = summary.parsed_status()
    latest = status["latest"]
    return {
        "device": summary.device,
        "patient": summary.patient,
        "stay": summary.stay,
        "online": status["online"],
        "lag_s": status.get("lag_s"),
        "battery_pc": status.get("battery_pc"),
        "latest": latest and _shorten(latest, summary.result_at or summary.last_message_at),
        "alerts": status["alerts"],
        "unseen": summary.unseen,
    }


def _shorten(result: dict[str, Any], arrived: float) -> dict[str, Any]:
    changes = result["st_change_uv"]
    lead = max(changes, key=lambda name: abs(changes[name] or 0), default=None)
    return {
        **{key: result[key] for key in _SHOWN},
        "rhythm": result.get("rhythm"),  # a result that an earlier version stored has none
        "coverage": result.get("coverage"),
        "arrived": round(arrived, 3),
        "st_lead": lead,
        "st_change_uv": changes.get(lead),
    }
