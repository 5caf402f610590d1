"""The JSON routes about alerts, and the files of their strips."""

import asyncio
import json

from aiohttp import web

from streamer.protocol.events import format_time
from streamer.protocol.fields import INT64_MAX
from streamer.service.api import Desk, Unknown
from streamer.views.encoding import as_json, unpack
from streamer.web.downloads import as_edf, as_wfdb
from streamer.web.replies import number, page_of, page_size

_ID = "{alert:[0-9A-Za-z_-]{1,64}}"


class Alerts:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/alerts", self._list),
            web.get(f"/api/alerts/{_ID}", self._alert),
            web.get(f"/api/alerts/{_ID}/{{strip:[a-z]+}}.{{form:edf|zip}}", self._download),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        limit, before = page_size(request), number(request, "cursor", INT64_MAX, INT64_MAX)
        equal: dict[str, str | int] = {}
        if (device := request.query.get("device")) is not None:
            equal["device"] = ascii(device)[1:-1]
        if "stay" in request.query:
            equal["stay"] = number(request, "stay", 0, INT64_MAX, least=0)
        rows = await self._desk.read("alerts", before, limit + 1, **equal)
        recorded = [format_time(at * 1e6) for _, at, _ in rows[:limit]]
        messages = [(str(row), message) for row, _, message in rows]
        return page_of("alerts", messages, limit, recorded=recorded)

    async def _alert(self, request: web.Request) -> web.Response:
        rows, packed = await self._desk.alert(request.match_info["alert"])
        changes = [
            {"recorded": format_time(at * 1e6), "stay": stay, "alert": json.loads(message)}
            for at, stay, message in rows
        ]
        exhibit = packed and unpack(packed)
        return web.json_response(text=as_json({"changes": changes, "exhibit": exhibit}))

    async def _download(self, request: web.Request) -> web.Response:
        alert, which, form = (request.match_info[key] for key in ("alert", "strip", "form"))
        _, packed = await self._desk.alert(alert)
        strips = unpack(packed)["strips"] if packed else {}
        if which not in strips:
            raise Unknown(f"the strips that this alert has are: {', '.join(strips) or 'none'}")
        name = f"alert-{alert}-{which}"
        body = await asyncio.to_thread(as_edf if form == "edf" else as_wfdb, strips[which], name)
        return web.Response(
            body=body,
            content_type="application/zip" if form == "zip" else "application/octet-stream",
            headers={"Content-Disposition": f'attachment; filename="{name}.{form}"'},
        )
