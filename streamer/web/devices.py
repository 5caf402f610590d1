"""The JSON routes about devices: status, history, the patient's view, and commands."""

from aiohttp import web

from streamer.protocol.control import decode_command
from streamer.protocol.fields import INT64_MAX, integer, parse_json_object
from streamer.service.api import Desk, Unknown
from streamer.web.replies import failure, number, page_of, page_size


class Devices:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/devices", self._list),
            web.get("/api/devices/{device}", self._status),
            web.get("/api/devices/{device}/history", self._history),
            web.get("/api/devices/{device}/view", self._view),
            web.post("/api/devices/{device}/commands", self._command),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        cursor, (_, lanes) = request.query.get("cursor", ""), await self._desk.fleet()
        rows = [
            (name, lane.status) for name, lane in lanes.items() if lane.status and name > cursor
        ]
        return page_of("devices", sorted(rows), page_size(request))

    async def _status(self, request: web.Request) -> web.Response:
        if (status := (await self._desk.lane(request.match_info["device"])).status) is None:
            raise Unknown("the service has had no frame from this device")
        return web.json_response(text=status)

    async def _history(self, request: web.Request) -> web.Response:
        """Only the present wearer's."""
        lane, limit = await self._desk.lane(request.match_info["device"]), page_size(request)
        before, stay = number(request, "cursor", INT64_MAX, INT64_MAX), lane.standing.stay
        rows = await self._desk.read("history", before, limit + 1, device=lane.device, stay=stay)
        return page_of("history", [(str(row), message) for row, _, message in rows], limit)

    async def _view(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self._desk.view(request.match_info["device"]))

    async def _command(self, request: web.Request) -> web.Response:
        # No form can send this type, and a script of another site would have to ask first.
        if request.content_type != "application/json":
            return failure(415, "send the header 'Content-Type: application/json'")
        payload = await request.read()
        command, stay = decode_command(payload), parse_json_object(payload).get("stay")
        stay = None if stay is None else integer("stay", stay, 0)
        is_done = await self._desk.order(request.match_info["device"], command, stay)
        return web.json_response({"done": is_done}, status=200 if is_done else 202)
