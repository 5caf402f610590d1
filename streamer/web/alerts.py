"""The JSON routes about alerts, and the files of their strips."""

import asyncio
import json
import time

from aiohttp import web

from streamer.config.users import Role, User
from streamer.fhir.alerts import Change, alert_bundle
from streamer.fhir.wearer import Wearer
from streamer.protocol.events import format_time
from streamer.protocol.fields import INT64_MAX
from streamer.service.api import NotFound, ServiceApi
from streamer.service.config import FhirConfig
from streamer.service.messages import HistoryRow
from streamer.service.stay_list import StayRecord, find_stay
from streamer.service.summary import DeviceSummary
from streamer.views.encoding import as_json
from streamer.web.access.routes import CALLER, Route
from streamer.web.downloads import as_edf, as_wfdb
from streamer.web.replies import device_filter, number, page_of, page_size
from streamer.web.spans import stay_of

_ALERT = "/api/alerts/{alert:[0-9A-Za-z_-]{1,64}}"
_STRIP = "{strip:[a-z]+}.{form:edf|zip}"
_ROWS_AT_ONCE, _MOST_READS = 500, 20
_MOST_DEVICES = 20_000


class AlertRoutes:
    """The routes under `/api/alerts`."""

    def __init__(self, api: ServiceApi, fhir: FhirConfig | None) -> None:
        self._api = api
        self._identifier_system = fhir.identifier_system if fhir else None
        self._stays: dict[str, tuple[object, list[StayRecord]]] = {}

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/api/alerts", self._list, Role.viewer, "filtered"),
            Route("GET", _ALERT, self._alert, Role.viewer, "alert", "open"),
            Route("GET", f"{_ALERT}/fhir", self._fhir, Role.viewer, "alert", "export"),
            Route("GET", f"{_ALERT}/{_STRIP}", self._download, Role.viewer, "alert", "export"),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        limit, before = page_size(request), number(request, "cursor", INT64_MAX, INT64_MAX)
        which, user, more = (device_filter(request), stay_of(request)), request[CALLER].user, {}
        if user.wards is None:
            rows = await self._api.history("alerts", before, limit + 1, *which)
        else:
            rows, stopped_at = await self._rows_of_wards(user, before, limit + 1, which)
            more = {"next": str(stopped_at)} if stopped_at else {}
        recorded = [format_time(row.at * 1e6) for row in rows[:limit]]
        messages = [(str(row.id), row.message) for row in rows]
        return page_of("alerts", messages, limit, recorded=recorded, **more)

    async def _rows_of_wards(
        self, user: User, before: int, count: int, which: tuple[str | None, int | None]
    ) -> tuple[list[HistoryRow], int | None]:
        """Return the newest rows that a user may see. If there are too many others in between,
        return fewer, and the id at which to go on."""
        summaries, found = (await self._api.devices()).summaries, list[HistoryRow]()
        for _ in range(_MOST_READS):
            page = await self._api.history("alerts", before, _ROWS_AT_ONCE, *which)
            for row in page:
                device = json.loads(row.message)["device"]
                records = await self._stays_of(device, summaries.get(device))
                if (record := find_stay(records, row.stay, row.at)) and user.sees(record.ward):
                    found.append(row)
                if len(found) == count:
                    return found, None
            if len(page) < _ROWS_AT_ONCE:
                return found, None
            before = page[-1].id
        return found, before

    async def _stays_of(self, device: str, summary: DeviceSummary | None) -> list[StayRecord]:
        """Only the present stay can change its ward, so the rest need not be read again."""
        key = summary and (summary.stay, summary.ward)
        if device not in self._stays or self._stays[device][0] != key:
            if len(self._stays) >= _MOST_DEVICES:
                self._stays.clear()
            records = [each.erased() for each in await self._api.stays(device)]  # keeps no name
            self._stays[device] = key, records
        return self._stays[device][1]

    async def _alert(self, request: web.Request) -> web.Response:
        rows, evidence, *_ = await self._api.alert(request.match_info["alert"])
        changes = [
            {"recorded": format_time(at * 1e6), "stay": stay, "alert": json.loads(message)}
            for _, at, stay, message in rows
        ]
        return web.json_response(text=as_json({"changes": changes, "exhibit": evidence}))

    async def _fhir(self, request: web.Request) -> web.Response:
        rows, evidence, device, record = await self._api.alert(request.match_info["alert"])
        changes = [Change(json.loads(row.message), row.at) for row in rows]
        if evidence and not rows:
            changes = [Change(evidence["alert"], time.time())]
        profile = evidence["profile"] if evidence else {}  # for a stay from before their list
        patient, sex = (
            (record.patient, record.sex) if record else (profile.get("patient"), profile.get("sex"))
        )
        wearer = Wearer(device, rows[0].stay if rows else 0, patient, sex, self._identifier_system)
        text = await asyncio.to_thread(lambda: json.dumps(alert_bundle(changes, evidence, wearer)))
        return web.Response(text=text, content_type="application/fhir+json")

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
