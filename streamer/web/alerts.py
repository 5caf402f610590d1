"""The JSON routes about alerts, and the files of their strips."""

import asyncio
import json

from aiohttp import web

from streamer.protocol.events import format_time
from streamer.protocol.fields import INT64_MAX
from streamer.service.api import NotFound, ServiceApi
from streamer.views.encoding import as_json
from streamer.web.downloads import as_edf, as_wfdb
from streamer.web.replies import number, page_of, page_size
from streamer.web.spans import stay_of

_ID = "{alert:[0-9A-Za-z_-]{1,64}}"


class AlertRoutes:
    """The routes under `/api/alerts`."""

    def __init__(self, api: ServiceApi) -> None:
        self._api = api

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/alerts", self._list),
            web.get(f"/api/alerts/{_ID}", self._alert),
            web.get(f"/api/alerts/{_ID}/{{strip:[a-z]+}}.{{form:edf|zip}}", self._download),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        limit, before = page_size(request), number(request, "cursor", INT64_MAX, INT64_MAX)
        device, stay = None, stay_of(request)
        if "device" in request.query:
            device = ascii(request.query["device"])[1:-1]  # SQLite refuses invalid Unicode
        rows = await self._api.history("alerts", before, limit + 1, device, stay)
        recorded = [format_time(row.at * 1e6) for row in rows[:limit]]
        messages = [(str(row.id), row.message) for row in rows]
        return page_of("alerts", messages, limit, recorded=recorded)

    async def _alert(self, request: web.Request) -> web.Response:
        rows, evidence = await self._api.alert(request.match_info["alert"])
        changes = [
            {"recorded": format_time(at * 1e6), "stay": stay, "alert": json.loads(message)}
            for _, at, stay, message in rows
        ]
        return web.json_response(text=as_json({"changes": changes, "exhibit": evidence}))

    async def _download(self, request: web.Request) -> web.Response:
        alert, which, form = (request.match_info[key] for key in ("alert", "strip", "form"))
        evidence = (await self._api.alert(alert)).evidence
        strips = evidence["strips"] if evidence else {}
        if which not in strips:
            raise NotFound(f"the strips that this alert has are: {', '.join(strips) or 'none'}")
        name = f"alert-{alert}-{which}"
        body = await asyncio.to_thread(as_edf if form == "edf" else as_wfdb, strips[which], name)
        return web.Response(
            body=body,
            content_type="application/zip" if form == "zip" else "application/octet-stream",
            headers={"Content-Disposition": f'attachment; filename="{name}.{form}"'},
        )
