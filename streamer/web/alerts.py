"""The routes about one alert: its story, its strips' files, and its FHIR bundle."""

import asyncio
import json
import time

from aiohttp import web

from streamer.config.users import Role
from streamer.fhir.alerts import Change, alert_bundle
from streamer.fhir.wearer import Wearer
from streamer.protocol.events import ALERT_ID, format_time
from streamer.service.api import NotFound, ServiceApi
from streamer.service.config import FhirConfig
from streamer.views.encoding import as_json
from streamer.web.access.routes import Route
from streamer.web.downloads import as_edf, as_wfdb

_ALERT = f"/api/alerts/{{alert:{ALERT_ID}}}"
_STRIP = "{strip:[a-z]+}.{form:edf|zip}"


class AlertRoutes:
    """The routes under `/api/alerts/<id>`."""

    def __init__(self, api: ServiceApi, fhir: FhirConfig | None) -> None:
        self._api = api
        self._identifier_system = fhir.identifier_system if fhir else None

    def routes(self) -> list[Route]:
        return [
            Route("GET", _ALERT, self._alert, Role.viewer, "alert", "open"),
            Route("GET", f"{_ALERT}/fhir", self._fhir, Role.viewer, "alert", "export"),
            Route("GET", f"{_ALERT}/{_STRIP}", self._download, Role.viewer, "alert", "export"),
        ]

    async def _alert(self, request: web.Request) -> web.Response:
        found = await self._api.alert(alert_id := request.match_info["alert"])
        rows, evidence, _, record = found
        changes = [
            {"recorded": format_time(at * 1e6), "stay": stay, "alert": json.loads(message)}
            for _, at, stay, message in rows
        ]
        notes = await self._api.notes(found, alert_id)
        reviews = [note for note in notes if note.get("type") == "review"]
        patient = record.patient if record else evidence and evidence["profile"]["patient"]
        story = {"changes": changes, "notes": notes, "review": reviews[-1] if reviews else None}
        return web.json_response(text=as_json(story | {"patient": patient, "exhibit": evidence}))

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
