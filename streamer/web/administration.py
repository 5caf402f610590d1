"""The administrators' routes: the audit trail, and erasing a patient."""

import json
from datetime import UTC, datetime

from aiohttp import web

from streamer.config.users import Role
from streamer.protocol.events import to_json
from streamer.protocol.fields import INT64_MAX
from streamer.service.api import ServiceApi
from streamer.service.messages import HistoryRow
from streamer.service.stay_list import StayRecord, find_stay
from streamer.web.access.routes import CALLER, Route
from streamer.web.replies import device_filter, number, page_of, page_size


class AdminRoutes:
    def __init__(self, api: ServiceApi) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/api/audit", self._audit, Role.admin),
            Route("DELETE", "/api/patients/{patient:(?s:.+)}", self._erase, Role.admin),
        ]

    async def _audit(self, request: web.Request) -> web.Response:
        limit, before = page_size(request), number(request, "cursor", INT64_MAX, INT64_MAX)
        rows = await self._api.history("audit", before, limit + 1, device_filter(request), None)
        stays: dict[str, list[StayRecord]] = {}
        return page_of("entries", [(str(e.id), await self._entry(e, stays)) for e in rows], limit)

    async def _entry(self, row: HistoryRow, stays: dict[str, list[StayRecord]]) -> str:
        """Add the time, and the patient unless they have been erased."""
        entry, record = json.loads(row.message), None
        if isinstance(device := entry.get("device"), str) and entry.get("stay") is not None:
            if device not in stays:
                stays[device] = await self._api.stays(device)
            record = find_stay(stays[device], row.stay, row.at)
        who = {"patient": record and record.patient, "erased": bool(record and record.is_erased)}
        time = datetime.fromtimestamp(row.at, UTC).isoformat(timespec="milliseconds")  # sortable
        return to_json({"time": time.replace("+00:00", "Z")} | entry | who)

    async def _erase(self, request: web.Request) -> web.Response:
        erasure = await self._api.erase(request.match_info["patient"], request[CALLER].actor)
        return web.json_response({"erasure": erasure.id, "stays": len(erasure.stays)}, status=202)
