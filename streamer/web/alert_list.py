"""The route `/api/alerts`: the changes of all alerts, and the queue of those to be reviewed."""

import json
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

from streamer.config.users import Role
from streamer.protocol.events import format_time
from streamer.protocol.fields import INT64_MAX
from streamer.service.api import ServiceApi
from streamer.service.messages import HistoryRow
from streamer.service.rows import PAGE_ROWS
from streamer.service.stay_list import StayRecord, find_stay
from streamer.web.access.routes import CALLER, Route
from streamer.web.replies import BadRequest, device_filter, number, page_of, page_size
from streamer.web.spans import stay_of

_MOST_READS = 20
_MOST_DEVICES = 20_000


class AlertList:
    def __init__(self, api: ServiceApi) -> None:
        self._api = api
        self._wards: dict[str, tuple[object, list[StayRecord]]] = {}

    def routes(self) -> list[Route]:
        return [Route("GET", "/api/alerts", self._list, Role.viewer, "filtered")]

    async def _list(self, request: web.Request) -> web.Response:
        limit, before = page_size(request), number(request, "cursor", INT64_MAX, INT64_MAX)
        which, user = (device_filter(request), stay_of(request)), request[CALLER].user
        if (review := request.query.get("review")) not in (None, "pending", "done"):
            raise BadRequest("'review' must be pending or done")
        verdicts, summaries = await self._api.verdicts(), (await self._api.devices()).summaries

        async def is_wanted(row: HistoryRow) -> bool:
            alert = json.loads(row.message)
            if review and not _is_in_queue(alert, alert["id"] in verdicts, review):
                return False
            if user.wards is None:
                return True
            summary = summaries.get(alert["device"])
            records = await self._ward_records(
                alert["device"], summary and (summary.stay, summary.ward)
            )
            return bool((record := find_stay(records, row.stay, row.at)) and user.sees(record.ward))

        rows, stopped_at = await self._newest(before, limit + 1, which, is_wanted)
        shown = [(row, json.loads(row.message)) for row in rows[:limit]]
        stays = {d: await self._api.stays(d) for d in {alert["device"] for _, alert in shown}}
        records = [find_stay(stays[alert["device"]], row.stay, row.at) for row, alert in shown]
        return page_of(
            "alerts",
            [(str(row.id), row.message) for row in rows],
            limit,
            recorded=[format_time(row.at * 1e6) for row, _ in shown],
            stays=[row.stay for row, _ in shown],
            patients=[record.patient if record else None for record in records],
            verdicts=[verdicts[a["id"]].verdict if a["id"] in verdicts else None for _, a in shown],
            **({"next": str(stopped_at)} if stopped_at else {}),
        )

    async def _newest(
        self,
        before: int,
        count: int,
        which: tuple[str | None, int | None],
        is_wanted: Callable[[HistoryRow], Awaitable[bool]],
    ) -> tuple[list[HistoryRow], int | None]:
        """Return the newest wanted rows. If there are too many others in between, return fewer,
        and the id at which to go on."""
        found, size = list[HistoryRow](), count
        for _ in range(_MOST_READS):
            page = await self._api.history("alerts", before, size, *which)
            found += [row for row in page if await is_wanted(row)]
            if len(found) >= count or len(page) < size:
                return found[:count], None
            before, size = page[-1].id, PAGE_ROWS
        return found, before

    async def _ward_records(self, device: str, present: object) -> list[StayRecord]:
        """Only the present stay can change its ward, so the list is read again only if it has."""
        if device not in self._wards or self._wards[device][0] != present:
            if len(self._wards) >= _MOST_DEVICES:
                self._wards.clear()
            records = [each.erased() for each in await self._api.stays(device)]  # keeps no name
            self._wards[device] = present, records
        return self._wards[device][1]


def _is_in_queue(alert: dict[str, Any], has_verdict: bool, review: str) -> bool:
    """Each alert is there once, as it was raised. A technical one does not wait for a verdict."""
    is_pending = not has_verdict and alert["severity"] != "technical"
    return alert["state"] == "raised" and (is_pending if review == "pending" else has_verdict)
