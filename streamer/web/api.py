"""The JSON routes: devices, their history and their alerts. All of it is patient data."""

import json

from aiohttp import web

from streamer.protocol.fields import INT64_MAX
from streamer.service.errors import StorageError
from streamer.service.lanes import Lane
from streamer.service.pipeline import Pipeline
from streamer.service.service import Service
from streamer.service.storage.store import Table

_PAGE, _LARGEST_PAGE = 100, 1000


class Api:
    """A page's `next` is the `cursor` of the following one, or null."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/devices", self._devices),
            web.get("/api/devices/{device}", self._device),
            web.get("/api/devices/{device}/history", self._history),
            web.get("/api/alerts", self._alerts),
        ]

    async def _devices(self, request: web.Request) -> web.Response:
        cursor, lanes = request.query.get("cursor", ""), self._pipeline().roster.lanes
        rows = [
            (name, lane.status) for name, lane in lanes.items() if lane.status and name > cursor
        ]
        return _page("devices", sorted(rows), _number(request, "limit", _PAGE, _LARGEST_PAGE))

    async def _device(self, request: web.Request) -> web.Response:
        return web.json_response(text=self._lane(request).status)

    async def _history(self, request: web.Request) -> web.Response:
        """Only the present wearer's."""
        lane = self._lane(request)
        return await self._read(request, "history", device=lane.device, stay=lane.standing.stay)

    async def _alerts(self, request: web.Request) -> web.Response:
        device = request.query.get("device")
        equal = {} if device is None else {"device": ascii(device)[1:-1]}
        return await self._read(request, "alerts", **equal)

    async def _read(self, request: web.Request, table: Table, **equal: str | int) -> web.Response:
        limit = _number(request, "limit", _PAGE, _LARGEST_PAGE)
        before = _number(request, "cursor", INT64_MAX, INT64_MAX)
        try:
            rows = await self._pipeline().store.read(table, before, limit + 1, **equal)
        except StorageError as error:
            raise failure(web.HTTPServiceUnavailable, str(error)) from None
        return _page(table, [(str(row), message) for row, message in rows], limit)

    def _pipeline(self) -> Pipeline:
        if self._service.pipeline is None:
            raise failure(web.HTTPServiceUnavailable, str(self._service.problem))
        return self._service.pipeline

    def _lane(self, request: web.Request) -> Lane:
        lane = self._pipeline().roster.lanes.get(request.match_info["device"])
        if lane is None or lane.status is None:
            raise failure(web.HTTPNotFound, "the service has had no frame from this device")
        return lane


def failure(kind: type[web.HTTPError], text: str) -> web.HTTPError:
    return kind(text=json.dumps({"error": text}), content_type="application/json")


def _number(request: web.Request, name: str, default: int, largest: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isdecimal() and len(text) < 20 and 1 <= int(text) <= largest):
        raise failure(web.HTTPBadRequest, f"'{name}' must be an integer from 1 to {largest}")
    return int(text)


def _page(name: str, rows: list[tuple[str, str]], limit: int) -> web.Response:
    """Each row is a cursor, and a message that is JSON already."""
    messages = ",".join(message for _, message in rows[:limit])
    following = json.dumps(rows[limit - 1][0] if len(rows) > limit else None)
    return web.json_response(text=f'{{"{name}":[{messages}],"next":{following}}}')
