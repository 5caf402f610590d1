"""The JSON routes about devices: status, the patient's view, and commands."""

from dataclasses import replace

from aiohttp import web

from streamer.config.users import Role, User
from streamer.protocol.control import Command, decode_command
from streamer.protocol.fields import integer, parse_json_object
from streamer.service.api import NO_ALERT, NO_DEVICE, NotFound, ServiceApi
from streamer.web.access.routes import CALLER, Route
from streamer.web.replies import Forbidden, failure, page_of, page_size


class DeviceRoutes:
    """The routes under `/api/devices`."""

    def __init__(self, api: ServiceApi) -> None:
        self._api = api

    def routes(self) -> list[Route]:
        return [
            Route("GET", "/api/devices", self._list, Role.viewer, "filtered"),
            Route("GET", "/api/devices/{device}", self._status, Role.viewer, "device", "open"),
            Route("GET", "/api/devices/{device}/view", self._view, Role.viewer, "device", "open"),
            Route("POST", "/api/devices/{device}/commands", self._command, Role.nurse, "filtered"),
        ]

    async def _list(self, request: web.Request) -> web.Response:
        cursor, (_, summaries) = request.query.get("cursor", ""), await self._api.devices()
        rows = [
            (name, each.status)
            for name, each in summaries.items()
            if each.status and name > cursor and request[CALLER].user.sees(each.ward)
        ]
        return page_of("devices", sorted(rows), page_size(request))

    async def _status(self, request: web.Request) -> web.Response:
        if (status := (await self._api.device(request.match_info["device"])).status) is None:
            raise NotFound(NO_DEVICE)
        return web.json_response(text=status)

    async def _view(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self._api.view(request.match_info["device"]))

    async def _command(self, request: web.Request) -> web.Response:
        # No HTML form can send this type, and another site's script would need a CORS preflight.
        if request.content_type != "application/json":
            return failure(415, "send the header 'Content-Type: application/json'")
        payload = await request.read()
        command, document = decode_command(payload), parse_json_object(payload)
        stay = None if document.get("stay") is None else integer("stay", document["stay"], 0)
        device, caller = request.match_info["device"], request[CALLER]
        if caller.is_named:
            command = replace(command, by=caller.user.name)
        if caller.user.wards is not None:
            command, stay = await self._within_wards(caller.user, device, command, stay)
        answer = await self._earlier_acknowledgement(device, command)
        may_be_over = document.get("even_if_cleared") is True
        is_done = await self._api.submit_command(device, command, stay, caller.actor, may_be_over)
        return web.json_response({"done": is_done, **answer}, status=200 if is_done else 202)

    async def _earlier_acknowledgement(self, device: str, command: Command) -> dict[str, object]:
        if command.command == "acknowledge":
            for alert in (await self._api.device(device)).parsed_status()["alerts"]:
                if (alert["id"], alert["state"]) == (command.alert, "acknowledged"):
                    return {"already_acknowledged_by": alert["evidence"]["acknowledged_by"]}
        return {}

    async def _within_wards(
        self, user: User, device: str, command: Command, stay: int | None
    ) -> tuple[Command, int]:
        """Check a limited user's command, and tie it to the stay that was checked."""
        assert user.wards
        if command.command == "review" and command.alert:
            record = (await self._api.alert(command.alert)).record
            if not user.sees(record.ward if record else None):
                raise NotFound(NO_ALERT)
            return command, 0
        summary = (await self._api.devices()).summaries.get(device)
        if not (user.sees(summary.ward) if summary else command.command == "admit"):
            raise NotFound(NO_DEVICE)
        if command.command == "admit":
            usual = summary.ward if summary else user.wards[0] if len(user.wards) == 1 else None
            command = replace(command, ward=command.ward or usual)
            if not user.sees(command.ward):
                raise Forbidden(f"'ward' must be one of yours: {', '.join(user.wards)}")
        return command, (summary.stay if summary else 0) if stay is None else stay
