"""The route `/api/reviews/export.zip`: the strips of reviewed alerts, for `streamer train`."""

import asyncio
import json
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress

from aiohttp import web

from streamer.config.users import Role
from streamer.protocol.alert_kinds import ALERT_KINDS
from streamer.protocol.errors import quote
from streamer.service.api import FoundAlert, NotFound, ServiceApi
from streamer.service.errors import Unavailable
from streamer.service.notes import Verdict
from streamer.views.encoding import View
from streamer.web.access.routes import CALLER, Caller, Route
from streamer.web.access.trail import Trail
from streamer.web.replies import BadRequest
from streamer.web.training_set import Example, LeftOut, TrainingSet

_NAME = "reviewed-alerts.zip"
_HEADERS = {
    "Content-Type": "application/zip",
    "Content-Disposition": f'attachment; filename="{_NAME}"',
}


class ReviewExport:
    def __init__(self, api: ServiceApi, trail: Trail) -> None:
        self._api = api
        self._trail = trail

    def routes(self) -> list[Route]:
        return [Route("GET", "/api/reviews/export.zip", self._export, Role.viewer, "filtered")]

    async def _export(self, request: web.Request) -> web.StreamResponse:
        """If the storage fails midway, the connection is cut: half a file must not look whole."""
        kind = _kind_of(request)
        verdicts = {
            alert_id: each
            for alert_id, each in (await self._api.verdicts()).items()
            if kind in (None, each.kind)
        }
        response = web.StreamResponse(headers=_HEADERS)
        with suppress(ConnectionError):
            await response.prepare(request)
            try:
                if request.method != "HEAD":
                    async for chunk in self._chunks(verdicts, request[CALLER]):
                        await response.write(chunk)
            except Unavailable:
                if request.transport:
                    request.transport.abort()
        return response

    async def _chunks(
        self, verdicts: Mapping[str, Verdict], caller: Caller
    ) -> AsyncIterator[bytes]:
        training_set, audited = TrainingSet(), set[tuple[str, int]]()
        for alert_id, verdict in verdicts.items():
            try:
                found = await self._api.alert(alert_id)
            except NotFound:  # it is erased, or too old
                continue
            if not caller.user.sees(found.record.ward if found.record else None):
                continue
            example = _as_example(alert_id, verdict, found)
            if isinstance(example, LeftOut):
                training_set.left_out[example] += 1
                continue
            if (stay := (found.device, found.changes[0].stay)) not in audited:
                await self._trail.add(caller, "export", *stay, {"what": _NAME})
                audited.add(stay)
            yield await asyncio.to_thread(training_set.add, example)
        yield await asyncio.to_thread(training_set.finish)


def _kind_of(request: web.Request) -> str | None:
    """A misspelt filter must not be taken for none."""
    for key in request.query:
        if key != "kind":
            raise BadRequest(f"there is no parameter {quote(key)}, only 'kind'")
    kinds = request.query.getall("kind", [""])
    known = [kind.name for kind in ALERT_KINDS.values() if kind.severity != "technical"]
    if len(kinds) > 1 or kinds[0] not in ("", *known):
        raise BadRequest(f"'kind' must be one of {', '.join(known)}")
    return kinds[0] or None


def _as_example(alert_id: str, verdict: Verdict, found: FoundAlert) -> Example | LeftOut:
    if not found.changes:  # its stay is unknown, so the audit trail could not say whose it is
        return LeftOut.NO_STRIP
    if json.loads(found.changes[0].message)["severity"] == "technical":
        return LeftOut.TECHNICAL
    if verdict.verdict == "unsure":
        return LeftOut.UNSURE
    if not found.evidence or (strip := _judged_strip(found.evidence["strips"])) is None:
        return LeftOut.NO_STRIP
    # The list of stays also has a name that was given after the alert.
    profile, record = found.evidence["profile"], found.record
    patient, age, sex = (
        (record.patient, record.age, record.sex)
        if record and record.patient
        else (profile.get("patient"), profile.get("age"), profile.get("sex"))
    )
    wearer = ("patient", patient) if patient else ("device", found.device)
    return Example(alert_id, verdict.kind, verdict.verdict == "true", strip, wearer, age, sex)


def _judged_strip(strips: Mapping[str, View]) -> View | None:
    """Return the window that raised the alert. It is `onset` if the condition began in it too."""
    return strips.get("raised") or strips.get("onset")
