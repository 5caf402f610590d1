"""The JSON routes about devices: status, the patient's view, and commands."""

from aiohttp import web

from streamer.protocol.control import decode_command
from streamer.protocol.fields import integer, parse_json_object
from streamer.service.api import NotFound, ServiceApi
from streamer.web.replies import failure, page_of, page_size


class DeviceRoutes:
    """The routes under `/api/devices`."""

    def __init__(self, api: ServiceApi) -> None:
        self._api = api

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/devices", self._list),
            web.get("/api/devices/{device}", self._status),
            web.get("/api/devices/{device}/view", self._view),
            web.post("/api/devices/{device}/commands", self._command),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        cursor, (_, summaries) = request.query.get("cursor", ""), await self._api.devices()
        rows = [
            (name, each.status) for name, each in summaries.items() if each.status and name > cursor
        ]
        return page_of("devices", sorted(rows), page_size(request))

    async def _status(self, request: web.Request) -> web.Response:
        if (status := (await self._api.device(request.match_info["device"])).status) is None:
            raise NotFound("the service has had no frame from this device")
        return web.json_response(text=status)

    async def _view(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self._api.view(request.match_info["device"]))

    async def _command(self, request: web.Request) -> web.Response:
        # No HTML form can send this type, and another site's script would need a CORS preflight.
        if request.content_type != "application/json":
            return failure(415, "send the header 'Content-Type: application/json'")
        payload = await request.read()
        command, stay = decode_command(payload), parse_json_object(payload).get("stay")
        stay = None if stay is None else integer("stay", stay, 0)
        is_done = await self._api.submit_command(request.match_info["device"], command, stay)
        return web.json_response({"done": is_done}, status=200 if is_done else 202)
