"""The ward's feed: a short row for each device, in the order of their last changes.

A page asks for what has changed since it last asked. So nothing is ever queued for a browser, and
a slow one only sees fewer of the steps in between.
"""

import json
import time
from operator import attrgetter
from typing import Any

from aiohttp import web

from streamer.protocol.events import to_json
from streamer.service.api import Desk
from streamer.service.scheduling.queue import Lane
from streamer.web.replies import page_of, page_size

_SHOWN = ("time", "end_s", "heart_rate_bpm", "quality", "score", "positive")
_GRACE_S = 5.0


class Ward:
    """A row is made when it is first asked for, and serves every page until the next change."""

    def __init__(self, desk: Desk, hop_s: float) -> None:
        self._desk = desk
        self._hop_s = hop_s
        self._rows: dict[str, tuple[str, str]] = {}

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/api/ward", self._changes)]

    async def _changes(self, request: web.Request) -> web.Response:
        (run, lanes), limit = await self._desk.fleet(), page_size(request)
        theirs, _, digits = request.query.get("cursor", "").partition("-")
        is_resumed = theirs == run and digits.isdecimal() and len(digits) < 20
        since = int(digits) if is_resumed else 0
        changed = [lane for lane in lanes.values() if lane.version > since]
        changed.sort(key=attrgetter("version"))
        rows = [self._row(run, lane) for lane in changed[: limit + 1]]
        if len(self._rows) > len(lanes):
            self._rows = {device: row for device, row in self._rows.items() if device in lanes}
        return page_of(
            "rows",
            rows,
            limit,
            resume=rows[:limit][-1][0] if rows else f"{run}-{since}",
            from_start=not since,
            total=sum(1 for lane in lanes.values() if lane.version),
            now=round(time.time(), 3),
            hop_s=self._hop_s,
            stale_after_s=2 * self._hop_s + _GRACE_S,
            problem=self._desk.problem,
        )

    def _row(self, run: str, lane: Lane) -> tuple[str, str]:
        cursor, row = f"{run}-{lane.version}", self._rows.get(lane.device)
        if row is None or row[0] != cursor:
            row = self._rows[lane.device] = cursor, to_json(_summarise(lane))
        return row


def _summarise(lane: Lane) -> dict[str, Any]:
    status, standing = json.loads(lane.status or "{}"), lane.standing
    latest = status.get("latest")
    return {
        "device": lane.device,
        "patient": standing.patient,
        "stay": standing.stay,
        "online": status.get("online", False),
        "latest": latest and _shorten(latest, standing.result_at or standing.heard_at),
        "alerts": status.get("alerts", []),
        "unseen": standing.unseen,
    }


def _shorten(result: dict[str, Any], arrived: float) -> dict[str, Any]:
    changes = result["st_change_uv"]
    lead = max(changes, key=lambda name: abs(changes[name] or 0), default=None)
    return {
        **{key: result[key] for key in _SHOWN},
        "arrived": round(arrived, 3),
        "st_lead": lead,
        "st_change_uv": changes.get(lead),
    }
